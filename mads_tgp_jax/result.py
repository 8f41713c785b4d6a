"""What a run hands back."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import OptimizeResult

from mads_tgp_jax.arrays import Points, Values


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """One row an evaluation, in order.

    Attributes:
        x: The points.
        f: The objective; NaN where it is missing.
        c: The constraints; NaN where one is missing.
        step: What proposed each point: "x0", "design", "poll", "oracle", and so on.
        error: Why an evaluation failed or which outputs it lacked; None if it gave them all.
    """

    x: Points
    f: Values
    c: Float[np.ndarray, "points m"]
    step: tuple[str, ...]
    error: tuple[str | None, ...]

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


class Status(IntEnum):
    RUNNING = -1
    CONVERGED = 0
    BUDGET_SPENT = 1
    NOT_FEASIBLE = 2
    ALL_FAILED = 3
    INTERRUPTED = 4
    STOPPED_BY_CALLBACK = 5
    ERROR = 6


_GO_ON = "To go on, start another run with x0=result.x."
_MESSAGES = {
    Status.RUNNING: "The run is under way.",
    Status.CONVERGED: "The mesh reached its minimum size. The point may be a local optimum: "
    "to look for a better one, try another seed or a larger n_initial.",
    Status.BUDGET_SPENT: "The budget was spent before the mesh converged. "
    "A larger max_evals may find a better point.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.ERROR: "An error ended the run.",
}


def make_result(history: History, best: int | None, stop: Status, nit: int) -> OptimizeResult:
    """`best` is the answer's row in the history, and `stop` is why the run ended."""
    feasible = best is not None and bool(history.feasible[best])
    finished = stop in (Status.CONVERGED, Status.BUDGET_SPENT)
    if feasible:
        status = stop
        message = _MESSAGES[stop] + ("" if finished or stop is Status.RUNNING else f" {_GO_ON}")
    else:
        status, advice = _without_feasible_point(history, best, stop)
        status, message = (status, advice) if finished else (stop, f"{_MESSAGES[stop]} {advice}")
    return OptimizeResult(
        x=np.full(history.x.shape[1], np.nan) if best is None else history.x[best].copy(),
        fun=np.nan if best is None else float(history.f[best]),
        maxcv=np.nan if best is None else float(history.c[best].max(initial=0.0)),
        success=feasible and (finished or stop is Status.STOPPED_BY_CALLBACK),
        status=int(status),
        message=message,
        nfev=len(history),
        nit=nit,
        history=history,
    )


def _without_feasible_point(history: History, best: int | None, stop: Status) -> tuple[Status, str]:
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
