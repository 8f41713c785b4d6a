"""The best evaluations of a run, in the user's terms."""

import numpy as np

from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.outputs import OutputSpec
from mads_tgp_jax.problem.pareto import compromise, nondominated


class Leaders:
    """`best` is the answer so far. Of several objectives, it is the compromise on the `front`."""

    def __init__(self, spec: OutputSpec) -> None:
        self._spec = spec
        self._rank: tuple[float, ...] = (np.inf,)
        self.best: Record | None = None
        self.front: list[Record] = []

    def add(self, record: Record) -> None:
        """It must have every output."""
        outcome = record.outcome
        if self._spec.objectives > 1 and self._spec.feasible(outcome.c):
            rivals = [*self.front, record]
            kept = nondominated(f := np.array([rival.outcome.f for rival in rivals]))
            self.front = [rivals[i] for i in np.flatnonzero(kept)]
            self.best = self.front[compromise(f[kept])]
        elif not self.front and (rank := self._spec.rank(outcome.f, outcome.c)) < self._rank:
            self.best, self._rank = record, rank
