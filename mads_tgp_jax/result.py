"""What a run hands back."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import OptimizeResult

from mads_tgp_jax.arrays import Points, Rows, Values
from mads_tgp_jax.blackbox.journal import Entry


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
    """

    x: Points
    f: Values
    c: Float[np.ndarray, "points m"]
    step: tuple[str, ...]
    error: tuple[str | None, ...]
    frame: Points
    seconds: Values

    @property
    def feasible(self) -> Bool[np.ndarray, " points"]:
        return ~np.isnan(self.f) & (self.c <= 0).all(axis=1)

    def __len__(self) -> int:
        return len(self.f)

    def __repr__(self) -> str:
        failed = sum(error is not None for error in self.error)
        return (
            f"<History of {len(self)} evaluations: {self.feasible.sum()} feasible, "
            f"{failed} failed or incomplete>"
        )


class Log:
    """The history of a run under way."""

    def __init__(self, n: int) -> None:
        self._x, self._frame, self._outputs, self._seconds = Rows(n), Rows(n), Rows(1), Rows(1)
        self._steps: list[str] = []
        self._errors: list[str | None] = []

    def __len__(self) -> int:
        return len(self._steps)

    def append(self, entry: Entry) -> None:
        outcome = entry.outcome
        self._x.append(entry.x)
        self._frame.append(entry.frame)
        self._outputs.append(np.append(outcome.f, outcome.c))
        self._seconds.append(np.array([outcome.seconds], dtype=float))
        self._steps.append(entry.step)
        self._errors.append(outcome.error)

    def history(self) -> History:
        outputs = self._outputs.view().copy()
        return History(
            x=self._x.view().copy(),
            f=outputs[:, 0],
            c=outputs[:, 1:],
            step=tuple(self._steps),
            error=tuple(self._errors),
            frame=self._frame.view().copy(),
            seconds=self._seconds.view()[:, 0].copy(),
        )


class Status(IntEnum):
    RUNNING = -1
    CONVERGED = 0
    BUDGET_SPENT = 1
    NOT_FEASIBLE = 2
    ALL_FAILED = 3
    INTERRUPTED = 4
    STOPPED_BY_CALLBACK = 5
    ERROR = 6
    TARGET_REACHED = 7
    TIME_SPENT = 8


_FINISHED = (Status.CONVERGED, Status.BUDGET_SPENT, Status.TARGET_REACHED, Status.TIME_SPENT)
GO_ON = "To go on, repeat the call if it has a journal, or add known=result.history."
_MESSAGES = {
    Status.RUNNING: "The run is under way.",
    Status.CONVERGED: "The mesh reached its minimum size. The point may be a local optimum: "
    "to look for a better one, try another seed or a larger n_initial.",
    Status.BUDGET_SPENT: "The budget was spent. A larger max_evals may find a better point.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.ERROR: "An error ended the run.",
    Status.TARGET_REACHED: "A feasible point reached the target.",
    Status.TIME_SPENT: "The time limit was reached.",
}


def make_result(history: History, best: Entry | None, stop: Status, nit: int) -> OptimizeResult:
    """`best` is the answer, and `stop` is why the run ended."""
    maxcv = np.nan if best is None else float(best.outcome.c.max(initial=0.0))
    feasible, finished = maxcv == 0, stop in _FINISHED
    if feasible:
        status = stop
        message = _MESSAGES[stop] + ("" if finished or stop is Status.RUNNING else f" {GO_ON}")
    else:
        status, advice = _without_feasible_point(history, best, stop)
        status, message = (status, advice) if finished else (stop, f"{_MESSAGES[stop]} {advice}")
    return OptimizeResult(
        x=np.full(history.x.shape[1], np.nan) if best is None else best.x.copy(),
        fun=np.nan if best is None else best.outcome.f,
        maxcv=maxcv,
        success=feasible and (finished or stop is Status.STOPPED_BY_CALLBACK),
        status=int(status),
        message=message,
        nfev=len(history),
        nit=nit,
        history=history,
    )


def _without_feasible_point(
    history: History, best: Entry | None, stop: Status
) -> tuple[Status, str]:
    if best is None:
        last = f" (the last: {history.error[-1]})" if len(history) else ""
        return Status.ALL_FAILED, (
            f"No feasible point found: no evaluation gave all of its outputs{last}. "
            "Read result.history.error, then try an x0 that is known to work, or tighter bounds."
        )
    more = "another seed, a larger n_initial" if stop is Status.CONVERGED else "a larger max_evals"
    return Status.NOT_FEASIBLE, (
        "No feasible point found; x is the least violating one. Check that c <= 0 means "
        f"feasible, then try {more} or a feasible x0."
    )
