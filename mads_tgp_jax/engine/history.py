"""Every evaluation of a run, as arrays."""

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Points, Rows, Values
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax.engine.journal_format import Contents, read_journal
from mads_tgp_jax.spec.evaluation import Record
from mads_tgp_jax.spec.outputs import OutputSpec, Tolerance, constraints, objective, row_of


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """One row an evaluation, in order.

    Attributes:
        x: The points.
        f: The objective; NaN where it is missing.
        c: The constraints; NaN where one is missing.
        step: What proposed each point: "x0", "design", "poll", "oracle", and so on.
        error: Why an evaluation failed or which outputs it lacked; None if it gave them all.
        frame: The frame size with which each point was proposed; 0 for a fixed variable.
        seconds: How long each evaluation took; NaN if it was not timed.
        constraint_tolerance: The run's, which `feasible` allows for.
    """

    x: Points
    f: Values
    c: Float[np.ndarray, "points m"]
    step: tuple[str, ...]
    error: tuple[str | None, ...]
    frame: Points
    seconds: Values
    constraint_tolerance: Tolerance = 0.0

    @property
    def feasible(self) -> Bool[np.ndarray, " points"]:
        """Whether each point gave all of its outputs and satisfies the constraints."""
        return ~np.isnan(self.f) & OutputSpec(tolerance=self.constraint_tolerance).feasible(self.c)

    @property
    def replicate(self) -> Bool[np.ndarray, " points"]:
        """Whether each point had been evaluated before, as in a noisy run."""
        first = np.unique(self.x + 0.0, axis=0, return_index=True)[1]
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
        return pandas.DataFrame(self._columns(names)).set_index("evaluation")

    def to_csv(self, path: str | os.PathLike[str], names: Sequence[str] | None = None) -> None:
        """The columns of `to_pandas`, in UTF-8, with an empty cell for a missing value."""
        columns = self._columns(names)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))

    def _columns(self, names: Sequence[str] | None) -> dict[str, Any]:
        variables = labels(names, self.x.shape[1])
        others: dict[str, Any] = {"f": self.f} | {f"c[{j}]": c for j, c in enumerate(self.c.T)}
        others |= {"feasible": self.feasible, "step": self.step}
        others |= {"seconds": self.seconds, "error": self.error}
        first = {"evaluation": np.arange(1, len(self) + 1)}
        columns = first | dict(zip(variables, self.x.T, strict=True)) | others
        if len(columns) < 1 + len(variables) + len(others):
            raise ValueError(f"names must differ from each other and from {[*first, *others]}")
        return columns

    def __len__(self) -> int:
        return len(self.f)

    def __repr__(self) -> str:
        failed = sum(error is not None for error in self.error)
        return (
            f"<History of {len(self)} evaluations: {self.feasible.sum()} feasible, "
            f"{failed} failed or incomplete>"
        )


def history_of(contents: Contents) -> History:
    n = len(contents.problem["lower"]) if contents.problem else 0
    return Log(n, contents.records, contents.tolerance).history()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run a simulator's message that starts like a formula.
        return "'" * value.startswith(("=", "+", "-", "@", "\t", "\r")) + value
    return None if value is None or np.isnan(value) else value.item()


class Log:
    """The history of a run under way."""

    def __init__(self, n: int, records: Iterable[Record] = (), tolerance: Tolerance = 0.0) -> None:
        self._tolerance = tolerance
        self._x, self._frame, self._outputs, self._seconds = Rows(n), Rows(n), Rows(1), Rows(1)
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

    def history(self) -> History:
        outputs = self._outputs.view().copy()
        return History(
            x=self._x.view().copy(),
            f=objective(outputs),
            c=constraints(outputs),
            step=tuple(self._steps),
            error=tuple(self._errors),
            frame=self._frame.view().copy(),
            seconds=self._seconds.view()[:, 0].copy(),
            constraint_tolerance=self._tolerance,
        )
