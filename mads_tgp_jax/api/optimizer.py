"""`Optimizer`: ask and tell, for those who run the evaluations themselves."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.api.minimize import Variables, with_defaults
from mads_tgp_jax.api.options import check_options
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.spec.evaluation import Outcome, Record
from mads_tgp_jax.spec.rounding import PRINTING, admit_rounded, sizes_at

_ROUGH = 1e-2  # of a variable's size: the error of rough rounding


class Optimizer:
    """Ask for points, evaluate them anywhere, and tell the results in any order.

    It takes the arguments of `minimize`, except those about calling `fun`: `fun`, `workers`,
    `executor`, `progress` and `callback`. With a journal, close it or use it in a `with` block.
    The journal keeps the points that are out, so each step may be a process of its own.
    """

    def __init__(
        self,
        x0: Any = None,
        bounds: Variables = None,
        **options: Any,
    ) -> None:
        self._study = Study(check_options(**with_defaults({"x0": x0, "bounds": bounds} | options)))
        self._ready: list[Record] = []  # asked for, as by `done`, and not yet handed out
        self._handed_out: set[int] = set()  # ids, in this process
        self._idle_asks = 0
        self._resumed = len(self._study.records)  # how many results came from the journal

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None and not issubclass(kind, SystemExit):
            self._handed_out.clear()  # The error may have cut their evaluation short.
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an Optimizer cannot be pickled or copied: give it journal=PATH, and open another "
            "with the same arguments to go on, in this process or any other"
        )

    def ask(self, count: int | None = None) -> Any:
        """The next point, or with `count` up to that many, a row each; with names, as dicts.

        None, or no rows, means that the run is over or needs the pending results to go on.
        """
        study, wanted = self._study, 1 if count is None else whole_number("count", count, 0)
        while len(self._ready) < wanted and (record := study.ask()) is not None:
            self._ready.append(record)
        if records := self._ready[:wanted]:
            study.hand_out(records)  # If it raises, they are kept for the next call.
            del self._ready[:wanted]
            self._handed_out.update(record.id for record in records)
        self._idle_asks = 0 if records or not wanted else self._idle_asks + 1
        if self._idle_asks == 2 and study.pending and self._handed_out.isdisjoint(study.pending):
            message = (
                f"there is nothing to ask until the {len(study.pending)} points that an earlier "
                "process asked for are told: they are in `pending`"
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        if count is None:
            return study.options.naming.stated(records[0].x) if records else None
        return self._stated(records)

    def tell(self, x: Any, f: Any, c: ArrayLike | None = None, *, error: str | None = None) -> None:
        """Give one point's result. `f` may also be the pair `(f, c)`.

        None or NaN for `f` alone is a failure, and `error` is kept as its cause. A point that
        was never asked for is taken too, and counts against the budget.
        """
        objectives = self._study.options.outputs.objectives
        # A lone number beside one objective must not pass for the second of two.
        c = c if c is None or objectives == 1 else np.ravel(c)
        outcome = read(f if c is None else (f, c), objectives)
        point = self._identify(x, outcome)
        if error is not None:
            outcome = replace(outcome, error=str(error))
        if misfit := self._study.misfit(outcome):
            raise ValueError(misfit)
        record = self._study.record_for(point)
        self._ready = [other for other in self._ready if other is not record]
        record, failure = self._study.receive(record, outcome)
        self._study.absorb(record)
        if failure:
            raise failure

    @property
    def pending(self) -> Any:
        """The points asked for and not yet told, also by an earlier process on this journal.

        To give one up, tell it as a failure.
        """
        return self._stated(self._out())

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is no point left to ask for or to tell."""
        study = self._study
        if study.spent >= study.options.max_evals:
            return True
        if study.awaited or study.can_ask_again:
            return False
        if (record := study.ask()) is not None:
            self._ready.append(record)
        return record is None

    def result(self) -> OptimizeResult:
        """The run so far, as `minimize` would return it."""
        self._study.update_status()
        return self._study.result()

    def close(self) -> None:
        """Release the journal. The next `Optimizer` on it will wait for the pending points."""
        self._study.close(sorted(self._handed_out & self._study.pending.keys()))

    def _out(self) -> list[Record]:
        return [record for record in self._study.pending.values() if record not in self._ready]

    def _stated(self, records: Sequence[Record]) -> Any:
        naming = self._study.options.naming
        return [naming.stated(r.x) for r in records] if naming.names else self._points(records)

    def _points(self, records: Sequence[Record]) -> Points:
        n = len(self._study.options.bounds.lower)
        return np.reshape([record.x for record in records], (len(records), n))

    def _identify(self, x: Any, outcome: Outcome) -> Point:
        """The pending point that `x` is, even if it went through a text file, or else `x`."""
        options = self._study.options
        box, point = options.bounds, np.array(options.naming.vector("x", x), dtype=float, ndmin=1)
        if point.shape != box.lower.shape or not np.isfinite(point).all():
            raise ValueError(f"x must be one point of {len(box.lower)} finite numbers, not {x!r}")
        pending = self._points(self._out())
        gaps = _gaps(point, pending, options)
        if (nearest := gaps.min(initial=np.inf)) <= PRINTING:
            return pending[gaps.argmin()]
        self._check_repeat(point, outcome)
        if nearest <= _ROUGH:
            message = (
                "x is near a pending point, but is taken as another, and the run still waits "
                "for that one: tell points as they were asked, or give a granularity"
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        return admit_rounded("x", point, options.domain, options.naming)

    def _check_repeat(self, point: Point, outcome: Outcome) -> None:
        """A script that was killed may tell its file of results a second time."""
        options, records = self._study.options, self._study.records
        # Under noise an equal reading is one more observation, unless a process before had it.
        records = records[: self._resumed] if options.noisy else records
        asked = (record for record in records if record.step != "told")
        alike = [record for record in asked if _same_outputs(record.outcome, outcome)]
        gaps = _gaps(point, self._points(alike), options)
        if gaps.min(initial=np.inf) > PRINTING:
            return
        told = f"x = {options.naming.stated(alike[gaps.argmin()].x)} has been told already"
        if not options.noisy:
            raise ValueError(told)
        message = f"{told} with these very outputs: it counts as one more observation"
        warnings.warn(message, UserWarning, stacklevel=4)


def _gaps(point: Point, others: Points, options: Options) -> Values:
    """How far `point` is from each of `others`, as a share of the variables' sizes."""
    sizes = sizes_at(others, options.bounds, options.naming)
    return (np.abs(others - point) / sizes).max(axis=1)


def _same_outputs(a: Outcome, b: Outcome) -> bool:
    return (np.array_equal(a.f, b.f) or (a.failed and b.failed)) and np.array_equal(
        a.c, b.c, equal_nan=True
    )
