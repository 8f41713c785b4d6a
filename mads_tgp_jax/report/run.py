"""A run as the report sees it, whether it comes from a result or from a journal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE, Outputs, Point, Points
from mads_tgp_jax.engine.history import History, minimized, recent_gain
from mads_tgp_jax.engine.incumbents import Incumbents
from mads_tgp_jax.engine.outliers import Outliers
from mads_tgp_jax.io.journal_format import Contents, parse
from mads_tgp_jax.problem.evaluation import CONTROL, Answer, Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.limits import Limit
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.box import Box, widened

APART = 0.1  # of a variable's range: nearer points count as one place
_KEEPING_UNITS = ("max", "min", "mean", "sum", "abs", "entry")
_LEAST_SPREAD = 0.05  # of the points along a direction, in unit coordinates


@dataclass(frozen=True, eq=False)
class Run:
    """Its methods work in *unit coordinates*: each range is [0, 1], on its own scale.

    A label keeps its index. Outputs have the search's signs, so lower is better and c <= 0 holds.
    """

    title: str
    state: str
    problem: Problem
    records: Sequence[Record]  # the known points, and then the run's evaluations
    answer: Answer
    names: Sequence[str] | None = None  # in place of the variables' names
    is_sheet: bool = False  # Each record's id is then its row, less 1.
    notices: Sequence[str] = ()  # of rows that were left out or pooled
    program: str | None = None  # that NOMAD's parameter file ran
    units: Mapping[str, str] = field(default_factory=dict)  # that the user gave, by name

    @cached_property
    def variables(self) -> list[str]:
        return self.problem.variables.titles(self.names)

    @property
    def goal(self) -> Goal:
        return self.problem.goal

    @cached_property
    def evaluations(self) -> History:
        """What this run evaluated: without the known points, and with any cheap evaluations."""
        return History(self.problem, [record for record in self.records if record.id >= 0])

    @cached_property
    def observations(self) -> list[Record]:
        """The known points and the evaluations, but for the cheap ones and those out of bounds."""
        return [record for record in self.records if not (record.cheap or record.outside)]

    @cached_property
    def history(self) -> History:
        """The history of `observations`, which all the findings rest on."""
        return History(self.problem, self.observations)

    @property
    def best(self) -> Record:
        assert self.answer.record is not None
        return self.answer.record

    @property
    def is_feasible(self) -> bool:
        record = self.answer.record
        return record is not None and bool(self.goal.feasible(record.outcome.c))

    @cached_property
    def start(self) -> Record:
        """The user's `x0`, or else the first point that gave all its outputs."""
        true = (record for record in self.records if not record.cheap)
        return min(true, key=lambda r: (r.step != "x0", r.outcome.error is not None))

    def unit_of(self, name: str) -> str:
        """As the user gave it, or else as the simulator printed it. Empty if the name has it."""
        tree = self.goal.trees.get(name)
        if name not in self.units and tree and tree.kind in _KEEPING_UNITS and tree.children:
            return self.unit_of(tree.names[0]) if tree.children[0].kind == "name" else ""
        printed = self.answer.record and self.best.outcome.units
        unit = self.units.get(name) or (printed or {}).get(name.lower(), "")
        return "" if name.endswith((f"({unit})", f"[{unit}]")) else unit

    def labelled(self, name: str) -> str:
        """The name with its unit, as in "mass (kg)"."""
        return f"{name} ({unit})" if (unit := self.unit_of(name)) else name

    @cached_property
    def y(self) -> Outputs:
        """A column for each objective, and then for each constraint."""
        y = np.column_stack([minimized(self.history), self.history.c])
        return np.where(np.abs(y) < self.goal.missing_size, y, np.nan)

    @cached_property
    def has_failed(self) -> np.ndarray:
        """Of each row: whether it failed, or lacked an output."""
        return np.array([error is not None for error in self.history.error], dtype=bool)

    @cached_property
    def y_best(self) -> np.ndarray:
        return np.append(self.best.outcome.f, self.best.outcome.c)

    @property
    def objectives(self) -> list[str]:
        """Their names. They are the first columns of `y`."""
        return list(self.goal.objectives)

    @cached_property
    def limits(self) -> Sequence[Limit]:
        """One for each of the other columns of `y`."""
        return self.goal.limits_of(self.history.c.shape[1])

    @cached_property
    def titles(self) -> list[str]:
        """A title for each column of `y`, such as "mass" or "stress <= 250"."""
        return [*self.objectives, *map(str, self.limits)]

    @cached_property
    def output_columns(self) -> dict[str, int]:
        """Each output once, with its first column in `y`. A range has two columns."""
        names = [*self.objectives, *(limit.name for limit in self.limits)]
        return {name: names.index(name) for name in names}

    def user_values(self, column: int, values: Any) -> Any:
        """Values of a column of `y`, with the sign and the origin that the simulator gave them."""
        if column < (k := len(self.objectives)):
            return self.goal.signs[column] * values + 0.0
        limit = self.limits[column - k]
        return limit.value + limit.sign * values

    def mean_at(self, row: int) -> np.ndarray:
        """Of `y`, over the replicates of that row which gave all outputs."""
        alike = (self.history.x == self.history.x[row]).all(axis=1) & ~np.isnan(self.y).any(axis=1)
        return self.y[alike].mean(axis=0) if alike.any() else self.y[row]

    def number_of(self, record: Record) -> int:
        """Of its row in the sheet, or of its evaluation. A known point has 0."""
        return 0 if record.id < 0 else record.id + 1 if self.is_sheet else self._numbers[record.id]

    def place_of(self, record: Record) -> str:
        kind = "row" if self.is_sheet else "evaluation"
        return f"{kind} {number}" if (number := self.number_of(record)) else "a known point"

    @cached_property
    def _numbers(self) -> dict[int, int]:
        ids = (record.id for record in self.records if record.id >= 0)
        return {record_id: number for number, record_id in enumerate(ids, 1)}

    @cached_property
    def stated_bounds(self) -> np.ndarray:
        """A row of lower ones and a row of upper ones. NaN is none."""
        sides = np.array([self.problem.variables.box.lower, self.problem.variables.box.upper])
        return np.where(np.abs(sides) < MISSING_SIZE, sides, np.nan)

    @cached_property
    def box(self) -> Box:
        """The bounds. A side that has none ends at the farthest point."""
        x, (lower, upper), variables = self.history.x, self.stated_bounds, self.problem.variables
        sides = np.fmin(lower, x.min(axis=0)), np.fmax(upper, x.max(axis=0))
        sides[1][variables.carried] = 0  # A candidate's name says nothing of its result.
        return variables.within(replace(variables.box, lower=sides[0], upper=sides[1])).box

    @cached_property
    def u(self) -> Points:
        return self.to_unit(self.history.x)

    @cached_property
    def u_best(self) -> Point:
        return self.to_unit(self.best.x)

    def to_unit(self, x: Points) -> Points:
        lower, upper = self._logged(np.array([self.box.lower, self.box.upper]))
        u = (self._logged(x) - lower) / np.where(upper > lower, upper - lower, 1.0)
        return np.where(self.box.categorical, np.minimum(x, self.box.upper), u)

    def from_unit(self, u: Points) -> Points:
        """The inverse of `to_unit`. It does not round to a grid."""
        lower, upper = self._logged(np.array([self.box.lower, self.box.upper]))
        x, logs = (
            np.where(self.box.categorical, u, lower + u * (upper - lower)),
            self.problem.variables.logs,
        )
        x[..., logs] = np.exp(x[..., logs])
        return x.clip(self.box.lower, self.box.upper)

    def distances(self, u: Points, centre: Point) -> np.ndarray:
        """In the variable that differs most. Another label is 1 away."""
        return np.abs(self.box.offsets(u, centre)).max(axis=-1)

    @cached_property
    def spread_rows(self) -> np.ndarray:
        """Rows that lie over `APART` from each other, unlike those around the best point."""
        rows: list[int] = []
        for row in np.flatnonzero(~np.isnan(self.y).all(axis=1)):
            if self.distances(self.u[rows], self.u[row]).min(initial=np.inf) > APART:
                rows.append(int(row))
        return np.array(rows, dtype=int)

    @cached_property
    def unvaried(self) -> Points:
        """A row for each direction in which the points hardly differ, as across a mixture's sum.

        No score of a surrogate shows the effect of moving that way.
        """
        is_free = self.box.width > 0
        u = self.u[~np.isnan(self.y[:, 0])][:, is_free]
        squares, directions = np.linalg.eigh((u - u.mean(axis=0)).T @ (u - u.mean(axis=0)))
        return widened(directions.T[squares <= _LEAST_SPREAD**2], is_free, 0.0)

    @cached_property
    def typical_sizes(self) -> np.ndarray:
        """The scale of each column of `y`, as a median over `spread_rows`.

        It is an objective's distance from its best value, and a constraint's from its limit.
        """
        origin = np.where(np.arange(len(self.y_best)) < self.goal.n_objectives, self.y_best, 0.0)
        sizes = []
        for column in np.abs(self.y - origin).T:
            # The whole run serves if it never left one place.
            groups = (gaps[gaps > 0] for gaps in (column[self.spread_rows], column))
            sizes.append(next((float(np.median(gaps)) for gaps in groups if len(gaps)), 0.0))
        # A life of up to 1e12 cycles must not make 400 look close to its limit of 1,000.
        for j, limit in enumerate(self.limits):
            column = self.goal.n_objectives + j
            if limit.value:
                scale = np.nanmax([abs(limit.value), *self.y[:, column]])
                sizes[column] = min(sizes[column], float(scale))
        return np.array(sizes)

    def _logged(self, x: Points) -> Points:
        x, logs = x.astype(float), list(self.problem.variables.logs)
        x[..., logs] = np.log(x[..., logs])
        return x


