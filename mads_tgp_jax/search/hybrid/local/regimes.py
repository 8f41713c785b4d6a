"""Other regimes, which the treed GP of the whole box tells from the incumbent's.

A regime may hold the best point although all its values so far are poor. An ordinary descent from
one of them falls out over the regime's edge, so the incumbent's regime must count as failing.
"""

import numpy as np

from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.hybrid.bayesian.fitter import Partition, SurrogateFitter
from mads_tgp_jax.tgp.data import RowNumbers

# In deviations of the incumbent's leaf: a value this far from its prediction is of another regime.
_SURPRISE_AT_HOME = 6.0
_SURPRISE_ELSEWHERE = 1.0
_SURPRISE_OF_A_START = 4.0


class Regimes:
    """It keeps nothing that the evaluations could not give again."""

    def __init__(self, modeller: SurrogateFitter) -> None:
        self._modeller = modeller
        self._partition: Partition | None = None
        self._is_home: list[bool] = []  # of each evaluation

    def starts(self, state: State, rows: RowNumbers) -> RowNumbers:
        """The first of `rows` in each leaf, among those that surprise the incumbent's leaf."""
        self._partition, self._is_home = self._modeller.partition(state), []
        if self._partition is None or not len(rows):
            return rows[:0]
        x, f = state.cache.table()[0], state.cache.objectives()[:, 0]
        rows = rows[self._partition.surprise(x[rows], f[rows]) > _SURPRISE_OF_A_START]
        return rows[np.sort(np.unique(self._partition.leaves(x[rows]), return_index=True)[1])]

    def incumbent_rows(self, state: State) -> list[int]:
        """The evaluations whose value the incumbent's leaf predicts."""
        self._partition = self._partition or self._modeller.partition(state)
        new = slice(len(self._is_home), None)
        x, f = state.cache.table()[0][new], state.cache.objectives()[new, 0]
        if self._partition is not None and len(x):
            is_at_home = self._partition.leaves(x) == self._partition.home
            limit = np.where(is_at_home, _SURPRISE_AT_HOME, _SURPRISE_ELSEWHERE)
            self._is_home += (self._partition.surprise(x, f) <= limit).tolist()
        return np.flatnonzero(self._is_home).tolist()
