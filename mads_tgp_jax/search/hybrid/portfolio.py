"""Shares the evaluations among searches and the poll, with more to those that have been gaining.

This is adaptive operator selection by probability matching, with a weighted round robin in place
of random draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.search.hybrid.settings import PortfolioSettings
from mads_tgp_jax.spec.evaluation import Evaluation


@dataclass
class Member:
    """A search, and its standing in a portfolio."""

    search: Search
    base_weight: float  # its weight when it gains nothing
    credit: float = 0.0  # a moving average of its evaluations' rewards, from 0 to 1
    due: float = 0.0  # the evaluations that it is owed
    applies: Callable[[State], bool] | None = None  # while this is false, it has no weight
    bonus: Callable[[], float] = float  # is added to its weight
    waits: bool = False  # It has no weight while another search is gaining and it is not.
    guard: Guard = field(default_factory=Guard)


class Portfolio(Remembering):
    """A search made of others. It ends when the poll is owed 2n evaluations, which lets it run.

    The poll's share never falls to 0, so each iteration's search is finite.
    """

    remembered = ("_poll_due", "_seen")

    def __init__(self, members: Sequence[Member], settings: PortfolioSettings) -> None:
        self._members, self._settings = members, settings
        self._poll_due = 0.0
        self._owner: dict[bytes, Member] = {}
        self._seen = 0
        self._progress = _Progress(settings.rewarded_decades)

    def save(self) -> Memory:
        members = [
            {
                "standing": (member.credit, member.due),
                "out": [np.frombuffer(x) for x, owner in self._owner.items() if owner is member],
                "search": member.search.save() if isinstance(member.search, Remembering) else None,
            }
            for member in self._members
        ]
        return super().save() | {"members": members, "progress": self._progress.save()}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        self._progress.restore(saved["progress"], state)
        for member, own in zip(self._members, saved["members"], strict=True):
            member.credit, member.due = own["standing"]
            self._owner |= {key(x): member for x in own["out"]}
            if isinstance(member.search, Remembering):
                member.search.restore(own["search"], state)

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
        settings = self._settings
        members = [m for m in self._members if m.applies is None or m.applies(state)]
        if any(m.credit > settings.stalled and not m.waits for m in members):
            members = [m for m in members if not m.waits or m.credit > settings.stalled]
        weights = [m.base_weight + m.bonus() + settings.credit_weight * m.credit for m in members]
        total = settings.poll + sum(weights)
        self._poll_due += settings.poll / total
        for member, weight in zip(members, weights, strict=True):
            member.due += weight / total
        for member in sorted(members, key=lambda member: -member.due):
            trial = None
            with member.guard.errors():
                trial = next(member.search.propose(state), None)
            if trial is not None:
                member.due = max(member.due - (1 - settings.poll / total), -1.0)
                return member, trial
            member.due, member.credit = -1.0, member.credit * (1 - 1 / _memory(state))
        return None

    def _reward(self, state: State) -> None:
        """Credit each new result to the search that proposed it."""
        for evaluation in state.cache.evaluations[self._seen :]:
            reward = self._progress.reward(state.barrier, evaluation)
            if (member := self._owner.pop(key(evaluation.x), None)) is not None:
                member.credit += (reward - member.credit) / _memory(state)
        self._seen = len(state.cache)


def _memory(state: State) -> int:
    """How many evaluations a credit averages: a few more than a linear model needs."""
    return len(state.centre) + 4


class _Progress(Remembering):
    """Scores each evaluation from 0 to 1, by how much it improves on all before it.

    A feasible point scores by the logarithm of its gain over the run's whole gain. Before there is
    one, a point scores by how much it lowers the violation: a tenth or more earns 1. With several
    objectives, it scores by the hypervolume that it adds, beside the recent average.
    """

    remembered = ("_shortfall", "_first", "_best", "_usual")

    def __init__(self, decades: float) -> None:
        self._decades = decades
        self._shortfall: tuple[float, ...] = (np.inf,)
        self._first = self._best = np.inf  # the first and the least feasible f
        self._usual = 0.0  # a moving average of the hypervolume that an evaluation adds

    def reward(self, barrier: Barrier, evaluation: Evaluation) -> float:
        if evaluation.empty:
            return 0.0
        if isinstance(barrier, Front) and barrier.members:
            gain = barrier.gains.get(evaluation, 0.0)
            self._usual += (min(gain, 10 * self._usual or gain) - self._usual) / 10
            return gain / (gain + self._usual) if gain else 0.0
        before, now = tuple(self._shortfall), barrier.shortfall(evaluation)
        self._shortfall = min(before, now)
        if not any(now) and evaluation.f < self._best:
            gain, self._best = self._best - evaluation.f, evaluation.f
            if any(before):
                self._first = evaluation.f
                return 1.0
            share = gain / (self._first - evaluation.f)
            return max(1 + np.log10(share + 1e-300) / self._decades, 0.0)
        if now >= before:
            return 0.0
        return min(10 * (1 - now[-1] / before[-1]), 1.0) if now[:-1] == before[:-1] else 1.0