def run_of_journal(path: Path, problem: Problem | None = None) -> Run:
    """With a `problem`, its bounds and its goal take the place of the journal's latest."""
    contents = parse(path.read_bytes(), path, problem.variables if problem else None)
    if not contents.header:
        raise ValueError(f"the journal {path} is empty")
    if problem is not None:
        contents = _for_problem(contents, problem, path)
    records, goal = contents.known + contents.records, contents.problem.goal
    inside = [record for record in records if not record.outside]
    outliers = Outliers(goal.n_objectives)
    for record in (record for record in inside if not record.cheap):
        outliers.add(record, record.x)
    declined = {record.x.tobytes() for record in contents.cancelled if record.step == CONTROL}
    withheld = [record for record in outliers.far_out() if record.x.tobytes() not in declined]
    best = Incumbents.among((record for record in inside if record not in withheld), goal)
    points = [
        record.x.tobytes()
        for record in contents.records
        if record.step != CONTROL and not record.cheap
    ]
    noisy = contents.estimate is not None or len(set(points)) < len(points)
    answer = contents.estimate or Answer(best.best, front=best.front)
    state, problem = _state(contents, answer, noisy), replace(contents.problem, noisy=noisy)
    return Run(path.name, state, problem, records, answer, program=contents.header.get("program"))


