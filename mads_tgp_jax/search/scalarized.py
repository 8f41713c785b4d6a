"""A run with several objectives, as the paper's searches see it: one scalarization at a time."""

from collections.abc import Iterator
from dataclasses import replace

from mads_tgp_jax._common.arrays import Outputs, Points
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.front import Scalarization
from mads_tgp_jax.mads.state import SearchStep, State, Trial


class ScalarizedCache(Cache):
    """The run's cache, whose table shows the outputs of a scalarization."""

    def __init__(self, state: State, scalarization: Scalarization) -> None:
        vars(self).update(vars(state.cache))  # They share their contents, so it stays up to date.
        self._scalarization, self._n_equalities = scalarization, len(state.barrier.equalities)

    def table(self) -> tuple[Points, Outputs]:
        y = self._scalarization.outputs(self.objectives(), self.constraints(), self._n_equalities)
        return self.points(), y


class ScalarizedSearch(SearchStep):
    """Runs a search for one objective on each iteration's scalarization.

    The search must not save any evaluation, since its outputs change from iteration to iteration.
    """

    def __init__(self, search: SearchStep) -> None:
        self._search, self.parts = search, [search]

    def propose(self, state: State) -> Iterator[Trial]:
        if (front := state.front) and (current := front.scalarization):
            barrier = Barrier(front.unrelaxable, front.equalities)
            barrier.insert(current.converted(current.centre, len(front.equalities)))
            state = replace(state, cache=ScalarizedCache(state, current), barrier=barrier)
        return self._search.propose(state)
