"""Every evaluation of a run, as arrays and as a table."""

import csv
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.files import require_replaceable
from mads_tgp_jax._common.frames import BOOKKEEPING, OUTPUT, VARIABLE
from mads_tgp_jax.io.escaping import as_text, cell_of
from mads_tgp_jax.io.journal_format import read_journal
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.goal import entries_of
from mads_tgp_jax.problem.outputs import complete
from mads_tgp_jax.problem.pareto import nondominated
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.returned import as_output

_STILL_GAINING = 1e-3  # of the gain since the first values


class History:
    """The evaluations of a run, with one row each, in order.

    Attributes:
        step: What proposed each point: "x0", "design", "poll", "oracle", and so on.
        error: Why an evaluation failed or which outputs it lacked; None if it gave them all.
        constraint_tolerance: The run's, which `feasible` allows for.
        equalities: The indices into `c` of the values that must be 0.
        equality_tolerance: How far from 0 each of them may be.
        rows: In a front, each point's row in the run's history, or -1 for a known point.

    Examples:
        >>> history = result.history
        >>> history.x.shape, history.f.shape, history.c.shape
        ((30, 2), (30,), (30, 1))
        >>> bool(history.outputs["stress"][history.feasible].max() <= 250)
        True
    """

    def __init__(self, problem: Problem, records: Iterable[Record], rows: Any = None) -> None:
        self.problem, self.records, self.rows = problem.portable, tuple(records), rows
        self.step = tuple([record.step for record in self.records])
        self.error = tuple([record.outcome.error for record in self.records])
        goal = problem.goal
        self.constraint_tolerance = goal.tolerance
        self.equalities, self.equality_tolerance = goal.equalities, goal.equality_tolerance

    @cached_property
    def x(self) -> Points:
        """The points, with a label's index for the label.

        A variable that is not in use has a fixed stand-in, which `params` and the tables leave out.
        """
        return _matrix([record.x for record in self.records], len(self.problem.variables))

    @cached_property
    def f(self) -> Values:
        """The objective, or a column for each of several; NaN where one is missing.

        One that is maximized keeps its sign.
        """
        goal = self.problem.goal
        f = _matrix([np.ravel(record.outcome.f) for record in self.records], goal.n_objectives)
        return goal.signed(f if goal.n_objectives > 1 else f[:, 0])

    @cached_property
    def c(self) -> Float[np.ndarray, "points m"]:
        """The constraints; NaN where one is missing.

        Of a limit on a named output, it is how far the output is beyond it.
        """
        return _matrix([record.outcome.c for record in self.records], len(self.problem.goal.limits))

    @cached_property
    def frame(self) -> Points:
        """The frame size with which each point was proposed.

        It is 0 for a fixed variable, and in natural logarithms for one on a log scale.
        """
        return _matrix([record.frame for record in self.records], len(self.problem.variables))

    @cached_property
    def seconds(self) -> Values:
        """How long each evaluation took; NaN if it was not timed."""
        return np.array([record.outcome.seconds for record in self.records], dtype=float)

    @cached_property
    def cheap(self) -> Bool[np.ndarray, " points"]:
        """Whether each evaluation is of the cheap simulator."""
        return np.array([record.cheap for record in self.records], dtype=bool)

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """A column for each output and each expression, the goal's first; NaN where missing.

        A vector has a row of entries for each evaluation.
        """
        problem, columns = self.problem, {}
        rows = [outputs_at(problem, record) for record in self.records]
        given = dict.fromkeys(
            name for record in self.records for name in record.outcome.outputs or ()
        )
        needed = problem.goal.needs(problem.variables.names, given if problem.goal.is_named else ())
        for name in dict.fromkeys([*needed, *(name for row in rows for name in row)]):
            values = [row.get(name, np.nan) for row in rows]
            if any(isinstance(value, np.ndarray) for value in values):
                columns[name] = _padded(list(map(entries_of, values)))
                continue
            has_text = any(isinstance(value, str) for value in values)
            columns[name] = np.array(values, dtype=object if has_text else float)
        return columns

    @property
    def feasible(self) -> Bool[np.ndarray, " points"]:
        """Whether each point gave all of its outputs and satisfies the constraints.

        Only the true simulator can tell, so it is False for a cheap evaluation. So it is for
        a point outside the bounds, which have changed since.
        """
        counts = np.array([not (record.cheap or record.outside) for record in self.records], bool)
        return complete(self.f, self.c) & self.problem.goal.feasible(self.c) & counts

    @property
    def params(self) -> list[dict[str, Any]]:
        """Each point as a dict of plain values, with its labels."""
        return [self.problem.variables.params(x) for x in self.x]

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
        """Read the evaluations in a journal. Its run may still be under way.

        Examples:
            >>> _ = mt.minimize(abs, [0.5], method="mads", max_evals=5, journal="run.jsonl")
            >>> len(mt.History.from_journal("run.jsonl"))
            5
        """
        contents = read_journal(path)
        return cls(contents.problem, contents.records)

    def to_pandas(self, names: Sequence[str] | None = None) -> Any:
        """A data frame, indexed by the evaluation's number from 1. `names` are the variables'.

        Examples:
            >>> list(result.history.to_pandas().columns[:5])
            ['width', 'alloy', 'lift', 'stress', 'feasible']
        """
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
        """Write the columns of `to_pandas` in UTF-8, with an empty cell for a missing value.

        `known` takes the path of such a file. It replaces no file but another history's table.

        Examples:
            >>> result.history.to_csv("history.csv")
        """
        header = rb'evaluation,("[^"]*"|[^"\n])*,feasible,step,(cheap,)?seconds,error\r?\n'
        require_replaceable(Path(path), "a history's table", header)
        columns = self._columns(names, as_text)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            rows = [columns, *zip(*columns.values(), strict=True)]
            csv.writer(file).writerows(map(cell_of, row) for row in rows)

    def _columns(self, names: Sequence[str] | None, *spell: Any) -> dict[str, Any]:
        """Where two columns would share a title, one that the user named gets a suffix."""
        titles = self.problem.variables.titles(names)
        first = {"evaluation": 1 + (np.arange(len(self)) if self.rows is None else self.rows)}
        taken = {*BOOKKEEPING, *(titles if self.problem.goal.is_named else ())}
        others: dict[str, Any] = {}
        for name, column in self.outputs.items():
            if column.ndim > 1:
                others |= by_entry(name, column)
            else:
                others[name + OUTPUT * (name in taken)] = column
        others |= {"feasible": self.feasible, "step": self.step}
        others |= {"cheap": self.cheap} if self.cheap.any() else {}
        others |= {"seconds": self.seconds, "error": self.error}
        if names is None:
            titles = [name + VARIABLE * (name in first | others) for name in titles]
        values = self.problem.variables.columns(self.x, *spell)
        columns = first | dict(zip(titles, values, strict=True)) | others
        if len(columns) < 1 + len(titles) + len(others):
            raise ValueError(f"names must differ from each other and from {[*first, *others]}")
        return columns

    def __len__(self) -> int:
        return len(self.records)

    def __repr__(self) -> str:
        failed = sum(error is not None for error in self.error)
        cheap = f", {self.cheap.sum()} cheap" if self.cheap.any() else ""
        return (
            f"<History of {len(self)} evaluations: {self.feasible.sum()} feasible, "
            f"{failed} failed or incomplete{cheap}>"
        )


