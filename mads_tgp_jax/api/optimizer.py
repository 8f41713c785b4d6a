"""`Optimizer`: ask and tell, for those who run the evaluations themselves."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.blackbox.outcome import read
from mads_tgp_jax.engine.core import Core
from mads_tgp_jax.engine.options import check_options
from mads_tgp_jax.engine.result import Status
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.spec.variables import admit

# Shares of a variable's size: the error of printing it with six digits, and of rough rounding.
_ROUND_TRIP, _ROUGH = 1e-5, 1e-2


class Optimizer:
    """Ask for points, evaluate them anywhere, and tell the results in any order.

    It takes the arguments of `minimize`, except those about calling `fun`: `fun`, `workers`,
    `executor`, `progress` and `callback`. With a journal, close it or use it in a `with` block.
    """

    def __init__(
        self,
        x0: ArrayLike | None = None,
        bounds: Sequence[tuple[float | None, float | None]] | Bounds | None = None,
        **options: Any,
    ) -> None:
        self._core = Core(check_options(x0, bounds, **options))
        self._ready: list[Point] = []  # what `done` had to ask for

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @overload
    def ask(self) -> Point | None: ...
    @overload
    def ask(self, count: int) -> Points: ...

    def ask(self, count: int | None = None) -> Points | None:
        """The next point, or with `count` up to that many, a row each.

        None, or no rows, means that the run is over or needs the pending results to go on.
        """
        if count is None:
            return self._ready.pop() if self._ready else self._core.ask()
        points: list[Point] = []
        count = whole_number("count", count, 0)
        while len(points) < count and (x := self.ask()) is not None:
            points.append(x)
        return np.reshape(points, (len(points), len(self._core.options.bounds.lower)))

    def tell(
        self, x: ArrayLike, f: Any, c: ArrayLike | None = None, *, error: str | None = None
    ) -> None:
        """Give one point's result. `f` may also be the pair `(f, c)`.

        None or NaN for `f` alone is a failure, and `error` is kept as its cause. A point that
        was never asked for is taken too, and counts against the budget.
        """
        point = self._identify(x)
        outcome = read(f if c is None else (f, c))
        if error is not None:
            outcome = replace(outcome, error=str(error))
        if misfit := self._core.misfit(outcome):
            raise ValueError(misfit)
        self._ready = [other for other in self._ready if key(other) != key(point)]
        self._core.tell(point, outcome)

    @property
    def pending(self) -> Points:
        """The points asked for and not yet told. To give one up, tell it as a failure."""
        unasked = {key(x) for x in self._ready}
        points = [np.frombuffer(own) for own in self._core.pending if own not in unasked]
        return np.reshape(points, (len(points), len(self._core.options.bounds.lower)))

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is no point left to ask for or to tell."""
        if self._core.spent >= self._core.options.max_evals:
            return True
        if not self._core.pending and (x := self._core.ask()) is not None:
            self._ready.append(x)
        return self._core.status is not Status.RUNNING and not self._core.pending

    def result(self) -> OptimizeResult:
        """The run so far, as `minimize` would return it."""
        self._core.update_status()
        return self._core.result()

    def close(self) -> None:
        """Release the journal."""
        self._core.close()

    def _identify(self, x: ArrayLike) -> Point:
        """The pending point that `x` is, even if it went through a text file, or else `x`."""
        box, point = self._core.options.bounds, np.array(x, dtype=float, ndmin=1)
        if point.shape != box.lower.shape or not np.isfinite(point).all():
            raise ValueError(f"x must be one point of {len(box.lower)} finite numbers, not {x!r}")
        if len(pending := self.pending):
            # Near 0, a value may have been printed with six decimals.
            least = np.nan_to_num(box.width, posinf=0).clip(1e-100, 1)
            sizes = np.where(box.granular, box.unit, np.maximum(np.abs(pending), least))
            gaps = (np.abs(pending - point) / sizes).max(axis=1)
            if gaps.min() <= _ROUND_TRIP:
                return pending[gaps.argmin()]
            if gaps.min() <= _ROUGH:
                message = (
                    "x is near a pending point, but is taken as another, and the run still waits "
                    "for that one: tell points as they were asked, or give a granularity"
                )
                warnings.warn(message, UserWarning, stacklevel=3)
        return admit("x", point, box)
