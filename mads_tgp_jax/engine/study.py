"""The ask/tell core, which every way of running goes through. `opening.py` builds one."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.engine.assembly import new_mads, new_method
from mads_tgp_jax.engine.cheap import UNLIKE_FUN
from mads_tgp_jax.engine.checkpoint import Checkpoints
from mads_tgp_jax.engine.corrections import padded
from mads_tgp_jax.engine.incumbents import Incumbents
from mads_tgp_jax.engine.ledger import OUTAGE, Ledger
from mads_tgp_jax.engine.noise import LOOKS_NOISY, Estimator, looks_noisy
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.unbounded import FLOOR
from mads_tgp_jax.io.journal import Journal
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import CONTROL, Answer, Evaluation, Outcome, Record
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.returned import UnreadableError

_NOISE_PERIOD = 5  # the fewest evaluations between two looks for noise
_CALLS_PER_COUNTED = 20  # Ends a run whose program says of every call that it does not count.
_ROUNDING = 1e-9  # of a sum of costs


class Status(IntEnum):
    """Why a run ended: `result.status`."""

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
    UNBOUNDED = 9
    STALLED = 10
    NOISY = 11


class Study:
    """One run: it keeps the pending points, the journal and the ledger around `Mads`.

    Points pass through a `SearchSpace` here, so MADS and the models see only its coordinates.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.status, self._began = Status.RUNNING, time.monotonic()
        self.pending: dict[int, Record] = {}  # by id
        # The pending ids of an `Optimizer` that was never closed. Nobody may be working on them.
        self.abandoned: set[int] = set()
        self.unsent: list[Record] = []  # proposed by an earlier process, and to be asked first
        self.cancelled: list[Record] = []
        self.next_id = 0
        self.journal: Journal | None = None
        self.has_news = False  # whether a result has come or changed in this process
        # A scheduler can do better, by a control. Rows of a table are rough, which is no noise.
        self.watches_noise = not (self.problem.noisy or options.space.bounds.rows)
        self.has_told_of_noise = self.problem.noisy
        self.void: list[Record] = []  # results that no longer count
        self.suspects: list[Record] = []  # results that may be garbage, and are due a control
        self.ledger, self.checkpoints = Ledger(options, 0.0), Checkpoints(options)
        self.restart_search()

    def restart_search(self) -> None:
        """Make a new MADS, with new searches, which has been told nothing."""
        self._space = self.options.space
        method, has_variables = new_method(self.options), self._space.free.any()
        self.mads = new_mads(self.options, method)
        self._estimator = Estimator(method.estimate if has_variables else None, self.problem.goal)
        self._self_test = method.self_test if has_variables else None
        self.held: dict[int, tuple[Record, Evaluation]] = {}  # by id: suspects that MADS awaits

    @property
    def problem(self) -> Problem:
        return self.options.problem

    @property
    def records(self) -> list[Record]:
        return self.ledger.records

    @property
    def best(self) -> Record | None:
        return self.incumbents.best

    @property
    def withheld(self) -> list[Record]:
        """The results that are too far out to be an answer until a control confirms them."""
        far_out = self.ledger.outliers.far_out() if self.suspects else []
        return [record for record in far_out if record in self.suspects]

    @property
    def incumbents(self) -> Incumbents:
        """The ledger's, without the `withheld` results."""
        if not (withheld := self.withheld):
            return self.ledger.incumbents
        records = [r for r in self.ledger.known + self.ledger.true if r not in withheld]
        return Incumbents.among(records, self.problem.goal)

    def ask(self) -> Record | None:
        """None if the run is over, or cannot go on until a pending point is told."""
        reason = self._reason_to_stop(self._cost_out)
        if reason in (None, Status.STALLED) and (suspect := self._unattended_suspect()):
            self.status = Status.RUNNING
            return self.ask_again(suspect)
        record = None if reason else self.unsent.pop(0) if self.unsent else self._propose()
        if record is None and self.can_ask_again:
            record = self.pending[min(self.abandoned)]
            self.abandoned.remove(record.id)
        if record is not None:
            self.status, self.pending[record.id] = Status.RUNNING, record
            return record
        self.status = Status.RUNNING if self.awaited else reason or Status.CONVERGED
        if (
            self.journal
            and self.status is Status.CONVERGED
            and self.ledger.failed_in_a_row < OUTAGE
        ):
            self.journal.mark_converged(self._space.frame(self.mads.state.mesh.frame))
        return None

    def ask_again(self, record: Record) -> Record | None:
        """A control at the record's point, if the budget and the time allow."""
        if self._is_spent(self._cost_out) or self.status is Status.TIME_SPENT:
            return None
        control = self._new_record(record.x, CONTROL, self.mads.state.mesh.frame, 0)
        self.pending[control.id] = control
        return control

    @property
    def is_about_to_end(self) -> bool:
        """Whether the budget holds just one more true call, or the search has ended."""
        return self._is_spent(self._cost_out + 1) or self.status is not Status.RUNNING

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
        self.unsent = [r for r in [*self.pending.values(), *self.unsent] if not r.outside]
        self.pending, self.abandoned = {}, set()
        for record in (record for record in self.unsent if record.step != CONTROL):
            self.mads.state.cache.reserve(self._space.inward(record.x))

    def checkpoint(self) -> None:
        """Call it after asking for points. The journal's next line may then hold the state."""
        if self.journal is None or self.held:  # A checkpoint's MADS must know the whole ledger.
            return
        is_last = self._reason_to_stop(self._cost_out) is not None
        if self.checkpoints.is_due() or is_last:
            pending = [r for r in [*self.pending.values(), *self.unsent] if r.step != CONTROL]
            if made := self.checkpoints.make(self.mads, pending):
                self.journal.attach(made)

    def hand_out(self, records: Sequence[Record]) -> None:
        """Journal points that leave this process, so that another can take their results."""
        if self.journal is not None:
            self.checkpoint()
            self.journal.add_asked(records)

    def record_for(self, x: Point) -> Record:
        """The record for a result at `x`, which the user did not know to be pending."""
        if self.mads.state.cache.is_pending(self._space.inward(x)):  # but not handed out
            for record in [*self.pending.values(), *self.unsent]:
                if key(record.x) == key(x):
                    return record
        return self._new_record(x, "told", self.mads.frame_for(self._space.inward(x)), 0)

    def record_in_place_of(self, asked: Record, x: Point) -> Record:
        """For a result at `x`, which was run when `asked` should have been. It may be a repeat."""
        frame = self.mads.frame_for(self._space.inward(x))
        step = "told" if asked.step == CONTROL else asked.step
        return self._new_record(x, step, frame, asked.iteration)

    def cancel(self, records: Sequence[Record], is_journaled: bool = False) -> None:
        """Stop waiting for these pending points. They cost nothing, and are not asked again."""
        if self.journal is not None and not is_journaled:
            self.journal.add_cancelled([record.id for record in records])
        for record in records:
            self.cancelled.append(self.pending.pop(record.id))
            self.abandoned.discard(record.id)
            self.mads.state.cache.give_up(self._space.inward(record.x))
        if self.suspects:
            self.find_suspects()

    def receive(
        self, record: Record, outcome: Outcome, **remarks: Any
    ) -> tuple[Record, Exception | None]:
        """The first half of a tell: judge the result, and journal it. `absorb` is the second.

        Another thread may call it during `ask`, but only one at a time. It returns any error,
        since the result must be kept either way. One that does not fit the problem is kept as
        failed, but not in the journal. `remarks` are those of `Journal.add_result`.
        """
        error: Exception | None = None
        outcome = padded(self.problem, outcome, max(self.ledger.residual_counts))
        outcome = self.problem.judge(record.x, outcome)
        if record.cheap:
            outcome = self._usable_or_failed(outcome)
        elif isinstance(outcome.exception, UnreadableError):
            error = outcome.exception
        elif misfit := self.ledger.misfit(outcome):
            error = ValueError(f"{misfit}, at x = {self.problem.variables.stated(record.x)}")
            outcome = Outcome(error=f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})")
        # An exception's traceback would keep the simulator's arrays alive.
        record = replace(record, outcome=replace(outcome, exception=None))
        if self.journal is not None and error is None:
            try:
                self.journal.add_result(record, **remarks)
            except (OSError, ValueError) as failure:
                error = failure
        return record, error

    def absorb(self, record: Record) -> None:
        """The second half of a tell: give the result to the history and to MADS."""
        self.pending.pop(record.id, None)
        self.abandoned.discard(record.id)
        self.has_news = True
        self.unsent = [other for other in self.unsent if other.id != record.id]
        evaluation = self.keep(record)
        # A control is weighed first, by `review`. Until then its suspect stays one.
        if record.step != CONTROL and not record.cheap:
            self.find_suspects()
        self.inform(record, evaluation)
        if record.cheap:
            return
        count = len(self.ledger.true)
        is_due = self.watches_noise and count % max(_NOISE_PERIOD, count // 100) == 0
        if is_due and looks_noisy(self.mads.state):
            self.watches_noise = False
            warnings.warn(LOOKS_NOISY, UserWarning, stacklevel=3)

    def answer(self) -> Answer:
        """The best point so far: by its values, or under noise by the surrogate's estimates."""
        records = self.ledger.known + self.records
        self.mads.state.composition = self.ledger.composition
        return self._estimator.answer(self.mads.state, records, self.incumbents)

    def update_status(self) -> None:
        """Notice a reason to stop, without asking for a point."""
        if not self.awaited:
            self.status = self._reason_to_stop(0) or self.status

    def close(self, awaited: Sequence[int] = ()) -> None:
        """`awaited` has the ids of points whose results a later process is to wait for."""
        if self.journal is None:
            return
        try:
            if self.problem.noisy and self.has_news:
                self.has_news, answer = False, self.answer()
                if answer.record is not None and np.isfinite(answer.deviation).all():
                    self.journal.add_estimate(answer)
        finally:
            self.journal.close(awaited)

    def _usable_or_failed(self, cheap: Outcome) -> Outcome:
        """The run can do without the cheap simulator, so nothing that it returns ends the run."""
        is_unreadable = isinstance(cheap.exception, UnreadableError)
        if (fault := cheap.error if is_unreadable else self.ledger.misfit(cheap)) is None:
            return cheap
        return Outcome(error=f"{UNLIKE_FUN}: {fault}", seconds=cheap.seconds)

    def _propose(self) -> Record | None:
        state, options = self.mads.state, self.options
        # A run that is all design fits no model, and one that is resumed finds out at its next fit.
        outlasts_design = options.max_evals > len(options.starts) + options.n_initial
        if self._self_test is not None and outlasts_design and not (self.records or self.pending):
            self._self_test(state.mesh.bounds)
        state.composition = self.ledger.composition
        state.budget_left = options.max_evals - self.ledger.spent - self._cost_out
        if (trial := self.mads.ask()) is None:
            return None
        x = self._space.outward(trial.x)
        iteration = 0 if trial.step in ("x0", "design") else state.iteration + 1
        record = self._new_record(x, trial.step, state.mesh.frame, iteration)
        return replace(record, cheap=trial.cheap)

    def _new_record(self, x: Point, step: str, frame: Point, iteration: int) -> Record:
        self.next_id += 1
        return Record(self.next_id - 1, x, step, self._space.frame(frame), iteration)

    def keep(self, record: Record) -> Evaluation:
        """Enter a result in the ledger. Gives it in the search's coordinates, for `inform`."""
        if not record.cheap and record.step != CONTROL and self.is_modelled(record):
            self.checkpoints.count(record)
        return self.ledger.add(record)

    def is_modelled(self, record: Record) -> bool:
        """A result far outside the bounds is only kept."""
        return not record.outside or self.problem.is_near(record.x)

    def inform(self, record: Record, evaluation: Evaluation) -> None:
        """Give a result to MADS and its surrogates, to which a suspect is still pending."""
        if not self.is_modelled(record):
            return
        if record.cheap:
            self.mads.state.cheap.add(evaluation)
        elif record in self.suspects:
            self.held[record.id] = record, evaluation
            self.mads.state.cache.reserve(evaluation.x)
        elif record.step != CONTROL:
            self.mads.tell(evaluation, self._space.searched(record.frame))

    def find_suspects(self) -> None:
        """Bring `suspects` up to date, and give MADS the held results that are no longer such."""
        outliers, distance = self.ledger.outliers, self.mads.state.mesh.distance
        # Under noise a lucky value is isolated, and every control disagrees.
        is_noisy = self.problem.noisy
        found = (
            outliers.far_out()
            if is_noisy
            else outliers.suspects(self.ledger.incumbents.best, distance)
        )
        declined = {key(record.x) for record in self.cancelled if record.step == CONTROL}
        self.suspects = [r for r in found if key(r.x) not in declined and self.options.has_controls]
        for number in [number for number, (r, _) in self.held.items() if r not in self.suspects]:
            self.inform(*self.held.pop(number))

    def _unattended_suspect(self) -> Record | None:
        """One whose control is still to be asked for."""
        out = [*self.pending.values(), *self.unsent] if self.suspects else []
        attended = {key(record.x) for record in out if record.step == CONTROL}
        return next((record for record in self.suspects if key(record.x) not in attended), None)

    def _is_spent(self, out: float) -> bool:
        """Whether one more true call would exceed the budget."""
        spent = max(self.ledger.spent, len(self.ledger.true) // _CALLS_PER_COUNTED)
        return spent + out + 1 > self.options.max_evals + _ROUNDING

    def _reason_to_stop(self, out: float) -> Status | None:
        """`out` is the cost of the points under evaluation, which counts against the budget."""
        options = self.options
        best = None if self.best is None or self.best in self.suspects else self.best.outcome
        if best and np.max(best.f) <= options.target and self.problem.goal.feasible(best.c):
            record, deviation, _, is_sure, _ = self.answer()  # A lucky value reaches no target.
            if not self.problem.noisy or (
                record and is_sure and np.max(record.outcome.f + deviation) <= options.target
            ):
                return Status.TARGET_REACHED
        if (
            best
            and np.min(best.f) <= FLOOR * self.problem.goal.missing_size
            and self.problem.goal.feasible(best.c)
        ):
            return Status.UNBOUNDED
        if self._is_spent(out):
            return Status.BUDGET_SPENT
        if self.ledger.patience.idle >= options.patience:
            return Status.STALLED
        if time.monotonic() - self._began >= options.max_time:
            return Status.TIME_SPENT
        return None
