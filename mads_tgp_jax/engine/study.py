"""The ask/tell core, which every way of running goes through."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.function import UnreadableError
from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.assembly import new_mads, new_method, problem_of
from mads_tgp_jax.engine.cheap import UNLIKE_FUN
from mads_tgp_jax.engine.checkpoint import Checkpoints, UnusableError
from mads_tgp_jax.engine.corrections import filled_in_by_known
from mads_tgp_jax.engine.history import Log
from mads_tgp_jax.engine.ledger import OUTAGE, Ledger
from mads_tgp_jax.engine.noise import LOOKS_NOISY, Estimator, looks_noisy
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.past import (
    catch_up,
    changes_of_known,
    check_points,
    design_so_far,
    known_records,
)
from mads_tgp_jax.engine.result import Context, Status, make_result
from mads_tgp_jax.engine.unbounded import FLOOR, runs_away
from mads_tgp_jax.io.journal import Journal
from mads_tgp_jax.io.journal_format import Contents, judged
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Answer, Evaluation, Outcome, Record

_NOISE_PERIOD = 5  # the fewest evaluations between two looks for noise
_CALLS_PER_COUNTED = 20  # Ends a run whose program says of every call that it does not count.
_ROUNDING = 1e-9  # of a sum of costs


class Study:
    """One run: it keeps the pending points, the journal and the ledger around `Mads`.

    Points pass through a `SearchSpace` here, so MADS and the models see only its coordinates.
    """

    def __init__(
        self,
        options: Options,
        identity: dict[str, Any] | None = None,
        past: Contents | None = None,
        deck: dict[str, str] | None = None,
    ) -> None:
        """`identity` is what a journal must agree with, beside the variables.

        `past` takes the place of a journal, for a run whose record is kept elsewhere. `deck` is
        the simulator's fingerprint, if it has one.
        """
        self.options, self._began = options, time.monotonic()
        self._space = options.space
        self.status = Status.RUNNING
        self.pending: dict[int, Record] = {}  # by id
        # The pending ids of an `Optimizer` that was never closed. Nobody may be working on them.
        self.abandoned: set[int] = set()
        self._unsent: list[Record] = []  # proposed by an earlier process, and to be asked first
        self.cancelled: list[Record] = []
        self._next_id = 0
        self._journal: Journal | None = None
        self._cheap_cost = options.cheap_cost or 0.0
        self._watches_noise, self._has_news = not options.noisy, False
        self.ledger = Ledger(options, self._cheap_cost)
        for _, outcome in options.known:
            if misfit := self.ledger.misfit(outcome):
                raise ValueError(f"among the known points, {misfit}")
        self._new_mads()  # A bad model is refused before the journal is touched.
        try:
            if options.journal is not None:
                past = self._open_journal(options.journal, identity or {}, deck)
            past = past or Contents()
            corrected = filled_in_by_known(options, past)
            self._start(replace(past, records=[corrected.get(r.id, r) for r in past.records]))
            if self._journal is not None:
                self._journal.add_goal()
                for record in corrected.values():
                    self._journal.add_result(record, corrects=True)
                self._journal.add_known(*changes_of_known(options, self.ledger.known, past))
        except BaseException:
            self.close()
            raise

    @property
    def records(self) -> list[Record]:
        return self.ledger.records

    @property
    def best(self) -> Record | None:
        return self.ledger.leaders.best

    def ask(self) -> Record | None:
        """None if the run is over, or cannot go on until a pending point is told."""
        reason = self._reason_to_stop(self._cost_out)
        record = None if reason else self._unsent.pop(0) if self._unsent else self._propose()
        if record is None and self.can_ask_again:
            record = self.pending[min(self.abandoned)]
            self.abandoned.remove(record.id)
        if record is not None:
            self.status, self.pending[record.id] = Status.RUNNING, record
            return record
        self.status = Status.RUNNING if self.awaited else reason or Status.CONVERGED
        if (
            self._journal
            and self.status is Status.CONVERGED
            and self.ledger.failed_in_a_row < OUTAGE
        ):
            self._journal.mark_converged(self._space.frame(self._mads.state.mesh.frame))
        return None

    @property
    def awaited(self) -> int:
        """How many points somebody is known to be evaluating."""
        return len(self.pending) - len(self.abandoned)

    @property
    def can_ask_again(self) -> bool:
        """Whether `ask` will give an abandoned point once more, when it has no new one."""
        return bool(self.abandoned) and not self._reason_to_stop(self.awaited)

    @property
    def _cost_out(self) -> float:
        return sum(map(self.ledger.cost_of, self.pending.values()))

    def take_over(self) -> None:
        """Ask first for the points that an earlier process left out, rather than wait for them."""
        self._unsent = [*self.pending.values(), *self._unsent]
        self.pending, self.abandoned = {}, set()
        for record in self._unsent:
            self._mads.state.cache.reserve(self._space.inward(record.x))

    def checkpoint(self) -> None:
        """Call it after asking for points. The journal's next line may then hold the state."""
        if self._journal is None:
            return
        is_last = self._reason_to_stop(self._cost_out) is not None
        if self._checkpoints.is_due() or is_last:
            pending = [*self.pending.values(), *self._unsent]
            if made := self._checkpoints.make(self._mads, pending):
                self._journal.attach(made)

    def hand_out(self, records: Sequence[Record]) -> None:
        """Journal points that leave this process, so that another can take their results."""
        if self._journal is not None:
            self.checkpoint()
            self._journal.add_asked(records)

    def record_for(self, x: Point) -> Record:
        """The pending record of `x`, or a new one if `x` was never asked for."""
        for record in [*self.pending.values(), *self._unsent]:
            if key(record.x) == key(x):
                return record
        if key(x) in self.ledger.told and not self.options.noisy:
            raise ValueError(
                f"x = {self.options.naming.stated(x)} has been told already. If results vary, give "
                "noisy=True; to mend a wrong value, edit its line in the journal"
            )
        return self._new_record(x, "told", self._mads.frame_for(self._space.inward(x)), 0)

    def record_in_place_of(self, asked: Record, x: Point) -> Record:
        """For a result at `x`, which was run when `asked` should have been. It may be a repeat."""
        frame = self._mads.frame_for(self._space.inward(x))
        return self._new_record(x, asked.step, frame, asked.iteration)

    def cancel(self, records: Sequence[Record], is_journaled: bool = False) -> None:
        """Stop waiting for these pending points. They cost nothing, and are not asked again."""
        if self._journal is not None and not is_journaled:
            self._journal.add_cancelled([record.id for record in records])
        for record in records:
            self.cancelled.append(self.pending.pop(record.id))
            self.abandoned.discard(record.id)
            self._mads.state.cache.give_up(self._space.inward(record.x))

    def correct(self, record: Record, outcome: Outcome) -> None:
        """Replace a result. The searches have acted on the old one, so they start afresh."""
        record = replace(record, outcome=outcome, source=None)  # Its file no longer has the say.
        if self._journal is not None and record.id < 0:
            self._journal.add_known([record])
        elif self._journal is not None:
            self._journal.add_result(record, corrects=True)
        records, known = (
            [record if own.id == record.id else own for own in each]
            for each in (self.records, self.ledger.known)
        )
        past = Contents(outputs=self.options.outputs, records=records, known=known)
        past.out, past.cancelled = list(self.pending.values()), self.cancelled
        past.handed_over = self.pending.keys() - self.abandoned
        self.options, self._has_news = replace(self.options, known=()), True
        self._new_mads()
        self._start(past)

    def receive(
        self, record: Record, outcome: Outcome, **remarks: Any
    ) -> tuple[Record, Exception | None]:
        """The first half of a tell: check the result and journal it. Give the record to `absorb`.

        Another thread may call it during `ask`, but only one at a time. It returns any error,
        since the result must be kept either way. One that does not fit the problem is kept as
        failed, but not in the journal. `remarks` are those of `Journal.add_result`.
        """
        error: Exception | None = None
        if record.cheap:
            outcome = self._usable_or_failed(outcome)
        elif isinstance(outcome.exception, UnreadableError):
            error = outcome.exception
        elif misfit := self.ledger.misfit(outcome):
            error = ValueError(f"{misfit}, at x = {self.options.naming.stated(record.x)}")
            outcome = Outcome(error=f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})")
        # An exception's traceback would keep the simulator's arrays alive.
        record = replace(record, outcome=replace(outcome, exception=None))
        if self._journal is not None and error is None:
            try:
                self._journal.add_result(record, **remarks)
            except (OSError, ValueError) as failure:
                error = failure
        return record, error

    def absorb(self, record: Record) -> None:
        """The second half of a tell: give the result to the history and to MADS."""
        self.pending.pop(record.id, None)
        self.abandoned.discard(record.id)
        self._has_news = True
        self._unsent = [other for other in self._unsent if other.id != record.id]
        self._tell(record, self._keep(record))
        if record.cheap:
            return
        if self.best and self.ledger.failed_in_a_row == OUTAGE:
            warnings.warn(self.ledger.outage(), UserWarning, stacklevel=3)
        count = len(self.ledger.true)
        is_due = self._watches_noise and count % max(_NOISE_PERIOD, count // 100) == 0
        if is_due and looks_noisy(self._mads.state):
            self._watches_noise = False
            warnings.warn(LOOKS_NOISY, UserWarning, stacklevel=3)

    def answer(self) -> Answer:
        return self._estimator.answer(
            self._mads.state, self.ledger.known + self.records, self.ledger.leaders
        )

    def update_status(self) -> None:
        """Notice a reason to stop, without asking for a point."""
        if not self.awaited:
            self.status = self._reason_to_stop(0) or self.status

    def result(self) -> OptimizeResult:
        history, iterations = self.ledger.log.history(), self._mads.state.iteration
        status, frame = self.status, self._space.frame(self._mads.state.mesh.first_frame)
        ended = status in (Status.CONVERGED, Status.BUDGET_SPENT, Status.TIME_SPENT, Status.STALLED)
        if ended and self.best and runs_away(self.best, self.ledger.true, self.options, frame):
            status = Status.UNBOUNDED
        answer = self.answer()
        result = make_result(
            history, answer, status, iterations, self.ledger.outage(), self.options.noisy
        )
        result.note_convergence(self._mads.has_converged and not self.options.noisy)
        if (outputs := self.options.outputs).objectives > 1:
            # A known point may be on it, though it is not in the history.
            log = Log(len(frame), self.options.naming, outputs, answer.front).history()
            places = {record.id: row for row, record in enumerate(self.records)}
            rows = np.array([places.get(record.id, -1) for record in answer.front])
            result["front"] = (replace(log, rows=rows) if len(log) else history).front
        if self._cheap_cost:
            result["cost"] = float(self.ledger.spent)
        context = Context(
            problem_of(self.options), self.ledger.known + self.records, answer, self.options.noisy
        )
        return result.with_context(context, self.options.surrogate, self._space.free)

    def close(self, handed_over: Sequence[int] = ()) -> None:
        """`handed_over` has the ids of points whose results a later process is to wait for."""
        if self._journal is None:
            return
        try:
            if self.options.noisy and self._has_news:
                self._has_news, answer = False, self.answer()
                if answer.record is not None and np.isfinite(answer.deviation).all():
                    self._journal.add_estimate(answer)
        finally:
            self._journal.close(handed_over)

    def _usable_or_failed(self, cheap: Outcome) -> Outcome:
        """The run can do without the cheap simulator, so nothing that it returns ends the run."""
        is_unreadable = isinstance(cheap.exception, UnreadableError)
        if (fault := cheap.error if is_unreadable else self.ledger.misfit(cheap)) is None:
            return cheap
        return Outcome(error=f"{UNLIKE_FUN}: {fault}", seconds=cheap.seconds)

    def _propose(self) -> Record | None:
        state, options = self._mads.state, self.options
        # A run that is all design fits no model, and one that is resumed finds out at its next fit.
        outlasts_design = options.max_evals > len(options.starts) + options.n_initial
        if self._rehearse is not None and outlasts_design and not (self.records or self.pending):
            self._rehearse(state.mesh.bounds)
        state.budget_left = options.max_evals - self.ledger.spent - self._cost_out
        if (trial := self._mads.ask()) is None:
            return None
        x = self._space.outward(trial.x)
        iteration = 0 if trial.step in ("x0", "design") else state.iteration + 1
        record = self._new_record(x, trial.step, state.mesh.frame, iteration)
        return replace(record, cheap=trial.cheap)

    def _start(self, journaled: Contents) -> None:
        """Take in the journal and the known points. Nothing is proposed or fitted again."""
        options, space = self.options, self._space
        check_points(options, journaled)
        known = known_records(options, journaled, space.frame(self._mads.state.mesh.frame))
        self.ledger, self._checkpoints = Ledger(options, self._cheap_cost), Checkpoints(options)
        past, is_goal_new = [], journaled.outputs.goal != options.outputs.goal
        for record in known + journaled.records:
            if misfit := self.ledger.misfit(record.outcome):
                raise ValueError(f"the journal is of another problem: in it, {misfit}")
            past.append((record, self._keep(record)))
            if is_goal_new or len(self.records) <= journaled.goal_since:
                self.ledger.patience.idle = 0  # It starts anew with each goal.
        if outage := self.ledger.outage():
            warnings.warn(outage, UserWarning, stacklevel=4)
        true = [(record, evaluation) for record, evaluation in past if not record.cheap]
        try:
            had, proposed = self._checkpoints.restore(journaled.checkpoint, self._mads, true)
        except UnusableError:
            self._new_mads()
            had, proposed = set(), []
        for record, evaluation in past:
            if record.id not in had:
                self._tell(record, evaluation)
        foreseen = had | {r.id for r in proposed} | {r.id for r in self.records if r.cheap}
        catch_up(self._mads, options, journaled, foreseen)
        self._reserve(journaled, proposed)
        asked = [*self.records, *self.pending.values(), *self._unsent, *self.cancelled]
        self._next_id = max((record.id + 1 for record in asked + journaled.out), default=0)
        starts = space.inward(options.starts) if space.free.any() else np.empty((1, 0))
        n_initial, designed = design_so_far(options, asked, len(self.ledger.known))
        self._mads.start(starts, n_initial, space.inward(designed))

    def _new_mads(self) -> None:
        method, has_variables = new_method(self.options), self._space.free.any()
        self._mads = new_mads(self.options, method)
        estimate = method.estimate if has_variables else None
        self._estimator = Estimator(estimate, self.options.outputs.goal)
        self._rehearse = method.self_test if has_variables else None

    def _open_journal(
        self, path: str, identity: dict[str, Any], deck: dict[str, str] | None
    ) -> Contents:
        options = self.options
        self._journal = Journal(path, problem_of(options) | identity, options.outputs)
        self._journal.note_limits(options.max_evals, options.target, options.cheap_cost)
        journaled = judged(self._journal.contents, options.outputs)
        self._cheap_cost = options.cheap_cost or journaled.cheap_cost
        absent = AbsentOutputs(options.outputs, options.naming)
        absent.see(own.outcome for own in journaled.records + journaled.known).check_journaled()
        if deck is not None:
            self._journal.note_deck(deck)
        return journaled

    def _reserve(self, journaled: Contents, proposed: list[Record]) -> None:
        """Take on the points without a result: those handed out, and those only `proposed`."""
        # Under noise, a point that is out may be a replicate.
        told = set() if self.options.noisy else self.ledger.told
        self.pending = {r.id: r for r in journaled.out if key(r.x) not in told}
        self.abandoned = self.pending.keys() - journaled.handed_over
        points = told | {key(record.x) for record in journaled.out}
        ids = {record.id for record in journaled.records + journaled.out + journaled.cancelled}
        proposed = [r for r in proposed if self.options.domain.contains(r.x) and not r.cheap]
        self._unsent = [r for r in proposed if key(r.x) not in points and r.id not in ids]
        cache = self._mads.state.cache
        self.cancelled = list(journaled.cancelled)
        for record in self.cancelled:
            cache.reserve(u := self._space.inward(record.x))
            cache.give_up(u)
        for record in [*self.pending.values(), *self._unsent]:
            cache.reserve(u := self._space.inward(record.x))
            if record.id in self.abandoned:
                cache.give_up(u)

    def _new_record(self, x: Point, step: str, frame: Point, iteration: int) -> Record:
        self._next_id += 1
        return Record(self._next_id - 1, x, step, self._space.frame(frame), iteration)

    def _keep(self, record: Record) -> Evaluation:
        if not record.cheap:
            self._checkpoints.count(record)
        return self.ledger.add(record)

    def _tell(self, record: Record, evaluation: Evaluation) -> None:
        if record.cheap:
            self._mads.state.cheap.add(evaluation)
        else:
            self._mads.tell(evaluation, self._space.searched(record.frame))

    def _reason_to_stop(self, out: float) -> Status | None:
        """`out` is the cost of the points under evaluation, which counts against the budget."""
        options, best = self.options, self.best and self.best.outcome
        if best and np.max(best.f) <= options.target and options.outputs.feasible(best.c):
            record, deviation, _, is_sure, _ = self.answer()  # A lucky value reaches no target.
            if not options.noisy or (
                record and is_sure and np.max(record.outcome.f + deviation) <= options.target
            ):
                return Status.TARGET_REACHED
        if best and np.min(best.f) <= FLOOR and options.outputs.feasible(best.c):
            return Status.UNBOUNDED
        spent = max(self.ledger.spent, len(self.ledger.true) // _CALLS_PER_COUNTED)
        if spent + out + 1 > options.max_evals + _ROUNDING:  # There is no room for a true call.
            return Status.BUDGET_SPENT
        if self.ledger.patience.idle >= options.patience:
            return Status.STALLED
        if time.monotonic() - self._began >= options.max_time:
            return Status.TIME_SPENT
        return None
