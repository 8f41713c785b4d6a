"""Runs the local searches: it asks them for points, and gives them their results.

The *main* search follows the incumbent. With several objectives, searches on the gaps of the front
take its place. A *multistart* begins elsewhere, and becomes the main search if it beats the
incumbent.
"""

from collections.abc import Callable, Iterator

from mads_tgp_jax._common.blas import SERIAL_BLAS
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.local.front import FrontSearches
from mads_tgp_jax.search.hybrid.local.multistart import Multistart
from mads_tgp_jax.search.hybrid.local.regimes import Regimes
from mads_tgp_jax.search.hybrid.local.search import LocalSearch
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS, SETTLED_RADIUS

_TRIES = 20  # It bounds the work of one call.
# These two are in first frames. Below this radius, the main search has converged.
_CONVERGED_RADIUS = 1e-7
_NEW_BASIN = 0.1  # A main search stays settled until the incumbent moves so far.


class LocalSearches(Stateful):
    """It supplies two members of the portfolio: `propose_main` and `propose_multistart`."""

    saved_fields = ("_main", "_followed", "has_settled")

    def __init__(self, fitter: SurrogateFitter) -> None:
        self._main: LocalSearch | None = None
        self._followed: Evaluation | None = None  # the incumbent at the main search's last turn
        self.has_settled = False
        self._front, self._multistart = FrontSearches(), Multistart(Regimes(fitter))
        self.parts = [self._front, self._multistart]

    @property
    def has_converged(self) -> bool:
        return self._main is not None and self._main.region.radius < _CONVERGED_RADIUS

    def is_exact(self, state: State) -> bool:
        """Whether the main search's latest step gained what it predicted, and it awaits nothing."""
        if self._main is None or not (region := self._main.region).is_exact:
            return False
        return not any(state.cache.is_pending(attempt.x) for attempt in region.pending)

    def propose_main(self, state: State) -> Iterator[Trial]:
        return self._propose(state, self._next_main)

    def propose_multistart(self, state: State) -> Iterator[Trial]:
        return self._propose(state, self._multistart.next_search)

    def _propose(
        self, state: State, next_search: Callable[[State], LocalSearch | None]
    ) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        for _ in range(_TRIES):
            if winner := self._multistart.absorb(state):
                # It keeps its trust region and its coordinates, and sees all points from now on.
                self._main = LocalSearch(winner.region, scale=winner.scale)
                self.has_settled &= winner.region.radius < _NEW_BASIN
            if (search := next_search(state)) is None:
                return
            region, problem = search.region, search.problem(state)
            with SERIAL_BLAS:
                trial = region.propose(problem)
            # The poll works at the scale that the main search has reached. A search that only waits
            # must not hold the frame, or iterations without any point would never end.
            if search is self._main and (trial is not None or not region.pending):
                state.set_frame(region.reach(problem))
            if trial is not None:
                if search is not self._main:
                    search.asked.append(trial.x)
                if search.lagrangian is not None:
                    search.values.append(float(search.lagrangian(region.centre.outputs)))
                yield Trial(trial.x, search.kind or trial.step, on_mesh=False)
            elif region.pending:
                return

    def _next_main(self, state: State) -> LocalSearch | None:
        """The main search, moved to the incumbent if that has changed. None once it converges."""
        if state.front:
            self._main, self.has_settled = None, False
            return self._front.next_search(state, state.front)
        best = state.barrier.best
        self._main = self._main or LocalSearch.start(state, best, FIRST_RADIUS)
        region, problem = self._main.region, self._main.problem(state)
        region.absorb(problem)
        if best is not self._followed:
            centre = problem.converted(best)
            self.has_settled &= problem.distance(centre.x, region.centre.x) < _NEW_BASIN
            region.move_to(problem, centre)
        self._followed = best
        self.has_settled |= region.radius < SETTLED_RADIUS
        return None if self.has_converged else self._main
