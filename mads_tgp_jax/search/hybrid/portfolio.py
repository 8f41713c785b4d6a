"""Shares the evaluations among searches and the poll, with more to those that have been gaining."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.spec.evaluation import Evaluation

_POLL_FLOOR = 0.01
_DECADES = 4  # A gain this far below the run's whole gain earns nothing.


@dataclass
class Member:
    search: Search
    floor: float  # its weight when it gains nothing
    credit: float = 0.0  # its recent reward for each evaluation, from 0 to 1
    due: float = 0.0  # the evaluations that it is owed
    guard: Guard = field(default_factory=Guard)


class Portfolio:
    """The poll's share never falls to 0, so each iteration's search is finite."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self._poll_due = 0.0
        self._owner: dict[bytes, Member] = {}
        self._seen = 0
        self._progress = _Progress()

    def propose(self, state: State) -> Iterator[Trial]:
        cost = 2 * len(state.centre)  # of a poll
        while True:
            self._reward(state)
            if self._poll_due >= cost or (turn := self._next(state)) is None:
                self._poll_due = 0.0
                return
            member, trial = turn
            self._owner[key(trial.x)] = member
            yield trial

    def _next(self, state: State) -> tuple[Member, Trial] | None:
        """Weighted round robin. A search with nothing to offer passes its turn on."""
        total = _POLL_FLOOR + sum(member.floor + member.credit for member in self._members)
        self._poll_due += _POLL_FLOOR / total
        for member in self._members:
            member.due += (member.floor + member.credit) / total
        for member in sorted(self._members, key=lambda member: -member.due):
            trial = None
            with member.guard.errors():
                trial = next(member.search.propose(state), None)
            if trial is not None:
                member.due = max(member.due - (1 - _POLL_FLOOR / total), -1.0)
                return member, trial
            member.due, member.credit = -1.0, member.credit * (1 - 1 / _memory(state))
        return None

    def _reward(self, state: State) -> None:
        for evaluation in state.cache.evaluations[self._seen :]:
            reward = self._progress.reward(state.barrier, evaluation)
            if (member := self._owner.pop(key(evaluation.x), None)) is not None:
                member.credit += (reward - member.credit) / _memory(state)
        self._seen = len(state.cache)


def _memory(state: State) -> int:
    """How many evaluations a credit averages: about as many as a linear model takes to renew."""
    return len(state.centre) + 4


class _Progress:
    """Scores each evaluation from 0 to 1, by how much it improves on all before it."""

    def __init__(self) -> None:
        self._shortfall: tuple[float, ...] = (np.inf,)
        self._first = self._best = np.inf  # among the feasible

    def reward(self, barrier: Barrier, evaluation: Evaluation) -> float:
        if evaluation.empty:
            return 0.0
        before, now = self._shortfall, barrier.shortfall(evaluation)
        self._shortfall = min(before, now)
        if not any(now) and evaluation.f < self._best:
            gain, self._best = self._best - evaluation.f, evaluation.f
            if any(before):
                self._first = evaluation.f
                return 1.0
            return max(1 + np.log10(gain / (self._first - evaluation.f) + 1e-300) / _DECADES, 0.0)
        if now >= before:
            return 0.0
        return min(10 * (1 - now[-1] / before[-1]), 1.0) if now[:-1] == before[:-1] else 1.0
