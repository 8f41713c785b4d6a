"""Every evaluation of a run, as arrays."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from mads_tgp_jax._common.arrays import Points, Rows, Values
from mads_tgp_jax._common.frames import BOOKKEEPING, OUTPUT, VARIABLE
from mads_tgp_jax.io.journal_format import Contents, read_journal
from mads_tgp_jax.io.spreadsheet import as_text, write_csv
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import OutputSpec, Tolerance, complete, names_of, row_of
from mads_tgp_jax.problem.pareto import nondominated
from mads_tgp_jax.variables.naming import Naming

_UNNAMED = Naming()


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """One row an evaluation, in order.

    Attributes:
        x: The points, with a label's index for the label. A variable that is not in use has a
            fixed stand-in, which `params` and the tables leave out.
        f: The objective, or a column for each of several; NaN where one is missing. One that is
            maximized keeps its sign.
        c: The constraints; NaN where one is missing. Of a limit on a named output, it is how far
            the output is beyond it.
        step: What proposed each point: "x0", "design", "poll", "oracle", and so on.
        error: Why an evaluation failed or which outputs it lacked; None if it gave them all.
        frame: The frame size with which each point was proposed; 0 for a fixed variable,
            and in natural logarithms for one on a log scale.
        seconds: How long each evaluation took; NaN if it was not timed.
        constraint_tolerance: The run's, which `feasible` allows for.
        equalities: The indices into `c` of the values that must be 0.
        equality_tolerance: How far from 0 each of them may be.
        rows: In a front, each point's row in the run's history, or -1 for a known point.
        cheap: Whether each is of the cheap simulator.
    """

    x: Points
    f: Values
    c: Float[np.ndarray, "points m"]
    step: tuple[str, ...]
    error: tuple[str | None, ...]
    frame: Points
    seconds: Values
    constraint_tolerance: Tolerance = 0.0
    equalities: tuple[int, ...] = ()
    equality_tolerance: tuple[float, ...] = ()
    naming: Naming = _UNNAMED
    rows: Int[np.ndarray, " points"] | None = None
    cheap: Bool[np.ndarray, " points"] = field(default_factory=lambda: np.zeros(0, dtype=bool))
    goal: Goal | None = None
    recorded: tuple[Mapping[str, Any] | None, ...] = ()  # each point's named outputs

    def __post_init__(self) -> None:
        if len(self.cheap) != len(self):
            object.__setattr__(self, "cheap", np.zeros(len(self), dtype=bool))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release pickled fewer fields."""
        vars(self).update({"cheap": np.zeros(len(state["f"]), dtype=bool)} | state)

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """A column for each named output, those of the goal first; NaN where one is missing."""
        rows = [own or {} for own in self.recorded]
        goal = self.goal.names if self.goal else []
        names = [name for name in goal if name not in (self.naming.names or ())]
        columns = {}
        for name in dict.fromkeys([*names, *(name for row in rows for name in row)]):
            values = [row.get(name, np.nan) for row in rows]
            has_text = any(isinstance(value, str) for value in values)
            columns[name] = np.array(values, dtype=object if has_text else float)
        return columns

    @property
    def feasible(self) -> Bool[np.ndarray, " points"]:
        """Whether each point gave all of its outputs and satisfies the constraints.

        Only the true simulator can tell, so it is False for a cheap evaluation.
        """
        return complete(self.f, self.c) & spec_of(self).feasible(self.c) & ~self.cheap

    @property
    def params(self) -> list[dict[str, Any]]:
        """Each point as a dict of plain values, with its labels."""
        return [self.naming.params(x) for x in self.x]

    @property
    def front(self) -> "History":
        """The feasible points that no other dominates, in the order of the first objective."""
        rows, f = np.flatnonzero(self.feasible), minimized(self)[self.feasible]
        if f.ndim == 1:
            rows = rows[f == f.min(initial=np.inf)]
        else:
            rows = rows[nondominated(f)]
            rows = rows[np.lexsort(self.f[rows].T[::-1])]
        return part_of(self, rows)

    @property
    def replicate(self) -> Bool[np.ndarray, " points"]:
        """Whether each point had been evaluated before, as in a noisy run."""
        first = np.unique(np.column_stack([self.x + 0.0, self.cheap]), axis=0, return_index=True)[1]
        return ~np.isin(np.arange(len(self)), first)

    @classmethod
    def from_journal(cls, path: str | os.PathLike[str]) -> "History":
        """The evaluations in a journal. Its run may still be under way."""
        return history_of(read_journal(path))

    def to_pandas(self, names: Sequence[str] | None = None) -> Any:
        """A data frame, indexed by the evaluation's number from 1. `names` are the variables'."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: install it, or use to_csv") from error
        columns = self._columns(names)
        for name, values in columns.items():
            # pandas would turn the label None, among text, into a missing value.
            if isinstance(values, np.ndarray) and values.dtype == object and None in values:
                columns[name] = pandas.Series(values, dtype=object)
        return pandas.DataFrame(columns).set_index("evaluation")

    def to_csv(self, path: str | os.PathLike[str], names: Sequence[str] | None = None) -> None:
        """The columns of `to_pandas`, in UTF-8, with an empty cell for a missing value.

        `known` takes the path of such a file.
        """
        write_csv(path, self._columns(names, as_text))

    def _columns(self, names: Sequence[str] | None, label: Any = None) -> dict[str, Any]:
        """`label` converts each label."""
        variables = self.naming.titles(self.x.shape[1], names)
        first = {"evaluation": 1 + (np.arange(len(self)) if self.rows is None else self.rows)}
        last: dict[str, Any] = {"feasible": self.feasible, "step": self.step}
        last |= {"cheap": self.cheap} if self.cheap.any() else {}
        last |= {"seconds": self.seconds, "error": self.error}
        if self.goal is None:
            titles = names_of(spec_of(self).objectives, self.c.shape[1])
            others = dict(zip(titles, np.column_stack([self.f, self.c]).T, strict=True)) | last
        else:
            taken = {*BOOKKEEPING, *variables}
            outputs = self.outputs.items()
            others = {name + OUTPUT * (name in taken): own for name, own in outputs} | last
        if names is None:
            taken = {*first, *others}
            variables = [name + VARIABLE if name in taken else name for name in variables]
        values: list[Any] = list(self.x.T)
        for i in self.naming.integers:
            values[i] = values[i].astype(int)
        for i, own in self.naming.choices.items():
            known = np.array(list(map(label, own)) if label else own, dtype=object)
            values[i] = known[values[i].astype(int)]
        for i, is_used in enumerate(self.naming.conditions.in_use(self.x).T):
            if not is_used.all():
                values[i] = np.where(is_used, values[i], np.nan)
        columns = first | dict(zip(variables, values, strict=True)) | others
        if len(columns) < 1 + len(variables) + len(others):
            raise ValueError(f"names must differ from each other and from {[*first, *others]}")
        return columns

    def __len__(self) -> int:
        return len(self.f)

    def __repr__(self) -> str:
        failed = sum(error is not None for error in self.error)
        cheap = f", {self.cheap.sum()} cheap" if self.cheap.any() else ""
        return (
            f"<History of {len(self)} evaluations: {self.feasible.sum()} feasible, "
            f"{failed} failed or incomplete{cheap}>"
        )


def history_of(contents: Contents) -> History:
    n = len(contents.problem["lower"]) if contents.problem else 0
    return Log(n, contents.naming, contents.outputs, contents.records).history()


def spec_of(history: History) -> OutputSpec:
    objectives = history.f.shape[1] if history.f.ndim > 1 else 1
    equalities = history.equalities, history.equality_tolerance
    return OutputSpec((), history.constraint_tolerance, *equalities, objectives, history.goal)


def minimized(history: History) -> Values:
    """`f` with the search's signs, so that lower is better."""
    return spec_of(history).signed(history.f)


