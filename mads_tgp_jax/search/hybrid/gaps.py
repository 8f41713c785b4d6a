"""The hybrid's searches under several objectives: each works on one aim after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.front import Aim, Front
from mads_tgp_jax.mads.memory import Memory, Remembering, converted
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.search.aims import View
from mads_tgp_jax.search.hybrid.settings import FrontSettings
from mads_tgp_jax.spec.evaluation import Evaluation

_TRIES = 20  # bounds the work of one call


@dataclass
class _Attempt:
    """A search at work on one aim."""

    aim: Aim
    began: int  # the number of evaluations at that time
    view: View
    search: Search
    asked: list[Point] = field(default_factory=list)


class GapSearch(Remembering):
    """Gives each aim up to `patience` evaluations. An aim that yields little is seldom taken again.

    `new_search` gets the distance to cover, in first frames.
    """

    def __init__(
        self, new_search: Callable[[float], Search], patience: int, settings: FrontSettings
    ) -> None:
        self._new_search, self._patience, self._settings = new_search, patience, settings
        self._attempts: list[_Attempt] = []
        # For a point and an objective: the share of its promise that an aim there may keep.
        self._trust: dict[tuple[Evaluation, int], float] = {}

    def save(self) -> Memory:
        attempts = [
            (
                own.aim,
                own.began,
                own.asked,
                own.search.save() if isinstance(own.search, Remembering) else None,
            )
            for own in self._attempts
        ]
        return {"attempts": attempts, "trust": list(self._trust.items())}

    def restore(self, saved: Memory, state: State) -> None:
        self._trust = {tuple(place): trust for place, trust in saved["trust"]}
        for aim, began, asked, memory in saved["attempts"]:
            self._attempts.append(own := self._begin(state, Aim(*aim), began))
            own.asked = asked
            if isinstance(own.search, Remembering):
                own.search.restore(converted(memory, own.view.cache.copy_of), own.view.of(state))

    def propose(self, state: State) -> Iterator[Trial]:
        if not isinstance(front := state.barrier, Front) or not front.members:
            return
        for _ in range(_TRIES):
            # An attempt with a point still out waits for it, while another begins.
            ready = [a for a in self._attempts if not any(map(state.cache.is_pending, a.asked))]
            own = ready[0] if ready else self._next(state, front)
            trial = None
            if not self._is_over(state, front, own):
                trial = next(own.search.propose(own.view.of(state)), None)
            if trial is None:
                self._end(state, front, own)
            else:
                own.asked.append(trial.x)
                yield trial

    def _next(self, state: State, front: Front) -> _Attempt:
        busy = {(own.aim.centre, own.aim.objective) for own in self._attempts}
        aim = front.choose(lambda *at: self._trust.get(at, 1.0) * 0.1 ** (at in busy), state.rng)
        self._attempts.append(own := self._begin(state, aim, len(state.cache)))
        return own

    def _begin(self, state: State, aim: Aim, began: int) -> _Attempt:
        trust, settings = self._trust.get((aim.centre, aim.objective), 1.0), self._settings
        reach = settings.first_reach
        if aim.towards is not None:
            reach = min(
                settings.reach * float(state.mesh.distance(aim.towards, aim.centre.x)), reach
            )
        search = self._new_search(max(reach * trust**settings.narrowing, 1e-5))
        return _Attempt(aim, began, View(state, aim, began), search)

    def _is_over(self, state: State, front: Front, own: _Attempt) -> bool:
        if len(own.asked) >= self._patience:
            return True
        is_filled = (
            sum(_gains(state, front, own).values()) >= self._settings.enough * own.aim.promise
        )
        return is_filled and own.aim.towards is not None

    def _end(self, state: State, front: Front, own: _Attempt) -> None:
        self._attempts = [other for other in self._attempts if other is not own]
        aim, gains, members = own.aim, _gains(state, front, own), set(front.members)
        before = self._trust.get((aim.centre, aim.objective), 1.0)
        trust = np.clip(sum(gains.values()) / aim.promise, before * self._settings.distrust, 1.0)
        for point in (aim.centre, *gains):
            self._trust[point, aim.objective] = float(trust)
        self._trust = {at: trust for at, trust in self._trust.items() if at[0] in members}


def _gains(state: State, front: Front, own: _Attempt) -> dict[Evaluation, float]:
    results = filter(None, map(state.cache.find, own.asked))
    return {result: front.gains[result] for result in results if result in front.gains}
