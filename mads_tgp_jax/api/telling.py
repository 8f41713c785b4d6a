"""What `Optimizer.tell` makes of a result: the answer to a pending point, a repeat, or news."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import fields_of, is_table
from mads_tgp_jax.engine.corrections import count_of_values, filled_in
from mads_tgp_jax.engine.opening import review, revise
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.io.tables import Experiment, experiments_beside, experiments_in, outcome_of
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import CONTROL, Outcome, Record
from mads_tgp_jax.problem.nearby import Nearby
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.rounding import PRINTING

_ROUGH = 1e-2  # of a variable's size: the error of rough rounding


class _InTheRows:
    def __repr__(self) -> str:
        return "<in x>"


IN_THE_ROWS: Any = _InTheRows()  # The default of `f`, since None means a failure.


def are_points(x: Any) -> bool:
    """Whether it is several points, and not one."""
    return is_table(x) or (fields_of(x) is None and np.ndim(x) == 2)


def results_in(problem: Problem, x: Any, f: Any, c: Any, is_many: bool) -> list[Experiment]:
    """The arguments of `tell`, in all of their forms."""
    if c is not None:
        if problem.goal.is_named:
            raise TypeError(f"with named outputs, tell takes a dict of {problem.outputs}, and no c")
        # A lone number beside one objective must not pass for the second of two.
        f = f, c if problem.goal.n_objectives == 1 else np.ravel(c)
    if f is IN_THE_ROWS:
        if not is_many and fields_of(x) is None:
            raise TypeError("tell needs f, the point's result")
        return experiments_in(x, problem)
    if is_many:
        return experiments_beside(x, f, problem, "x", may_be_out=True)
    point, outcome = problem.variables.point("x", x), outcome_of(f, problem, may_be_out=False)
    return [Experiment(1, point, outcome and problem.judge(point, outcome))]


class Telling:
    """One call on a study, whose rows are matched with its points. Call `finish` at its end."""

    def __init__(
        self, study: Study, out: list[Record], resumed: int, is_table: bool = False
    ) -> None:
        """`out` has the points that the user holds. Ids under `resumed` are of a past process."""
        self._study, self._variables, self._is_table = study, study.problem.variables, is_table
        self._out, self._resumed = Nearby(self._variables, out), resumed
        self._counts = len(study.ledger.known), len(study.ledger.true)  # before this call
        self._corrected: dict[int, Record] = {}
        self._repeated: set[int] = set()  # Each earlier result stands for one row of a table.
        self._added: list[Record] = []

    def tell(self, x: Point, outcome: Outcome, asked: Any, comes_again: bool) -> None:
        """`asked` is the pending point that it answers, as the user gave it, or None.

        If a later row of the table has the same point, it is that row which answers a control.
        """
        study = self._study
        original = None if asked is None else self._answered(asked, x)
        record = self._pending_near(x, PRINTING)
        if record is not None and record.step == CONTROL and comes_again:
            record = original = None
        if record is None and original is not None:
            if not study.problem.noisy and self._earlier(x):
                _warn(
                    "x has been run before, and both results are kept: give a granularity, so "
                    "that no point is asked for that rounds to an old one"
                )
            record = self._new(x, partial(study.record_in_place_of, original))
        elif record is None and not self._is_news(x, outcome):
            return
        record = record or self._new(x, study.record_for)
        given_up = [original] if original is not None and original.id != record.id else []
        remarks = {"cancelled": [old.id for old in given_up]} if given_up else {}
        record, failure = study.receive(record, outcome, **remarks)
        study.cancel(given_up, is_journaled=True)
        study.absorb(record)
        self._added.append(record)
        if failure:
            raise failure

    def correct(self, x: Point, outcome: Outcome) -> None:
        """The outputs that it gives replace those of the latest result at `x`."""
        (record, *controls), problem = self.results_at(x), self._study.problem
        new = outcome if outcome.failed else filled_in(problem, record, outcome, replaces=True)
        if new is not None:
            self._corrected |= {old.id: replace(old, outcome=new) for old in [record, *controls]}

    def finish(self) -> None:
        """Corrections restart the searches, so those of one call are made together."""
        if self._corrected:
            revise(self._study, corrected=list(self._corrected.values()))
        review(self._study)

    def pending_at(self, what: str, x: Any) -> Record:
        """The pending record of a point as the user gave it."""
        point = self._variables.point(what, x, self._is_table or isinstance(x, dict))
        if (record := self._pending_near(point, PRINTING)) is None:
            raise ValueError(f"{what} = {x} is not a pending point: those are in `pending`")
        return record

    def results_at(self, x: Point) -> list[Record]:
        """The latest result at `x`, and then its controls."""
        if not (found := self._earlier(x) or self._index.near(x)):
            raise ValueError(f"x = {self._variables.stated(x)} has no result")
        found = [record for record in found if (record.x == found[0].x).all()]
        own = [i for i, record in enumerate(found) if record.step != CONTROL]
        return found[max(own, default=0) :]

    @cached_property
    def _index(self) -> Nearby:
        ledger, (known, true) = self._study.ledger, self._counts
        return Nearby(self._variables, ledger.known[:known] + ledger.true[:true])

    def _earlier(self, x: Point) -> list[Record]:
        """The results at `x`, or at a point that prints as `x`, with this call's changes."""
        while self._added:
            self._repeated.add((record := self._added.pop(0)).id)
            self._index.add(record)
        return [self._corrected.get(record.id, record) for record in self._index.printed_as(x)]

    def _new(self, x: Point, record_at: Callable[[Point], Record]) -> Record:
        """A result that breaks one of the goal's limits is kept, even a limit on the variables."""
        problem = self._study.problem
        if problem.goal.known and problem.excludes(x):
            problem.portable.observed(x)  # Outside the bounds, it is more likely a slip.
            _warn("x breaks a limit on the variables: it is kept, but cannot be the answer")
            return replace(record_at(x), outside=True)
        return record_at(problem.observed(x))

    def _pending_near(self, x: Point, within: float) -> Record | None:
        return next((r for r in self._out.near(x, within) if r.id in self._study.pending), None)

    def _answered(self, asked: Any, x: Point) -> Record | None:
        """The pending point that was `asked`. None if `x` has answered it before."""
        try:
            return self.pending_at("asked", asked)
        except ValueError:
            if not self._earlier(x):
                raise
            return None

    def _is_news(self, x: Point, outcome: Outcome) -> bool:
        """Whether it is one more evaluation, and neither fills in nor repeats an earlier one."""
        problem, earlier = self._study.problem, self._earlier(x)
        # Under noise a pair is always one more observation, since it cannot come in parts.
        if earlier and not outcome.failed and (problem.goal.is_named or not problem.noisy):
            record = min(earlier, key=lambda old: count_of_values(old.outcome))
            if (new := filled_in(problem, record, outcome)) is not None:
                self._corrected[record.id] = replace(record, outcome=new)
                return False
        # A table of all the results still holds one that its control has corrected.
        controlled = {key(old.x) for old in earlier if old.step == CONTROL}
        void = [old for old in self._study.void if key(old.x) in controlled] if controlled else []
        alike = [old for old in void + earlier if old.outcome.agrees_with(outcome)]
        if self._is_table and (unused := [old for old in alike if old.id not in self._repeated]):
            self._repeated.add(unused[0].id)
            return False
        if earlier and not problem.noisy:
            raise ValueError(
                f"x = {self._variables.stated(earlier[0].x)} has been told already. To mend its "
                "result, call `correct` or `withdraw`. If results vary, give noisy=True"
            )
        if any(old.step != "told" and 0 <= old.id < self._resumed for old in alike):
            # A script that was killed may tell its file of results a second time.
            _warn(
                "x has been told already with these very outputs: it counts as one more observation"
            )
        if outcome.error and Nearby(self._variables, self._study.cancelled).near(x):
            _warn(
                "x was cancelled, or answered by another point, so this is a new evaluation: to "
                "fill in an earlier result, tell the point that was run"
            )
        if self._pending_near(x, _ROUGH):
            _warn(
                "x is near a pending point, but is taken as another, and the run still waits "
                "for that one: cancel it, or next time give it to tell as asked=..."
            )
        return True


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=6)