def part_of(history: History, rows: Int[np.ndarray, " points"]) -> History:
    arrays = ("x", "f", "c", "frame", "seconds", "cheap")
    fields: dict[str, Any] = {name: getattr(history, name)[rows] for name in arrays}
    for name in ("step", "error", "recorded"):
        if values := getattr(history, name):
            fields[name] = tuple(values[i] for i in rows)
    return replace(history, rows=rows if history.rows is None else history.rows[rows], **fields)


class Log:
    """The history of a run under way."""

    def __init__(
        self, n: int, naming: Naming, spec: OutputSpec, records: Iterable[Record] = ()
    ) -> None:
        self._naming, self._spec = naming, spec
        self._x, self._frame, self._seconds = Rows(n), Rows(n), Rows(1)
        self._outputs = Rows(spec.objectives + (len(spec.goal.limits) if spec.goal else 0))
        self._cheap: list[bool] = []
        self._recorded: list[Mapping[str, Any] | None] = []
        self._steps: list[str] = []
        self._errors: list[str | None] = []
        for record in records:
            self.append(record)

    def append(self, record: Record) -> None:
        outcome = record.outcome
        self._x.append(record.x)
        self._frame.append(record.frame)
        self._outputs.append(row_of(outcome.f, outcome.c))
        self._seconds.append(np.array([outcome.seconds], dtype=float))
        self._steps.append(record.step)
        self._errors.append(outcome.error)
        self._cheap.append(record.cheap)
        self._recorded.append(outcome.outputs)

    def history(self) -> History:
        outputs, k = self._outputs.view().copy(), self._spec.objectives
        return History(
            x=self._x.view().copy(),
            f=self._spec.signed(outputs[:, :k] if k > 1 else outputs[:, 0]),
            c=outputs[:, k:],
            step=tuple(self._steps),
            error=tuple(self._errors),
            frame=self._frame.view().copy(),
            seconds=self._seconds.view()[:, 0].copy(),
            constraint_tolerance=self._spec.tolerance,
            equalities=self._spec.equalities,
            equality_tolerance=self._spec.equality_tolerance,
            naming=self._naming,
            cheap=np.array(self._cheap, dtype=bool),
            goal=self._spec.goal,
            recorded=tuple(self._recorded),
        )
