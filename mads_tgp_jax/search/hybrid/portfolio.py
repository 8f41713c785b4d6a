"""Shares the evaluations among searches and the poll, with more to those that have been gaining.

This is adaptive operator selection by probability matching (Thierens, 2005), with a weighted round
robin in place of random draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.guard import Guard

_REWARDED_DECADES = 4  # A gain this many decades below the run's whole gain is worth nothing.
_EXTRA_RECENT = 4  # With n variables, the last n plus so many evaluations count as recent.
_STALL = 3  # A run has stalled after this many times the recent evaluations
_REAL_GAIN = 0.3  # without a gain that is worth this much.


class Rewards(Stateful):
    """Scores each evaluation from 0 to 1, by how much it improves on all before it.

    A gain g is in f, in the violation until a point is feasible, or in hypervolume. It earns its
    *worth* times g / (the mean of the last five gains), or times 1 if that is less. So the members
    are compared on one scale, which follows the run as its gains shrink.

    The worth is 1 + log10(g / G) / 4, which keeps a search from being paid for ever to polish the
    last digits. G is the whole gain since the first feasible point. In a fit it is f, since each
    decade counts alike, and for a violation it is that violation. A gain in hypervolume is worth 1.
    """

    saved_fields = ("has_stalled", "_idle", "_shortfall", "_first", "_best", "_gains")

    def __init__(self, is_fit: bool = False) -> None:
        self._is_fit, self.has_stalled = is_fit, False
        self._idle = 0  # the number of evaluations since the last real gain
        self._shortfall: Sequence[float] = (np.inf,)  # the least so far; see `Barrier.shortfall`
        self._first = self._best = np.inf  # the first feasible f, and the least
        self._gains: list[float] = []  # the latest ones

    def reward(self, state: State, evaluation: Evaluation) -> float:
        """Call it once for each evaluation, in their order."""
        gain, worth = (0.0, 0.0) if evaluation.empty else self._score(state, evaluation)
        reward = worth
        if gain:
            self._gains = [*self._gains[-_EXTRA_RECENT:], gain]
            reward *= min(gain / np.mean(self._gains), 1.0)
        self._idle = 0 if (reward if state.front else worth) >= _REAL_GAIN else self._idle + 1
        self.has_stalled = self._idle > _STALL * (len(evaluation.x) + _EXTRA_RECENT)
        return reward

    def is_gaining(self, state: State) -> bool:
        """Whether a recent evaluation has made a real gain."""
        return self._idle <= len(state.centre) + _EXTRA_RECENT

    def _score(self, state: State, evaluation: Evaluation) -> tuple[float, float]:
        """Its gain in f or in hypervolume, and what such a step is worth to the whole run."""
        if state.front:
            gain = state.front.gains.get(evaluation, 0.0)
            return gain, float(gain > 0)
        before, now = tuple(self._shortfall), state.barrier.shortfall(evaluation)
        self._shortfall = min(before, now)
        if not any(now) and evaluation.f < self._best:
            gain, self._best = self._best - evaluation.f, evaluation.f
            if any(before):
                self._first, self._gains = evaluation.f, []
                return 0.0, 1.0
            share = gain / (evaluation.f + gain if self._is_fit else self._first - evaluation.f)
            return gain, _worth(share)
        if now >= before:
            return 0.0, 0.0
        if now[:-1] != before[:-1]:  # It gave more outputs, or met an unrelaxable constraint.
            return 0.0, 1.0
        return before[-1] - now[-1], _worth(1 - now[-1] / before[-1])


def _worth(share: float) -> float:
    return max(1 + np.log10(share + 1e-300) / _REWARDED_DECADES, 0.0)


@dataclass(eq=False)
class Member(Stateful):
    """A search, and its standing in a portfolio."""

    propose: Callable[[State], Iterator[Trial]]
    weight: Callable[[State], float]  # its weight when it gains nothing; 0 leaves it out
    credit: float = 0.0  # a moving average of its rewards; the first value counts as two of them
    due: float = 0.0  # the number of evaluations that it is owed
    turns: int = 0  # the number of rewards so far
    pending: list[Point] = field(default_factory=list)  # its points that have no result yet
    guard: Guard = field(default_factory=Guard)

    saved_fields = ("credit", "due", "turns", "pending")

    def learn(self, reward: float, n: int) -> None:
        """Move the credit towards `reward`. The average is longer for more variables, n."""
        self.turns += 1
        self.credit += (reward - self.credit) / min(self.turns + 2, n + _EXTRA_RECENT)


class Portfolio(SearchStep):
    """A search made of others. It ends when the poll is owed 2n evaluations, which lets that run.

    The poll's share never falls to 0, so each iteration's search is finite. `searches` are the
    objects behind the members, whose state is saved with the portfolio's.
    """

    saved_fields = ("_poll_due", "_seen")

    def __init__(
        self,
        members: Sequence[Member],
        poll_weight: Callable[[], float],
        rewards: Rewards,
        searches: Sequence[Stateful],
    ) -> None:
        self._members, self._poll_weight, self._rewards = members, poll_weight, rewards
        self.parts = [*members, rewards, *searches]
        self._poll_due = 0.0
        self._seen = 0  # the number of evaluations that have been rewarded

    def propose(self, state: State) -> Iterator[Trial]:
        poll_size = 2 * len(state.centre)
        while True:
            self._reward(state)
            if self._poll_due >= poll_size or (trial := self._next(state)) is None:
                self._poll_due = 0.0
                return
            yield trial

    def _next(self, state: State) -> Trial | None:
        """One turn of the round robin. A member with nothing to propose passes the turn on."""
        bases = {member: base for member in self._members if (base := member.weight(state)) > 0}
        weights = np.array([base + member.credit for member, base in bases.items()])
        poll_share = self._poll_weight() / (self._poll_weight() + weights.sum())
        shares = zip(bases, weights / weights.sum(), strict=True)
        dues, trial = {member: member.due + share for member, share in shares}, None
        for member in sorted(dues, key=lambda member: -dues[member]):
            with member.guard.errors():
                trial = next(member.propose(state), None)
            if trial is not None and trial.cheap:  # It only prepares a true point, and is no turn.
                return trial
            if trial is not None:
                dues[member] = max(dues[member] - 1, -1.0)
                member.pending.append(trial.x)
                break
            dues[member] = -1.0
            member.learn(0.0, len(state.centre))
        self._poll_due += poll_share
        for member, due in dues.items():
            member.due = due
        return trial

    def _reward(self, state: State) -> None:
        """Credit each new result to the member that proposed it."""
        for evaluation in state.cache.evaluations[self._seen :]:
            reward = self._rewards.reward(state, evaluation)
            for member in self._members:
                others = [x for x in member.pending if (x != evaluation.x).any()]
                if len(others) < len(member.pending):
                    member.learn(reward, len(state.centre))
                    member.pending = others
        self._seen = len(state.cache)
