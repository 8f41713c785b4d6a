"""The ask/tell core, which every way of running goes through."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.function import UnreadableError
from mads_tgp_jax.engine.history import Log
from mads_tgp_jax.engine.journal import Contents, Journal, stored
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.result import Status, make_result
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.search.methods import METHODS, ModelOptions
from mads_tgp_jax.spec.evaluation import Evaluation, Outcome, Record
from mads_tgp_jax.spec.variables import admit

_OUTAGE = 20  # This many failures in a row suggest that the simulator itself is broken or down.
_CALLS_PER_COUNTED = 20  # Ends a run whose program says of every call that it does not count.


class Study:
    """One run: it keeps the budget, the journal and the history around `Mads`.

    A variable with equal bounds is set aside here, so MADS and the models never see it.
    """

    def __init__(self, options: Options, identity: dict[str, Any] | None = None) -> None:
        """`identity` is what a journal must agree with, beside the variables."""
        self.options, self._began = options, time.monotonic()
        self._free = options.bounds.width > 0
        self.status = Status.RUNNING
        self.best: Record | None = None
        self.records: list[Record] = []
        self.pending: dict[int, Record] = {}  # by id
        self.spent = self._failed_in_a_row = 0
        self._log = Log(len(self._free), tolerance=options.outputs.tolerance)
        self._told: set[bytes] = set()
        self._n_constraints: int | None = None
        self._next_id = 0
        self._best_rank: tuple[float, ...] = (np.inf,)
        self._journal = None
        self._unmarked = True  # The journal does not yet say that the run converged.
        self._mads = self._new_mads()
        for _, outcome in options.known:
            if misfit := self.misfit(outcome):
                raise ValueError(f"among the known points, {misfit}")
        try:
            if options.journal is not None:
                self._journal = Journal(options.journal, self._problem() | (identity or {}))
            self._start(self._journal.contents if self._journal else Contents(None, [], None, 0))
        except BaseException:
            self.close()
            raise

    def ask(self) -> Record | None:
        """None if the run is over, or cannot go on until a pending point is told."""
        reason = self._reason_to_stop()
        trial = None if reason else self._mads.ask()
        state = self._mads.state
        if trial is None:
            self.status = Status.RUNNING if self.pending else reason or Status.CONVERGED
            is_sound = self.status is Status.CONVERGED and self._failed_in_a_row < _OUTAGE
            if is_sound and self._journal and self._unmarked:
                self._journal.mark_converged(self._widened(state.mesh.frame, 0.0))
                self._unmarked = False
            return None
        self.status = Status.RUNNING
        x = self._widened(trial.x, self.options.bounds.lower)
        iteration = 0 if trial.step in ("x0", "design") else state.iteration + 1
        record = self._new_record(x, trial.step, state.mesh.frame, iteration)
        self.pending[record.id] = record
        return record

    def record_for(self, x: Point) -> Record:
        """The pending record of `x`, or a new one if `x` was never asked for."""
        for record in self.pending.values():
            if key(record.x) == key(x):
                return record
        if key(x) in self._told:
            raise ValueError(f"x = {x} has been told already")
        return self._new_record(x, "told", self._mads.frame_for(x[self._free]), 0)

    def tell(self, record: Record, outcome: Outcome) -> None:
        """An outcome that does not fit the problem is kept as failed, but not in the journal."""
        self.pending.pop(record.id, None)
        error: Exception | None = None
        if isinstance(outcome.exception, UnreadableError):
            error = outcome.exception
        elif misfit := self.misfit(outcome):
            error = ValueError(f"{misfit}, at x = {record.x}")
            outcome = Outcome(error=f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})")
        outcome = replace(outcome, exception=None)  # Its traceback holds the simulator's arrays.
        record = replace(record, outcome=outcome)
        try:
            if error is not None:
                raise error
            if self._journal is not None:
                self._journal.append(record)
                self._unmarked = True
        finally:
            self._mads.tell(self._keep(record), record.frame[self._free])
        if self.best and self._failed_in_a_row == _OUTAGE:
            warnings.warn(self._outage(), UserWarning, stacklevel=3)

    def update_status(self) -> None:
        """Notice a reason to stop, without asking for a point."""
        if not self.pending:
            self.status = self._reason_to_stop() or self.status

    def result(self) -> OptimizeResult:
        history, iterations = self._log.history(), self._mads.state.iteration
        return make_result(history, self.best, self.status, iterations, self._outage())

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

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
        options, free = self.options, self._free
        x0 = options.starts[0, free] if len(options.starts) else None
        mesh = Mesh.initial(options.bounds.only(free), x0, options.initial_frame[free])
        n = int(free.sum())
        models = ModelOptions(n, options.surrogate, options.search_points, options.hybrid)
        method = METHODS[options.method](models)
        self.rehearse = method.rehearse if free.any() else None
        rng = np.random.default_rng(options.seed)
        return Mads(mesh, method, options.outputs.unrelaxable, options.min_mesh_size, rng)

    def _problem(self) -> dict[str, Any]:
        box = self.options.bounds
        sides = {"lower": box.lower, "upper": box.upper, "granularity": box.unit * box.granular}
        return {name: stored(values) for name, values in sides.items()}

    def _start(self, journaled: Contents) -> None:
        past, free, outside = [], self._free, 0
        for record in journaled.records:
            if misfit := self.misfit(record.outcome):
                raise ValueError(f"the journal is of another problem: in it, {misfit}")
            past.append((record, self._keep(record)))
            self._next_id = max(self._next_id, record.id + 1)
        if outage := self._outage():
            warnings.warn(outage, UserWarning, stacklevel=4)
        for number, (given, outcome) in enumerate(self.options.known, 1):
            try:
                x = admit("x", given, self.options.bounds)
            except ValueError:
                outside += 1
                continue
            if key(x) not in self._told:
                frame = self._widened(self._mads.frame_for(x[free]), 0.0)
                record = Record(-number, x, "known", frame, 0, outcome)
                past.append((record, self._consider(record)))
        if outside:
            message = f"{outside} known points are outside the bounds or off the grid: left out"
            warnings.warn(message, UserWarning, stacklevel=4)
        starts = self.options.starts[:, free] if free.any() else np.empty((1, 0))
        last_frame = None if journaled.last_frame is None else journaled.last_frame[free]
        past = [(replace(r, x=r.x[free], frame=r.frame[free]), seen) for r, seen in past]
        self._mads.start(starts, self.options.n_initial, past, last_frame)
        self._unmarked = last_frame is None

    def _new_record(self, x: Point, step: str, frame: Point, iteration: int) -> Record:
        self._next_id += 1
        return Record(self._next_id - 1, x, step, self._widened(frame, 0.0), iteration)

    def _keep(self, record: Record) -> Evaluation:
        self.records.append(record)
        self._log.append(record)
        self.spent += record.outcome.counted
        self._failed_in_a_row = self._failed_in_a_row + 1 if record.outcome.failed else 0
        return self._consider(record)

    def _consider(self, record: Record) -> Evaluation:
        self._told.add(key(record.x))
        c = self.options.outputs.standard(record.outcome.c)
        evaluation = Evaluation(record.x[self._free], record.outcome.f, c, record.id)
        if evaluation.complete:
            rank = self.options.outputs.rank(record.outcome.f, record.outcome.c)
            if rank < self._best_rank:
                self.best, self._best_rank = record, rank
        return evaluation

    def _reason_to_stop(self) -> Status | None:
        options, best = self.options, self.best and self.best.outcome
        if best and best.f <= options.target and options.outputs.feasible(best.c):
            return Status.TARGET_REACHED
        spent = max(self.spent, len(self.records) // _CALLS_PER_COUNTED)
        if spent + len(self.pending) >= options.max_evals:
            return Status.BUDGET_SPENT
        if time.monotonic() - self._began >= options.max_time:
            return Status.TIME_SPENT
        return None

    def misfit(self, outcome: Outcome) -> str | None:
        """Why `outcome` cannot be this problem's, if so. The first sets the constraints' count."""
        if outcome.failed:
            return None
        count = len(outcome.c)
        if self._n_constraints not in (None, count):
            return (
                f"the number of constraints changed: there are {count} after "
                f"{self._n_constraints} in earlier evaluations; use NaN for a missing value"
            )
        if misfit := self.options.outputs.misfit(count):
            return misfit
        self._n_constraints = count
        return None

    def _widened(self, values: Point, fixed: Point | float) -> Point:
        full = np.zeros(len(self._free)) + fixed
        full[self._free] = values
        return full
