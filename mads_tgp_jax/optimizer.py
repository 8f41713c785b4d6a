"""The ask/tell core, which every way of running goes through."""

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax.arrays import Point, Points
from mads_tgp_jax.blackbox.outcome import Outcome
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.box import Box
from mads_tgp_jax.mads.cache import Cache, Evaluation
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.options import Options
from mads_tgp_jax.result import History, Status, make_result
from mads_tgp_jax.search.methods import METHODS, ModelOptions


class Optimizer:
    """Ask for a point, then tell its outcome, until `ask` returns None.

    A variable with equal bounds is set aside here, so MADS and the models never see it.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self._free = free = options.bounds.width > 0
        bounds = Box(options.bounds.lower[free], options.bounds.upper[free])
        x0 = None if options.x0 is None else options.x0[free]
        n = int(free.sum())
        self._state = State(
            Mesh.initial(bounds, x0),
            Barrier(options.unrelaxable),
            Cache(bounds),
            np.random.default_rng(options.seed),
        )
        method = METHODS[options.method](ModelOptions(n, options.surrogate, options.search_points))
        self._mads = Mads(self._state, method)
        self._trials = (
            self._mads.trials(x0, options.n_initial, options.min_mesh_size)
            if n
            else iter([Trial(np.empty(0), "x0")])
        )
        self._asked: Trial | None = None
        self._n_constraints: int | None = None
        self._closest: Evaluation | None = None  # the answer while no point is feasible
        self.status = Status.RUNNING

    @property
    def best(self) -> Evaluation | None:
        feasible = self._state.barrier.feasible
        return feasible.evaluation if feasible else self._closest

    def ask(self) -> Point | None:
        if len(self._state.cache) >= self._options.max_evals:
            self.status = Status.BUDGET_SPENT
            return None
        self._asked = self._asked or next(self._trials, None)
        if self._asked is None:
            self.status = Status.CONVERGED
            return None
        return self._with_fixed(self._asked.x)

    def tell(self, outcome: Outcome) -> None:
        """Record the outcome of the point last asked. One that does not fit is kept as failed."""
        if self._asked is None:
            raise RuntimeError("tell needs a point from ask")
        (x, step), self._asked = self._asked, None
        evaluation = Evaluation(x, outcome.f, outcome.c, step, outcome.error)
        if not outcome.failed and (misfit := self._misfit(len(outcome.c))):
            cause = f"{misfit} (f = {outcome.f!r}, c = {outcome.c.tolist()})"
            self._mads.record(replace(evaluation, f=np.nan, c=np.empty(0), error=cause))
            raise ValueError(f"{misfit}, at x = {self._with_fixed(x)}")
        self._mads.record(evaluation)
        if evaluation.complete and self._state.barrier.feasible is None:
            rivals = [self._closest or evaluation, evaluation]
            self._closest = min(rivals, key=self._state.barrier.shortfall)

    def result(self) -> OptimizeResult:
        cache = self._state.cache
        x, outputs = cache.table()
        history = History(
            x=self._with_fixed(x),
            f=outputs[:, 0],
            c=outputs[:, 1:],
            step=tuple(e.step for e in cache.evaluations),
            error=tuple(e.error for e in cache.evaluations),
        )
        best = None if self.best is None else cache.evaluations.index(self.best)
        return make_result(history, best, self.status, self._state.iteration)

    def _misfit(self, count: int) -> str | None:
        if self._n_constraints is None:
            self._n_constraints = count
        if count != self._n_constraints:
            return (
                f"the number of constraints changed: fun returned {count} "
                f"after returning {self._n_constraints}; use NaN for a value that it lacks"
            )
        if (last := max(self._options.unrelaxable, default=-1)) >= count:
            return f"unrelaxable names c[{last}], but fun returned {count} constraints"
        return None

    def _with_fixed(self, x: Points) -> Points:
        full = np.tile(self._options.bounds.lower, (*x.shape[:-1], 1))
        full[..., self._free] = x
        return full
