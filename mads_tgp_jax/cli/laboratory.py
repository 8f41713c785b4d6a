"""A run whose only record is a laboratory's sheet."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.api.problem_file import read_problem
from mads_tgp_jax.cli.predictions import MOST_ENTRIES, titles_for
from mads_tgp_jax.cli.problems import options_of
from mads_tgp_jax.engine.opening import open_study
from mads_tgp_jax.engine.options import Known, Options
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.io.tables import Experiment, finished
from mads_tgp_jax.io.writing import first_lines
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Past, Record
from mads_tgp_jax.search.methods import WITHOUT_JAX

# Rounding may move a suggestion by this share of its way to the nearest other row,
_OF_THE_GAP = 0.02
_OF_THE_RANGE = 0.002  # and by this share of a variable's range.
_NO_LIMIT = 10**9
# In first frames, which are about a tenth of each range: the least gap between rows that are out,
# and the most that all their gaps may add up to.
_LEAST_GAP = 0.2
_ALL_GAPS = 2.0
_SAME_SETTING = 0.3  # of a step: a row this near to a point of the grid was an attempt at it
_NEAR_REPEAT = 0.002  # of each range


class Laboratory:
    """`data` are the bytes of the sheet. An empty one stands for a sheet yet to be started."""

    def __init__(self, problem: Path, path: Path, data: bytes, **flags: Any) -> None:
        arguments = read_problem(problem, with_programs=False) | flags
        self.budget = arguments.get("max_evals")
        # The sheet's owner decides when to stop.
        arguments |= dict.fromkeys(("journal", "target", "patience", "max_time", "cheap_cost"))
        self._options = options = options_of(problem, arguments | {"max_evals": _NO_LIMIT})
        self.problem = options.problem
        self.can_predict = options.method not in WITHOUT_JAX
        self.data = data or self._first_lines(path)
        self.sheet = sheet = Sheet(path, self.data, self.problem)
        self.notices = list(sheet.notices)
        inside, self._outside = self._by_bounds(sheet.experiments)
        self.finished, remark = finished(inside, self.problem)
        self.out = [row for row in inside if row.outcome is None]
        self.notices += [remark] if remark else []

    @property
    def units(self) -> dict[str, str]:
        """Of the columns that have one: in their title, in a row under that, or as % in cells."""
        sheet, units = self.sheet, {}
        below = sheet.header.cells.rows[sheet.header.place + 1 :][:1]
        cells = [cell.strip() for row in below for cell in row.cells]
        cells += [""] * len(sheet.header.titles)
        ours = [cells[column] for column in sheet.header.columns.values()]
        is_a_row_of_units = not any(re.match(r"#|[-+.,]?\d(?!\s*/)", c) for c in cells[:1] + ours)
        is_a_row_of_units &= all(row.number != e.row for row in below for e in sheet.experiments)
        for (name, _), column in sheet.header.columns.items():
            titled = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", sheet.header.titles[column])
            under = cells[column].strip("()[]-") * is_a_row_of_units
            if unit := (titled and titled[1]) or under or "%" * (column in sheet.percentages):
                units[name] = unit
        return units

    def study(self, wanted: int = 0) -> Study:
        """Each record's id is its row, less 1. `wanted` is how many points will be asked for."""
        options, rows = self._options, self.finished + self.out
        # Until there is a result, all rows are one design, whose gaps the new ones fill.
        has_results = options.known or any(got and not got.failed for *_, got in self.finished)
        size = options.n_initial if has_results else max(options.n_initial, len(rows) + wanted)
        # Each new state of the sheet gets other random numbers.
        seed = (options.seed or 0) * _NO_LIMIT + len(self.sheet.experiments)
        options = replace(options, n_initial=size, is_design_default=False, seed=seed)
        options = replace(options, has_controls=False)
        gap = min(_LEAST_GAP, _ALL_GAPS / max(len(self.out) + wanted, 1))
        options = replace(options, least_pending_gap=gap, known=options.known + self._outside)
        frame = np.zeros(len(self.problem.variables))
        records = [
            Record(row - 1, x, "design", frame, 0, outcome or Outcome()) for row, x, outcome in rows
        ]
        done, out = records[: len(self.finished)], records[len(self.finished) :]
        attempted = [] if self.problem.noisy else _attempted(records, options)
        return open_study(options, Past(done, [], out, {record.id for record in out}, attempted))

    def suggestions(self, study: Study, count: int) -> Points:
        """Up to `count` new points, with no more digits than they need."""
        options = self._options
        points = [record.x for _, record in zip(range(count), iter(study.ask, None), strict=False)]
        taken = [row.x for row in self.finished + self.out]
        for i, x in enumerate([] if options.space.bounds.rows else points):
            points[i] = _shortened(x, np.array([*taken, *points[:i], *points[i + 1 :]]), options)
        return np.reshape(points, (len(points), len(self.problem.variables)))

    def count_of_near_repeats(self, points: Points) -> int:
        """Of those that differ from a finished row by a trifle, in variables without a step."""
        space = self._options.space
        if self.problem.noisy or space.bounds.rows or not self.finished:
            return 0
        done = space.inward(np.array([row.x for row in self.finished]))
        trifle = np.where(space.box.granular, 0.0, _NEAR_REPEAT * space.box.span)
        return sum((np.abs(done - u) <= trifle).all(axis=1).any() for u in space.inward(points))

    def _first_lines(self, path: Path) -> bytes:
        """Of a new sheet, with columns for the predictions after the others."""
        names = self.problem.columns()
        names *= self.can_predict and len(names) <= MOST_ENTRIES
        return first_lines(self.problem, path, [t for name in names for t in titles_for(name)])

    def _by_bounds(self, experiments: list[Experiment]) -> tuple[list[Experiment], Known]:
        """The rows within the bounds; and the results outside them, which teach the surrogates."""
        inside, outside, far = [], [], []
        for experiment in experiments:
            if (placed := self.problem.placed(experiment.x)) is None:
                far.append(experiment)
            elif placed[1]:
                outside.append(experiment)
            else:
                inside.append(experiment._replace(x=placed[0]))
        for group, fate in ((outside, "never the answer"), (far, "left out")):
            if group:
                rows = ", ".join(str(row) for row, *_ in group[:10]) + ", ..." * (len(group) > 10)
                where = f"{'far ' * (group is far)}outside the bounds"
                where += " or a limit on the variables" * bool(self.problem.goal.known)
                self.notices.append(f"{where}, and so {fate}: row{'s' * (len(group) > 1)} {rows}")
        results = finished(outside, self.problem)[0]
        return inside, tuple((x, outcome) for _, x, outcome in results if outcome)


