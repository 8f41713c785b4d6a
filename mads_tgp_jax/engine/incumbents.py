"""The best evaluations of a run, in the user's terms."""

from collections.abc import Iterable

import numpy as np

from mads_tgp_jax.problem.evaluation import CONTROL, Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import complete
from mads_tgp_jax.problem.pareto import compromise, nondominated


class Incumbents:
    """`best` is the answer so far. Of several objectives, it is the compromise on the `front`."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._rank: tuple[float, ...] = (np.inf,)
        self.best: Record | None = None
        self.front: list[Record] = []

    @classmethod
    def among(cls, records: Iterable[Record], goal: Goal) -> "Incumbents":
        """Of those that may be an answer."""
        best = cls(goal)
        for record in records:
            is_own = not (record.cheap or record.outside) and record.step != CONTROL
            if is_own and complete(record.outcome.f, record.outcome.c):
                best.add(record)
        return best

    def add(self, record: Record) -> None:
        """It must have every output."""
        outcome = record.outcome
        if self._goal.n_objectives > 1 and self._goal.feasible(outcome.c):
            members = [*self.front, record]
            kept = nondominated(f := np.array([member.outcome.f for member in members]))
            self.front = [members[i] for i in np.flatnonzero(kept)]
            self.best = self.front[compromise(f[kept])]
        elif not self.front and (rank := self._goal.rank(outcome.f, outcome.c)) < self._rank:
            self.best, self._rank = record, rank
