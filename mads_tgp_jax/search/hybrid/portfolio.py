"""Shares the evaluations among searches and the poll, with more to those that have been gaining.

This is adaptive operator selection by probability matching, with a weighted round robin in place
of random draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.snapshot import Memory, Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.search.hybrid.progress import Progress, recent


@dataclass
class Member:
    """A search, and its standing in a portfolio."""

    propose: Callable[[State], Iterator[Trial]]
    weight: Callable[[State], float]  # when it gains nothing
    credit: float = 0.0  # a moving average of its evaluations' rewards, from 0 to 1
    due: float = 0.0  # the evaluations that it is owed
    out: list[Point] = field(default_factory=list)  # its points that have no result yet
    guard: Guard = field(default_factory=Guard)


class Portfolio(Stateful):
    """A search made of others. It ends when the poll is owed 2n evaluations, which lets it run.

    The poll's share never falls to 0, so each iteration's search is finite. `searches` are the
    objects behind the members, whose state is saved with the portfolio's.
    """

    remembered = ("_poll_due", "_seen")

    def __init__(
        self,
        members: Sequence[Member],
        poll_weight: Callable[[], float],
        progress: Progress,
        searches: Sequence[object],
    ) -> None:
        self._members, self._poll_weight = members, poll_weight
        self._progress = progress
        self._searches = [
            search for search in (progress, *searches) if isinstance(search, Stateful)
        ]
        self._poll_due = 0.0
        self._seen = 0  # the evaluations that have been rewarded

    def save(self) -> Memory:
        standings = [(member.credit, member.due, member.out) for member in self._members]
        searches = [search.save() for search in self._searches]
        return super().save() | {"standings": standings, "searches": searches}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        for member, standing in zip(self._members, saved["standings"], strict=True):
            member.credit, member.due, member.out = standing
        for search, memory in zip(self._searches, saved["searches"], strict=True):
            search.restore(memory, state)

    def propose(self, state: State) -> Iterator[Trial]:
        cost = 2 * len(state.centre)  # of a poll
        while True:
            self._reward(state)
            if self._poll_due >= cost or (trial := self._next(state)) is None:
                self._poll_due = 0.0
                return
            yield trial

    def _next(self, state: State) -> Trial | None:
        """Weighted round robin. A search with nothing to offer passes its turn on."""
        bases = [member.weight(state) for member in self._members]
        members = [member for member, base in zip(self._members, bases, strict=True) if base > 0]
        weights = np.array([base for base in bases if base > 0]) + [own.credit for own in members]
        poll_due, dues = self._poll_due, [member.due for member in members]
        self._poll_due += self._poll_weight() / (self._poll_weight() + weights.sum())
        for member, share in zip(members, weights / weights.sum(), strict=True):
            member.due += share
        for member in sorted(members, key=lambda member: -member.due):
            trial = None
            with member.guard.errors():
                trial = next(member.propose(state), None)
            if trial is not None and trial.cheap:  # It only prepares the member's true point.
                self._poll_due = poll_due
                for own, due in zip(members, dues, strict=True):
                    own.due = due
                return trial
            if trial is not None:
                member.due = max(member.due - 1, -1.0)
                member.out.append(trial.x)
                return trial
            member.due = -1.0
            member.credit -= member.credit / recent(len(state.centre))
        return None

    def _reward(self, state: State) -> None:
        """Credit each new result to the search that proposed it."""
        for evaluation in state.cache.evaluations[self._seen :]:
            reward = self._progress.reward(state, evaluation)
            for member in self._members:
                others = [x for x in member.out if key(x) != key(evaluation.x)]
                if len(others) < len(member.out):
                    member.credit += (reward - member.credit) / recent(len(state.centre))
                    member.out = others
        self._seen = len(state.cache)