def _attempted(records: list[Record], options: Options) -> list[Record]:
    """The points of the grid that rows lie just beside. To ask for 85 would give 84 once more."""
    box, taken = options.problem.variables.box, {key(record.x) for record in records}
    attempted = {}
    for record in records:
        x = box.clip(record.x)
        if key(x) not in taken and (np.abs(x - record.x) <= _SAME_SETTING * box.unit).all():
            attempted[key(x)] = replace(record, x=x)
    return list(attempted.values())


def _shortened(x: Point, others: Points, options: Options) -> Point:
    """A suggestion gets more digits as the rows around it close in."""
    space, bounds = options.space, options.problem.variables.box
    u, others = space.inward(x), space.inward(others.reshape(-1, len(x)))
    span = np.where(np.isfinite(space.box.span), space.box.span, np.abs(u) + 1)
    gap = np.abs(space.box.offsets(others, u) / span).max(axis=1, initial=0).min(initial=1.0)
    if gap == 0:  # It is a replicate.
        return x
    slack = space.frame(min(_OF_THE_GAP * gap, _OF_THE_RANGE) * span)
    logs = list(options.problem.variables.logs)
    slack[logs] *= x[logs]
    domain = options.problem.domain
    for share in 0.1 ** np.arange(8):  # On the edge of a known constraint, rounding may break it.
        short = x.copy()
        for i in np.flatnonzero(~bounds.granular):
            spellings = (float(f"{x[i]:.{digits}e}") for digits in range(17))
            short[i] = next(
                value
                for value in (0.0, *spellings)
                if abs(value - x[i]) <= share * slack[i]
                and bounds.lower[i] <= value <= bounds.upper[i]
            )
        if (linear := domain.equalities) is not None:  # The last part of a mixture is the rest.
            solved, errors = linear.solution(short)
            short[linear.solved] = list(
                map(round, solved, -np.log10(errors + 1e-300).astype(int) - 2)
            )
        if np.array_equal(bounds.clip(short), short) and domain.contains(short):
            return short
    return x
