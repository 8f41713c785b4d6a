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
from mads_tgp_jax.api.minimize import with_defaults
from mads_tgp_jax.api.options import check_options
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.result import Status
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.spec.evaluation import Record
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
        self._study = Study(check_options(**with_defaults({"x0": x0, "bounds": bounds} | options)))
        self._ready: list[Record] = []  # what `done` had to ask for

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
            record = self._ready.pop() if self._ready else self._study.ask()
            return None if record is None else record.x.copy()
        points: list[Point] = []
        count = whole_number("count", count, 0)
        while len(points) < count and (x := self.ask()) is not None:
            points.append(x)
        return np.reshape(points, (len(points), len(self._study.options.bounds.lower)))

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
        if misfit := self._study.misfit(outcome):
            raise ValueError(misfit)
        record = self._study.record_for(point)
        self._ready = [other for other in self._ready if other is not record]
        self._study.tell(record, outcome)

    @property
    def pending(self) -> Points:
        """The points asked for and not yet told. To give one up, tell it as a failure."""
        points = [record.x for record in self._study.pending.values() if record not in self._ready]
        return np.reshape(points, (len(points), len(self._study.options.bounds.lower)))

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is no point left to ask for or to tell."""
        if self._study.spent >= self._study.options.max_evals:
            return True
        if not self._study.pending and (record := self._study.ask()) is not None:
            self._ready.append(record)
        return self._study.status is not Status.RUNNING and not self._study.pending

    def result(self) -> OptimizeResult:
        """The run so far, as `minimize` would return it."""
        self._study.update_status()
        return self._study.result()

    def close(self) -> None:
        """Release the journal."""
        self._study.close()

    def _identify(self, x: ArrayLike) -> Point:
        """The pending point that `x` is, even if it went through a text file, or else `x`."""
        box, point = self._study.options.bounds, np.array(x, dtype=float, ndmin=1)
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