def outputs_at(problem: Problem, record: Record) -> dict[str, Any]:
    """All that the evaluation gave, and then the value of each of the goal's expressions."""
    goal, outputs = problem.goal, dict(problem.goal.outputs_of(record.outcome))
    texts = [text for text, tree in goal.trees.items() if tree.children and text not in outputs]
    if texts and record.outcome.outputs:
        values, _ = goal.quantities(record.outcome, problem.variables.params(record.x))
        outputs |= {text: as_output(values[text]) for text in texts}
    return outputs


def by_entry(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """An output's column by its name, or for a vector a column name[i] for each entry."""
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{i}]": column for i, column in enumerate(values.T)}


def minimized(history: History) -> Values:
    """`f` with the search's signs, so that lower is better."""
    return history.problem.goal.signed(history.f)


def recent_gain(history: History) -> str:
    """A sentence to say so, if the last quarter of the run still gained much. Otherwise empty."""
    f, quarter = minimized(history), -(-len(history) // 4)
    if f.ndim > 1 or not history.feasible.any():
        return ""
    best = np.minimum.accumulate(np.where(history.feasible, f, np.inf))
    before = best[-quarter - 1] if quarter < len(best) else np.inf
    # The gain is set against what the run has won since its typical early value.
    if before - best[-1] <= _STILL_GAINING * abs(np.median(f[history.feasible][:10]) - best[-1]):
        return ""
    name, sign = history.problem.goal.objectives[0], history.problem.goal.signs[0]
    start, end = (f"{sign * value:.4g}" for value in (before, best[-1]))
    if start == end:  # A run that began near its answer has won next to nothing in all.
        return ""
    gain = f"took {name} from {start} to {end}"
    gain = gain if before < np.inf else "found the first feasible point"
    return f"It was cut off far from converged: its last quarter {gain}."


def part_of(history: History, rows: np.ndarray) -> History:
    """Those rows, which remember their places in the whole run."""
    places = rows if history.rows is None else history.rows[rows]
    return History(history.problem, [history.records[row] for row in rows], places)


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for i, row in enumerate(rows):
        table[i, : len(row)] = row
    return table


def _matrix(rows: list[np.ndarray], least_width: int) -> np.ndarray:
    """The rows have one length, but for those of failures, which become all NaN."""
    width = max(least_width, *map(len, rows), 0)
    failure = np.full(width, np.nan)
    return np.reshape([row if len(row) == width else failure for row in rows], (len(rows), width))
