"""The ask/tell core, which every way of running goes through."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.outcome import Outcome, UnreadableError
from mads_tgp_jax.engine.history import Log
from mads_tgp_jax.engine.journal import Contents, Entry, Journal, stored
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.result import Status, make_result
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import Evaluation, key
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.solver import Proposal, Solver
from mads_tgp_jax.search.methods import METHODS, ModelOptions
from mads_tgp_jax.spec.variables import admit

_OUTAGE = 20  # This many failures in a row may say more of the simulator than of the points.
_CALLS_PER_COUNTED = 20  # Ends a run whose program says of every call that it does not count.


class Core:
    """Keeps the budget, the journal and the history around a `Solver`.

    A variable with equal bounds is set aside here, so MADS and the models never see it.
    """

    def __init__(self, options: Options, identity: dict[str, Any] | None = None) -> None:
        """`identity` is what a journal must agree with, beside the variables."""
        self.options, self._began = options, time.monotonic()
        self._free = options.bounds.width > 0
        self.status = Status.RUNNING
        self.best: Entry | None = None
        self.entries: list[Entry] = []
        self.pending: dict[bytes, Proposal] = {}
        self.spent = self._failed_in_a_row = 0
        self._log = Log(len(self._free))
        self._told: set[bytes] = set()
        self._n_constraints: int | None = None
        self._shortfall = Barrier(options.unrelaxable).shortfall
        self._best_rank: tuple[float, ...] = (np.inf,)
        self._journal = None
        self._unmarked = True  # The journal does not yet say that the run converged.
        self._solver = self._new_solver()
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

    def ask(self) -> Point | None:
        """None if the run is over, or cannot go on until a pending point is told."""
        reason = self._reason_to_stop()
        proposal = None if reason else self._solver.ask()
        if proposal is None:
            self.status = Status.RUNNING if self.pending else reason or Status.CONVERGED
            is_sound = self.status is Status.CONVERGED and self._failed_in_a_row < _OUTAGE
            if is_sound and self._journal and self._unmarked:
                self._journal.mark_converged(self._widened(self._solver.frame, 0.0))
                self._unmarked = False
            return None
        self.status = Status.RUNNING
        x = self._widened(proposal.x, self.options.bounds.lower)
        self.pending[key(x)] = proposal
        return x

    def tell(self, x: Point, outcome: Outcome) -> None:
        """An outcome that does not fit the problem is kept as failed, but not in the journal."""
        if key(x) in self._told:
            raise ValueError(f"x = {x} has been told already")
        proposal = self.pending.pop(key(x), None) or self._solver.unasked(x[self._free], "told")
        error: Exception | None = None
        if isinstance(outcome.exception, UnreadableError):
            error = outcome.exception
        elif misfit := self.misfit(outcome):
            error = ValueError(f"{misfit}, at x = {x}")
            outcome = Outcome(error=f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})")
        outcome = replace(outcome, exception=None)  # Its traceback holds the simulator's arrays.
        frame = self._widened(proposal.frame, 0.0)
        entry = Entry(x, outcome, proposal.step, frame, proposal.iteration)
        try:
            if error is not None:
                raise error
            if self._journal is not None:
                self._journal.append(entry)
                self._unmarked = True
        finally:
            self._solver.tell(proposal, self._keep(entry))
        if self.best and self._failed_in_a_row == _OUTAGE:
            warnings.warn(self._outage(), UserWarning, stacklevel=3)

    def update_status(self) -> None:
        """Notice a reason to stop, without asking for a point."""
        if not self.pending:
            self.status = self._reason_to_stop() or self.status

    def result(self) -> OptimizeResult:
        history, iterations = self._log.history(), self._solver.iterations
        return make_result(history, self.best, self.status, iterations, self._outage())

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _outage(self) -> str:
        """What to say if the latest failures look like a simulator that is broken or down."""
        count, text = self._failed_in_a_row, ""
        if self.best and count >= _OUTAGE:
            cause = self.entries[-1].outcome.error
            text = f"The last {count} evaluations all failed (the last: {cause}). "
        if self._journal and (text or 0 < count == len(self.entries)):
            text += (
                f"The journal's last {count} evaluations are failures, which are never redone: if "
                "the simulator was at fault, stop the run and delete their lines."
            )
        return text.rstrip()

    def _new_solver(self) -> Solver:
        options, free = self.options, self._free
        x0 = options.starts[0, free] if len(options.starts) else None
        mesh = Mesh.initial(options.bounds.only(free), x0, options.initial_frame[free])
        models = ModelOptions(int(free.sum()), options.surrogate, options.search_points)
        method = METHODS[options.method](models)
        self.rehearse = method.rehearse if free.any() else None
        rng = np.random.default_rng(options.seed)
        return Solver(mesh, method, options.unrelaxable, options.min_mesh_size, rng)

    def _problem(self) -> dict[str, Any]:
        box = self.options.bounds
        sides = {"lower": box.lower, "upper": box.upper, "granularity": box.unit * box.granular}
        return {name: stored(values) for name, values in sides.items()}

    def _start(self, journaled: Contents) -> None:
        past, free, outside = [], self._free, 0
        for entry in journaled.entries:
            if misfit := self.misfit(entry.outcome):
                raise ValueError(f"the journal is of another problem: in it, {misfit}")
            proposal = Proposal(entry.x[free], entry.step, entry.frame[free], entry.iteration)
            past.append((proposal, self._keep(entry)))
        if outage := self._outage():
            warnings.warn(outage, UserWarning, stacklevel=4)
        for given, outcome in self.options.known:
            try:
                x = admit("x", given, self.options.bounds)
            except ValueError:
                outside += 1
                continue
            if key(x) not in self._told:
                proposal = self._solver.unasked(x[free], "known")
                entry = Entry(x, outcome, "known", self._widened(proposal.frame, 0.0))
                past.append((proposal, self._consider(entry)))
        if outside:
            message = f"{outside} known points are outside the bounds or off the grid: left out"
            warnings.warn(message, UserWarning, stacklevel=4)
        starts = self.options.starts[:, free] if free.any() else np.empty((1, 0))
        last_frame = None if journaled.last_frame is None else journaled.last_frame[free]
        self._solver.start(starts, self.options.n_initial, past, last_frame)
        self._unmarked = last_frame is None

    def _keep(self, entry: Entry) -> Evaluation:
        self.entries.append(entry)
        self._log.append(entry)
        self.spent += entry.outcome.counted
        self._failed_in_a_row = self._failed_in_a_row + 1 if entry.outcome.failed else 0
        return self._consider(entry)

    def _consider(self, entry: Entry) -> Evaluation:
        self._told.add(key(entry.x))
        evaluation = Evaluation(entry.x[self._free], entry.outcome.f, entry.outcome.c)
        if evaluation.complete:
            rank = (*self._shortfall(evaluation), evaluation.f)
            if rank < self._best_rank:
                self.best, self._best_rank = entry, rank
        return evaluation

    def _reason_to_stop(self) -> Status | None:
        options, best = self.options, self.best and self.best.outcome
        if best and best.f <= options.target and (best.c <= 0).all():
            return Status.TARGET_REACHED
        spent = max(self.spent, len(self.entries) // _CALLS_PER_COUNTED)
        if spent + len(self.pending) >= options.max_evals:
            return Status.BUDGET_SPENT
        if time.monotonic() - self._began >= options.max_time:
            return Status.TIME_SPENT
        return None

    def misfit(self, outcome: Outcome) -> str | None:
        if outcome.failed:
            return None
        count = len(outcome.c)
        if self._n_constraints not in (None, count):
            return (
                f"the number of constraints changed: there are {count} after "
                f"{self._n_constraints} in earlier evaluations; use NaN for a missing value"
            )
        if (last := max(self.options.unrelaxable, default=-1)) >= count:
            return f"unrelaxable names c[{last}], but there are {count} constraints"
        self._n_constraints = count
        return None

    def _widened(self, values: Point, fixed: Point | float) -> Point:
        full = np.zeros(len(self._free)) + fixed
        full[self._free] = values
        return full
