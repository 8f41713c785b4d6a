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
from mads_tgp_jax.engine.checkpoint import Checkpoints, UnusableError
from mads_tgp_jax.engine.history import Log
from mads_tgp_jax.engine.journal import Journal
from mads_tgp_jax.engine.journal_format import Contents, stored
from mads_tgp_jax.engine.leaders import Leaders
from mads_tgp_jax.engine.noise import LOOKS_NOISY, Estimator, looks_noisy
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.past import catch_up, check_points, design_so_far, known_records
from mads_tgp_jax.engine.result import Status, make_result
from mads_tgp_jax.engine.unbounded import FLOOR, runs_away
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.search.methods import METHODS
from mads_tgp_jax.search.options import ModelOptions
from mads_tgp_jax.search.own import OwnSearch
from mads_tgp_jax.spec.evaluation import Answer, Evaluation, Outcome, Record
from mads_tgp_jax.spec.outputs import MISSING_SIZE, Standardizer

_OUTAGE = 20  # This many failures in a row suggest that the simulator itself is broken or down.
_NOISE_PERIOD = 5  # the fewest evaluations between two looks for noise
_CALLS_PER_COUNTED = 20  # Ends a run whose program says of every call that it does not count.


class Study:
    """One run: it keeps the budget, the journal and the history around `Mads`.

    Points pass through a `SearchSpace` here, so MADS and the models see only its coordinates.
    """

    def __init__(self, options: Options, identity: dict[str, Any] | None = None) -> None:
        """`identity` is what a journal must agree with, beside the variables."""
        self.options, self._began = options, time.monotonic()
        self._space = options.space
        self.status = Status.RUNNING
        self.leaders = Leaders(options.outputs)
        self.records: list[Record] = []
        self.pending: dict[int, Record] = {}  # by id
        # The pending ids of an `Optimizer` that was never closed. Nobody may be working on them.
        self.abandoned: set[int] = set()
        self._unsent: list[Record] = []  # proposed by an earlier process, and to be asked first
        self._standard, self._checkpoints = Standardizer(options.outputs), Checkpoints(options)
        self.spent = self._failed_in_a_row = 0
        self._log = Log(len(options.bounds.lower), options.naming, options.outputs)
        self._told: set[bytes] = set()
        self._n_constraints: int | None = None
        self._next_id = 0
        self._journal: Journal | None = None
        self._known: list[Record] = []
        self._watches_noise, self._has_news = not options.noisy, False
        self._mads = self._new_mads()
        for _, outcome in options.known:
            if misfit := self.misfit(outcome):
                raise ValueError(f"among the known points, {misfit}")
        try:
            if options.journal is not None:
                problem = self._problem() | (identity or {})
                self._journal = Journal(options.journal, problem, options.outputs)
                self._journal.note_limits(options.max_evals, options.target)
            self._start(self._journal.contents if self._journal else Contents())
        except BaseException:
            self.close()
            raise

    @property
    def best(self) -> Record | None:
        return self.leaders.best

    def ask(self) -> Record | None:
        """None if the run is over, or cannot go on until a pending point is told."""
        reason = self._reason_to_stop(len(self.pending))
        record = None if reason else self._unsent.pop(0) if self._unsent else self._propose()
        if record is None and self.can_ask_again:
            record = self.pending[min(self.abandoned)]
            self.abandoned.remove(record.id)
        if record is not None:
            self.status, self.pending[record.id] = Status.RUNNING, record
            return record
        self.status = Status.RUNNING if self.awaited else reason or Status.CONVERGED
        if self._journal and self.status is Status.CONVERGED and self._failed_in_a_row < _OUTAGE:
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
        is_last = self._reason_to_stop(len(self.pending)) is not None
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
        if key(x) in self._told and not self.options.noisy:
            raise ValueError(f"x = {self.options.naming.stated(x)} has been told already")
        return self._new_record(x, "told", self._mads.frame_for(self._space.inward(x)), 0)

    def receive(self, record: Record, outcome: Outcome) -> tuple[Record, Exception | None]:
        """The first half of a tell: check the result and journal it. Give the record to `absorb`.

        Another thread may call it during `ask`, but only one at a time. It returns any error,
        since the result must be kept either way. One that does not fit the problem is kept as
        failed, but not in the journal.
        """
        error: Exception | None = None
        if isinstance(outcome.exception, UnreadableError):
            error = outcome.exception
        elif misfit := self.misfit(outcome):
            error = ValueError(f"{misfit}, at x = {self.options.naming.stated(record.x)}")
            outcome = Outcome(error=f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})")
        # An exception's traceback would keep the simulator's arrays alive.
        record = replace(record, outcome=replace(outcome, exception=None))
        if self._journal is not None and error is None:
            try:
                self._journal.add_result(record)
            except (OSError, ValueError) as failure:
                error = failure
        return record, error

    def absorb(self, record: Record) -> None:
        """The second half of a tell: give the result to the history and to MADS."""
        self.pending.pop(record.id, None)
        self.abandoned.discard(record.id)
        self._has_news = True
        self._unsent = [other for other in self._unsent if other.id != record.id]
        self._keep(record)
        self._mads.tell(self._consider(record), self._space.searched(record.frame))
        if self.best and self._failed_in_a_row == _OUTAGE:
            warnings.warn(self._outage(), UserWarning, stacklevel=3)
        count = len(self.records)
        is_due = self._watches_noise and count % max(_NOISE_PERIOD, count // 100) == 0
        if is_due and looks_noisy(self._mads.state):
            self._watches_noise = False
            warnings.warn(LOOKS_NOISY, UserWarning, stacklevel=3)

    def answer(self) -> Answer:
        return self._estimator.answer(self._mads.state, self._known + self.records, self.leaders)

    def update_status(self) -> None:
        """Notice a reason to stop, without asking for a point."""
        if not self.awaited:
            self.status = self._reason_to_stop(0) or self.status

    def result(self) -> OptimizeResult:
        history, iterations = self._log.history(), self._mads.state.iteration
        status, frame = self.status, self._space.frame(self._mads.state.mesh.first_frame)
        ended = status in (Status.CONVERGED, Status.BUDGET_SPENT, Status.TIME_SPENT)
        if ended and self.best and runs_away(self.best, self.records, self.options, frame):
            status = Status.UNBOUNDED
        answer = self.answer()
        result = make_result(
            history, answer, status, iterations, self._outage(), self.options.noisy
        )
        result.note_convergence(self._mads.has_converged and not self.options.noisy)
        if (outputs := self.options.outputs).objectives > 1:
            # A known point may be on it, though it is not in the history.
            log = Log(len(frame), self.options.naming, outputs, answer.front).history()
            places = {record.id: row for row, record in enumerate(self.records)}
            rows = np.array([places.get(record.id, -1) for record in answer.front])
            result["front"] = (replace(log, rows=rows) if len(log) else history).front
        return result.with_model(self.options.surrogate, self._space.free)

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

    def _propose(self) -> Record | None:
        if (trial := self._mads.ask()) is None:
            return None
        state, x = self._mads.state, self._space.outward(trial.x)
        iteration = 0 if trial.step in ("x0", "design") else state.iteration + 1
        return self._new_record(x, trial.step, state.mesh.frame, iteration)

    def _outage(self) -> str:
        """What to say if the latest failures look like a simulator that is broken or down."""
        count, text = self._failed_in_a_row, ""
        if self.best and count >= _OUTAGE:
            cause = self.records[-1].outcome.error
            text = f"The last {count} evaluations all failed (the last: {cause}). "
        if self._journal and (text or 0 < count == len(self.records)):
            text += (
                f"The journal's last {count} evaluations are failures, which are never redone: if "
                "the simulator was at fault, stop the run and delete their lines."
            )
        return text.rstrip()

    def _new_mads(self) -> Mads:
        options, space, free = self.options, self._space, self._space.free
        x0 = space.inward(options.starts[0]) if len(options.starts) else None
        mesh = Mesh.initial(space.box, x0, options.initial_frame[free])
        n, outputs = int(free.sum()), options.outputs
        own = tuple(
            OwnSearch(search, space, options.naming, options.search_points)
            for search in options.searches
        )
        models = ModelOptions(
            n,
            options.surrogate,
            options.search_points,
            options.acquisition,
            own,
            options.noisy,
            bool(space.box.levels),
            bool(outputs.equalities),
            outputs.objectives,
        )
        method = METHODS[options.method](models)
        self._estimator = Estimator(method.estimate if free.any() else None)
        self.rehearse = method.rehearse if free.any() else None
        rng = np.random.default_rng(options.seed)
        sizes = options.stopping_sizes and options.stopping_sizes.only(free)
        barrier = (Front if outputs.objectives > 1 else Barrier)(
            outputs.unrelaxable, outputs.equalities
        )
        return Mads(mesh, space.domain, method, barrier, options.min_mesh_size, rng, sizes)

    def _problem(self) -> dict[str, Any]:
        box = self.options.bounds
        # Stored journals have null for these, whether or not they stood for "no bound".
        lower = np.where(box.lower <= -MISSING_SIZE, -np.inf, box.lower)
        upper = np.where(box.upper >= MISSING_SIZE, np.inf, box.upper)
        sides = {"lower": lower, "upper": upper, "granularity": box.unit * box.granular}
        problem, outputs = {name: stored(own) for name, own in sides.items()}, self.options.outputs
        problem |= {"equalities": list(outputs.equalities)} if outputs.equalities else {}
        problem |= {"objectives": outputs.objectives} if outputs.objectives > 1 else {}
        return problem | self.options.naming.stored()

    def _start(self, journaled: Contents) -> None:
        """Take in the journal and the known points. Nothing is proposed or fitted again."""
        space = self._space
        check_points(self.options, journaled)
        for record in journaled.records:
            if misfit := self.misfit(record.outcome):
                raise ValueError(f"the journal is of another problem: in it, {misfit}")
            self._keep(record)
        frame = space.frame(self._mads.state.mesh.frame)
        known = self._known = known_records(self.options, self.records, frame)
        past = [(record, self._consider(record)) for record in known + self.records]
        if outage := self._outage():
            warnings.warn(outage, UserWarning, stacklevel=4)
        try:
            had, proposed = self._checkpoints.restore(journaled.checkpoint, self._mads, past)
        except UnusableError:
            self._mads, had, proposed = self._new_mads(), set(), []
        for record, evaluation in past:
            if record.id not in had:
                self._mads.tell(evaluation, space.searched(record.frame))
        catch_up(self._mads, self.options, journaled, had | {record.id for record in proposed})
        self._reserve(journaled, proposed)
        asked = [*self.records, *self.pending.values(), *self._unsent]
        self._next_id = max((record.id + 1 for record in asked + journaled.out), default=0)
        starts = space.inward(self.options.starts) if space.free.any() else np.empty((1, 0))
        n_initial, designed = design_so_far(self.options, asked)
        self._mads.start(starts, n_initial, space.inward(designed))

    def _reserve(self, journaled: Contents, proposed: list[Record]) -> None:
        """Take on the points without a result: those handed out, and those only `proposed`."""
        told = (
            set() if self.options.noisy else self._told
        )  # A point that is out may be a replicate.
        self.pending = {r.id: r for r in journaled.out if key(r.x) not in told}
        self.abandoned = self.pending.keys() - journaled.handed_over
        points = told | {key(record.x) for record in journaled.out}
        ids = {record.id for record in journaled.records + journaled.out}
        proposed = [r for r in proposed if self.options.domain.contains(r.x)]
        self._unsent = [r for r in proposed if key(r.x) not in points and r.id not in ids]
        cache = self._mads.state.cache
        for record in [*self.pending.values(), *self._unsent]:
            cache.reserve(u := self._space.inward(record.x))
            if record.id in self.abandoned:
                cache.give_up(u)

    def _new_record(self, x: Point, step: str, frame: Point, iteration: int) -> Record:
        self._next_id += 1
        return Record(self._next_id - 1, x, step, self._space.frame(frame), iteration)

    def _keep(self, record: Record) -> None:
        self.records.append(record)
        self._log.append(record)
        self.spent += record.outcome.counted
        self._failed_in_a_row = self._failed_in_a_row + 1 if record.outcome.failed else 0

    def _consider(self, record: Record) -> Evaluation:
        self._told.add(key(record.x))
        self._checkpoints.count(record)
        x, c = self._space.inward(record.x), self._standard(record.outcome.c)
        objectives = np.full(self.options.outputs.objectives, record.outcome.f, dtype=float)
        evaluation = Evaluation(x, objectives, c, record.id)
        if evaluation.complete:
            self.leaders.add(record)
        return evaluation

    def _reason_to_stop(self, out: int) -> Status | None:
        """`out` points are under evaluation, and will count against the budget."""
        options, best = self.options, self.best and self.best.outcome
        if best and np.max(best.f) <= options.target and options.outputs.feasible(best.c):
            record, deviation, _, is_sure, _ = self.answer()  # A lucky value reaches no target.
            if not options.noisy or (
                record and is_sure and np.max(record.outcome.f + deviation) <= options.target
            ):
                return Status.TARGET_REACHED
        if best and np.min(best.f) <= FLOOR and options.outputs.feasible(best.c):
            return Status.UNBOUNDED
        spent = max(self.spent, len(self.records) // _CALLS_PER_COUNTED)
        if spent + out >= options.max_evals:
            return Status.BUDGET_SPENT
        if time.monotonic() - self._began >= options.max_time:
            return Status.TIME_SPENT
        return None

    def misfit(self, outcome: Outcome) -> str | None:
        """Why `outcome` cannot be this problem's, if so. The first sets the constraints' count."""
        if outcome.failed:
            return None
        count, k = len(outcome.c), self.options.outputs.objectives
        if np.size(outcome.f) != k:
            return f"there are {np.size(outcome.f)} objectives, but n_objectives is {k}"
        if self._n_constraints not in (None, count):
            return (
                f"the number of constraints changed: there are {count} after "
                f"{self._n_constraints} in earlier evaluations; use NaN for a missing value"
            )
        if misfit := self.options.outputs.misfit(count):
            return misfit
        self._n_constraints = count
        return None
