"""`Optimizer`: ask and tell, for those who run the evaluations themselves."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.frames import fields_of, is_table, rows_of
from mads_tgp_jax.api.minimize import BoundsLike, options_from
from mads_tgp_jax.api.options import CALLING
from mads_tgp_jax.api.result import result_of
from mads_tgp_jax.engine.corrections import count_of_values, filled_in
from mads_tgp_jax.engine.opening import correct, open_study
from mads_tgp_jax.io.tables import Experiment, experiments_beside, experiments_in, outcome_of
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.rounding import PRINTING, sizes_at

_ROUGH = 1e-2  # of a variable's size: the error of rough rounding


class _InTheRows:
    def __repr__(self) -> str:
        return "<in x>"


IN_THE_ROWS: Any = _InTheRows()  # The default of `f`, since None means a failure.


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
        self._problem, self._variables = self._study.problem, self._study.problem.variables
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
        the budget. Telling a point again corrects a failure, or fills in what was missing.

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
        is_many = is_table(x) if f is IN_THE_ROWS else _are_points(x) and c is None
        results = self._results(x, f, c, is_many)
        answered = (
            [None] * len(results) if asked is None else rows_of(asked) if is_many else [asked]
        )
        if len(answered) != len(results):
            raise ValueError(f"asked has {len(answered)} points, for {len(results)} results")
        ledger = self._study.ledger
        if self._problem.goal.is_named:
            ledger.absent_outputs().check_new([outcome for *_, outcome in results if outcome])
        # A table may hold rows that were told before. Each such result stands for one row.
        told = ledger.known + ledger.true if is_many else None
        for (row, point, outcome), original in zip(results, answered, strict=True):
            if outcome is None:
                continue
            outcome = outcome if error is None else replace(outcome, error=str(error))
            try:
                self._tell_one(point, outcome, original, told)
            except ValueError as failure:
                if is_many:
                    failure.add_note(f"The {row - 1} rows before this one have been taken.")
                raise

    def cancel(self, x: Any) -> None:
        """Give up a pending point, or a list or a frame of them. It costs nothing of the budget.

        Examples:
            >>> optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
            >>> optimizer.cancel(optimizer.ask(2))
            >>> len(optimizer.pending)
            0
        """
        records = [self._pending_at("x", row) for row in (rows_of(x) if _are_points(x) else [x])]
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
        return result_of(self._study)

    def close(self) -> None:
        """Release the journal. The next `Optimizer` on it will wait for the pending points."""
        self._study.close(sorted(self._handed_out & self._study.pending.keys()))

    def _out(self) -> list[Record]:
        return [record for record in self._study.pending.values() if record not in self._ready]

    def _stated(self, records: Sequence[Record]) -> Any:
        stated = [self._variables.stated(record.x) for record in records]
        return stated if self._variables.is_named else self._points(records)

    def _points(self, records: Sequence[Record]) -> Points:
        return np.reshape([record.x for record in records], (len(records), len(self._variables)))

    def _results(self, x: Any, f: Any, c: Any, is_many: bool) -> list[Experiment]:
        """The arguments of `tell`, in all of their forms."""
        problem = self._problem
        if c is not None:
            if problem.goal.is_named:
                raise TypeError(
                    f"with named outputs, tell takes a dict of {problem.outputs}, and no c"
                )
            # A lone number beside one objective must not pass for the second of two.
            f = f, c if problem.goal.n_objectives == 1 else np.ravel(c)
        if f is IN_THE_ROWS:
            if not is_many and fields_of(x) is None:
                raise TypeError("tell needs f, the point's result")
            return experiments_in(x, problem)
        if is_many:
            return experiments_beside(x, f, problem, "x", may_be_out=True)
        point, outcome = self._variables.point("x", x), outcome_of(f, problem, may_be_out=False)
        return [Experiment(1, point, outcome and problem.judge(point, outcome))]

    def _tell_one(
        self, point: Point, outcome: Outcome, asked: Any, told: list[Record] | None
    ) -> None:
        """A row that repeats one of `told` is passed over, and takes it out of that list."""
        study = self._study
        if outcome.warning:
            warnings.warn(outcome.warning, UserWarning, stacklevel=3)
        if misfit := study.ledger.misfit(outcome):
            raise ValueError(misfit)
        earlier = study.ledger.known + study.ledger.true
        original = (
            None if asked is None else self._answered(asked, point, earlier, told is not None)
        )
        record = self._nearest(point, self._out(), PRINTING)
        if record is None:
            if original is None and self._corrects(point, outcome, earlier):
                return
            alike = [old for old in told or () if _same_outputs(old.outcome, outcome)]
            if told and original is None and (repeated := self._nearest(point, alike, PRINTING)):
                told.remove(repeated)
                return
            record = self._record_beside_the_pending(point, outcome, original)
        given_up = [original] if original is not None and original.id != record.id else []
        remarks = {"cancelled": [old.id for old in given_up]} if given_up else {}
        self._ready = [other for other in self._ready if other.id != record.id]
        record, failure = study.receive(record, outcome, **remarks)
        study.cancel(given_up, is_journaled=True)
        study.absorb(record)
        if failure:
            raise failure

    def _answered(
        self, asked: Any, point: Point, earlier: list[Record], is_row: bool
    ) -> Record | None:
        """The pending point that was `asked`. None if `point` has answered it before."""
        try:
            return self._pending_at("asked", asked, is_row)
        except ValueError:
            if self._nearest(point, earlier, PRINTING) is None:
                raise
            return None

    def _record_beside_the_pending(
        self, point: Point, outcome: Outcome, original: Record | None
    ) -> Record:
        study = self._study
        if original is not None:
            point = self._problem.observed(point)
            if key(point) in study.ledger.told and not self._problem.noisy:
                message = (
                    "x has been run before, and both results are kept: give a granularity, so "
                    "that no point is asked for that rounds to an old one"
                )
                warnings.warn(message, UserWarning, stacklevel=4)
            return study.record_in_place_of(original, point)
        self._check_repeat(point, outcome)
        if outcome.error and self._nearest(point, study.cancelled, PRINTING):
            message = (
                "x was cancelled, or answered by another point, so this is a new evaluation: to "
                "fill in an earlier result, tell the point that was run"
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        if self._nearest(point, self._out(), _ROUGH):
            message = (
                "x is near a pending point, but is taken as another, and the run still waits "
                "for that one: cancel it, or next time give it to tell as asked=..."
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        return study.record_for(self._problem.observed(point))

    def _corrects(self, point: Point, outcome: Outcome, earlier: list[Record]) -> bool:
        """If an earlier result at `point` lacks what `outcome` has, it is corrected."""
        if self._problem.noisy and not self._problem.goal.is_named:
            return False  # Each tell is one more observation.
        # The nearest of all, as a good point may lie next to a failure. The worse wins a tie.
        earlier = sorted(earlier, key=lambda old: count_of_values(old.outcome))
        if outcome.failed or (record := self._nearest(point, earlier, PRINTING)) is None:
            return False
        if (corrected := filled_in(self._problem, record, outcome)) is None:
            return False
        correct(self._study, record, corrected)
        self._ready = [self._study.pending[ready.id] for ready in self._ready]
        return True

    def _pending_at(self, what: str, x: Any, is_row: bool = False) -> Record:
        """It may have been through a text file."""
        point = self._variables.point(what, x, is_row or isinstance(x, dict))
        if (record := self._nearest(point, self._out(), PRINTING)) is None:
            raise ValueError(f"{what} = {x} is not a pending point: those are in `pending`")
        return record

    def _nearest(self, point: Point, records: Sequence[Record], within: float) -> Record | None:
        """The nearest record, if it is `within` that share of each variable's size."""
        others = self._points(records)
        gaps = (
            np.abs(others - point) / sizes_at(others, self._variables.box, self._variables)
        ).max(axis=1)
        return records[int(gaps.argmin())] if gaps.min(initial=np.inf) <= within else None

    def _check_repeat(self, point: Point, outcome: Outcome) -> None:
        """A script that was killed may tell its file of results a second time."""
        is_noisy, records = self._problem.noisy, self._study.records
        # Under noise an equal reading is one more observation, unless a process before had it.
        records = records[: self._resumed] if is_noisy else records
        asked = (record for record in records if record.step != "told")
        alike = [record for record in asked if _same_outputs(record.outcome, outcome)]
        if (repeated := self._nearest(point, alike, PRINTING)) is None:
            return
        told = f"x = {self._variables.stated(repeated.x)} has been told already"
        if not is_noisy:
            raise ValueError(told)
        message = f"{told} with these very outputs: it counts as one more observation"
        warnings.warn(message, UserWarning, stacklevel=5)


def _are_points(x: Any) -> bool:
    """Whether it is several points, and not one."""
    return is_table(x) or (fields_of(x) is None and np.ndim(x) == 2)


def _same_outputs(a: Outcome, b: Outcome) -> bool:
    return (np.array_equal(a.f, b.f, equal_nan=True) or (a.failed and b.failed)) and np.array_equal(
        a.c, b.c, equal_nan=True
    )