def _for_problem(contents: Contents, problem: Problem, path: Path) -> Contents:
    if problem.goal.cases != contents.problem.goal.cases:
        raise ValueError(f"the results in {path} are of other cases: name that journal by itself")
    if contents.problem.goal.stored() not in (None, problem.goal.stored()):
        contents = contents.under(problem.goal)
    for records in (contents.known, contents.records):
        for i, record in enumerate(records):
            if problem.excludes(record.x) != record.outside:
                records[i] = replace(record, outside=not record.outside)
                contents.estimate = contents.last_frame = None
    return contents


def _state(contents: Contents, answer: Answer, noisy: bool) -> str:
    if contents.last_frame is not None:
        return "finished: converged"
    if (best := answer.record) is not None and contents.problem.goal.feasible(best.outcome.c):
        # A lucky value reaches no target. Without an estimate, the deviation is NaN.
        value = np.max(best.outcome.f + (answer.deviation if noisy else 0))
        if value <= contents.target:
            return "finished: the target was reached"
    if (budget := contents.max_evals) is None:
        return "under way or ended: the journal does not hold the budget"
    counted = (record for record in contents.records if record.outcome.counted)
    spent = sum(contents.cheap_cost if record.cheap else 1 for record in counted)
    if spent + 1 > budget:
        gain = recent_gain(History(contents.problem, contents.records)) * (not noisy)
        return f"stopped at its budget of {budget}" + f". {gain}" * bool(gain)
    return f"under way, or stopped early: {spent:g} of {budget} evaluations"
