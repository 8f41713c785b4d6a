"""`Optimizer`: ask and tell, for those who run the evaluations themselves."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.frames import is_table, rows_of
from mads_tgp_jax._common.rows import aligned, index_of
from mads_tgp_jax.api.minimize import BoundsLike, options_from
from mads_tgp_jax.api.options import CALLING
from mads_tgp_jax.api.result import result_of, with_intervals
from mads_tgp_jax.api.telling import IN_THE_ROWS, Telling, are_points, results_in
from mads_tgp_jax.engine.opening import open_study, revise
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Record


class Optimizer:
    """Ask for points, evaluate them anywhere, and tell the results in any order.

    It takes the arguments of `minimize`, except those about calling `fun`: `fun`, `workers`,
    `executor`, `timeout`, `cheap`, `progress` and `callback`. With a journal, close it or use it in
    a `with` block. The journal keeps the points that are out, so each step may be a separate
    process.

    Examples:
        >>> optimizer = mt.Optimizer(bounds=[(-1, 1)], method="mads", max_evals=20)
        >>> while not optimizer.done:
        ...     for x in optimizer.ask(4):
        ...         optimizer.tell(x, x[0] ** 2)
        >>> optimizer.result().nfev
        20
    """

    def __init__(self, x0: Any = None, bounds: BoundsLike = None, **options: Any) -> None:
        if calling := options.keys() & CALLING:
            raise TypeError(
                f"ask and tell cannot use {min(calling)}, as it calls no fun: see minimize"
            )
        self._study = open_study(options_from({"x0": x0, "bounds": bounds} | options))
        self._variables = self._study.problem.variables
        self._ready: list[Record] = []  # asked for, as by `done`, and not yet handed out
        self._handed_out: set[int] = set()  # ids, in this process
        self._idle_asks = 0
        self._resumed = max([0, *(record.id + 1 for record in self._study.records)])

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

        None, or no rows, means that the run is over or needs the pending results to go on. A point
        comes a second time if its result may be garbage: evaluate it afresh, and tell it as usual.

        Examples:
            >>> mt.Optimizer(bounds=[(0, 1)] * 2, method="mads").ask(3).shape
            (3, 2)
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
                "process asked for are told or cancelled: they are in `pending`"
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        if count is None:
            return self._variables.stated(records[0].x) if records else None
        return self._stated(records)

    def tell(
        self,
        x: Any,
        f: Any = IN_THE_ROWS,
        c: ArrayLike | None = None,
        *,
        error: str | None = None,
        asked: Any = None,
    ) -> None:
        """Give a result, or a table of them.

        A point that was never asked for is taken too, on the grid or off it, and counts against
        the budget. Telling a point again fills in a failure or a missing output. To change a
        value, call `correct`.

        Args:
            x: The point that was run. It may be a list or a frame of points. Without `f` it holds
                the outputs too, and a row whose outputs are blank stays out.
            f: The dict of outputs, or a list or a frame of them; or else `f`, or the pair
                `(f, c)`. None or NaN alone is a failure.
            error: The cause of a failure.
            asked: The pending point that this answers, if `x` is not quite that, as when 78 was
                run for 78.2016. For a table, a list with an entry a row.

        Examples:
            >>> optimizer = mt.Optimizer(bounds={"heat": (20, 90)}, objectives={"yield": "max"})
            >>> optimizer.tell([{"heat": 40, "yield": 61}, {"heat": 70, "yield": "failed"}])
            >>> optimizer.result().params
            {'heat': 40.0}
        """
        self._take(x, f, c, error, asked, corrects=False)

    def correct(self, x: Any, f: Any = IN_THE_ROWS, c: ArrayLike | None = None) -> None:
        """Replace the latest result at a point, or at each point of a table, given as to `tell`.

        An output that is left out keeps its value. The searches then start afresh from all the
        results. A journal keeps the old line, which no longer counts.

        Examples:
            >>> optimizer = mt.Optimizer(bounds={"heat": (20, 90)}, objectives={"yield": "max"})
            >>> optimizer.tell({"heat": 40}, {"yield": 615})
            >>> optimizer.correct({"heat": 40}, {"yield": 61.5})
            >>> optimizer.result().fun
            61.5
        """
        self._take(x, f, c, None, None, corrects=True)

    def withdraw(self, x: Any) -> None:
        """Take back the latest result at a point, or at each of a list or a frame of them.

        It no longer counts, and its budget comes back. The point may be asked for again.

        Examples:
            >>> optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
            >>> optimizer.tell([0.5], 2.0)
            >>> optimizer.withdraw([0.5])
            >>> optimizer.result().nfev
            0
        """
        telling, rows = self._telling(), rows_of(x) if are_points(x) else [x]
        found = [telling.results_at(self._variables.point("x", row, True)) for row in rows]
        revise(self._study, withdrawn=[record for records in found for record in records])
        self._refresh_ready()

    def cancel(self, x: Any) -> None:
        """Give up a pending point, or a list or a frame of them. It costs nothing of the budget.

        Examples:
            >>> optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
            >>> optimizer.cancel(optimizer.ask(2))
            >>> len(optimizer.pending)
            0
        """
        telling = self._telling()
        records = [telling.pending_at("x", row) for row in (rows_of(x) if are_points(x) else [x])]
        if records:
            self._study.cancel(list(dict.fromkeys(records)))

    @property
    def pending(self) -> Any:
        """The points asked for and not yet told, also by an earlier process on this journal."""
        return self._stated(self._out())

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is no point left to ask for or to tell."""
        study = self._study
        if study.ledger.spent + 1 > study.options.max_evals:
            return True
        if study.awaited or study.can_ask_again:
            return False
        if (record := study.ask()) is not None:
            self._ready.append(record)
        return record is None

    def result(self) -> OptimizeResult:
        """The run so far, as `minimize` would return it."""
        self._study.update_status()
        return with_intervals(result_of(self._study))

    def close(self) -> None:
        """Release the journal. The next `Optimizer` on it will wait for the pending points."""
        self._study.close(sorted(self._handed_out & self._study.pending.keys()))

    def _out(self) -> list[Record]:
        ready = {record.id for record in self._ready}
        return [record for record in self._study.pending.values() if record.id not in ready]

    def _stated(self, records: Sequence[Record]) -> Any:
        stated = [self._variables.stated(record.x) for record in records]
        return stated if self._variables.is_named else self._points(records)

    def _points(self, records: Sequence[Record]) -> Points:
        return np.reshape([record.x for record in records], (len(records), len(self._variables)))

    def _telling(self, is_table: bool = False) -> Telling:
        return Telling(self._study, self._out(), self._resumed, is_table)

    def _refresh_ready(self) -> None:
        pending = self._study.pending
        self._ready = [pending[record.id] for record in self._ready if record.id in pending]

    def _take(self, x: Any, f: Any, c: Any, error: Any, asked: Any, corrects: bool) -> None:
        study = self._study
        is_many = is_table(x) if f is IN_THE_ROWS else are_points(x) and c is None
        results = results_in(study.problem, x, f, c, is_many)
        asked = aligned("asked", asked, index_of(x)) if is_many else asked
        answered = (
            [None] * len(results) if asked is None else rows_of(asked) if is_many else [asked]
        )
        if len(answered) != len(results):
            raise ValueError(f"asked has {len(answered)} points, for {len(results)} results")
        if study.problem.goal.is_named:
            for _, point, outcome in results:
                study.problem.require_one_meaning(point, outcome or Outcome())
            study.ledger.absent_outputs().check_new([outcome for *_, outcome in results if outcome])
        telling, last = self._telling(is_many), {key(point): row for row, point, _ in results}
        try:
            for (row, point, outcome), original in zip(results, answered, strict=True):
                taken = row - 1
                if outcome is None:
                    continue
                if outcome.warning:
                    warnings.warn(outcome.warning, UserWarning, stacklevel=3)
                if misfit := study.ledger.misfit(outcome):
                    raise ValueError(misfit)
                if corrects:
                    telling.correct(point, outcome)
                else:
                    outcome = outcome if error is None else replace(outcome, error=str(error))
                    telling.tell(point, outcome, original, last[key(point)] != row)
        except ValueError as failure:
            if is_many:
                failure.add_note(f"The {taken} rows before this one have been taken.")
            raise
        finally:
            telling.finish()
            self._refresh_ready()
