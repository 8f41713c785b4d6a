"""A run with several objectives, as a search for one sees it: through an aim."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.front import Aim, Front
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.spec.evaluation import Evaluation
from mads_tgp_jax.spec.outputs import constraints, objective


class AimedCache(Cache):
    """The run's own cache, with the aim's value for f, and its limits among the constraints."""

    def __init__(self, state: State, aim: Aim) -> None:
        vars(self).update(vars(state.cache))  # They share their contents, so it stays up to date.
        self._aim, self._mirrors = aim, len(state.barrier.equalities)
        self._copies: dict[Evaluation, Evaluation] = {}

    def table(self) -> tuple[Points, Outputs]:
        x, y = super().table()
        return x, self._aimed(self.objectives(), constraints(y))

    def at(self, row: int) -> Evaluation:
        return self.copy_of(super().at(row))

    def find(self, x: Point) -> Evaluation | None:
        return None if (found := super().find(x)) is None else self.copy_of(found)

    def copy_of(self, evaluation: Evaluation) -> Evaluation:
        if evaluation not in self._copies and evaluation.objectives is not None:
            (y,) = self._aimed(evaluation.objectives[None], evaluation.c[None])
            self._copies[evaluation] = replace(evaluation, f=float(objective(y)), c=constraints(y))
        return self._copies.get(evaluation, evaluation)

    def _aimed(self, objectives: Outputs, c: Outputs) -> Outputs:
        own, mirrors = np.split(c, [c.shape[1] - self._mirrors], axis=1)
        return np.column_stack(
            [self._aim.value(objectives), own, self._aim.excess(objectives), mirrors]
        )


class View:
    """Gives the state of a run with one objective, whose incumbent starts at the aim's centre."""

    def __init__(self, state: State, aim: Aim, seen: int) -> None:
        """The evaluations after the first `seen` may replace that incumbent."""
        self.cache, self._barrier, self._seen = AimedCache(state, aim), state.barrier.fresh(), seen
        self._barrier.insert(self.cache.copy_of(aim.centre))

    def of(self, state: State) -> State:
        for row in range(self._seen, len(self.cache)):
            self._barrier.insert(self.cache.at(row))
        self._seen = len(self.cache)
        return replace(state, cache=self.cache, barrier=self._barrier)


class OnTheAim(Remembering):
    """A search that works on each iteration's aim, and keeps no evaluation in its memory."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def save(self) -> Memory:
        return self._search.save() if isinstance(self._search, Remembering) else {}

    def restore(self, saved: Memory, state: State) -> None:
        if isinstance(self._search, Remembering):
            self._search.restore(saved, state)

    def propose(self, state: State) -> Iterator[Trial]:
        if isinstance(state.barrier, Front) and (aim := state.barrier.aim) is not None:
            state = View(state, aim, len(state.cache)).of(state)
        return self._search.propose(state)
