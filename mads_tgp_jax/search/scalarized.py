"""A run with several objectives, as the paper's searches see it: through an aim."""

from collections.abc import Iterator
from dataclasses import replace

from mads_tgp_jax._common.arrays import Outputs, Points
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.front import Aim, Front
from mads_tgp_jax.mads.snapshot import Memory, Stateful
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.problem.outputs import constraints


class AimedCache(Cache):
    """The run's own cache, with the aim's value for f, and its limits among the constraints."""

    def __init__(self, state: State, aim: Aim) -> None:
        vars(self).update(vars(state.cache))  # They share their contents, so it stays up to date.
        self._aim, self._mirrors = aim, len(state.barrier.equalities)

    def table(self) -> tuple[Points, Outputs]:
        x, y = super().table()
        return x, self._aim.outputs(self.objectives(), constraints(y), self._mirrors)


class OnTheAim(Stateful):
    """A search that works on each iteration's aim, and keeps no evaluation in its memory."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def save(self) -> Memory:
        return self._search.save() if isinstance(self._search, Stateful) else {}

    def restore(self, saved: Memory, state: State) -> None:
        if isinstance(self._search, Stateful):
            self._search.restore(saved, state)

    def propose(self, state: State) -> Iterator[Trial]:
        if isinstance(state.barrier, Front) and (aim := state.barrier.aim) is not None:
            barrier = state.barrier.fresh()
            barrier.insert(aim.copy_of(aim.centre, len(barrier.equalities)))
            state = replace(state, cache=AimedCache(state, aim), barrier=barrier)
        return self._search.propose(state)
