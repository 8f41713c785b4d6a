"""A weighted sample of fixed size from a stream of rows (Duffield, Lund and Thorup, 2007)."""

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values


class Pool:
    """Priority sampling: it keeps the `count` rows whose size over a uniform number is greatest.

    Rows that agree in their first `distinct` columns count once.
    """

    def __init__(self, count: int, rng: np.random.Generator, distinct: int = 0) -> None:
        self._count, self._rng, self._distinct = count, rng, distinct
        self._kept: list[Points] = []  # one array, whose rows end with their size and priority
        self._threshold = 0.0  # the greatest priority of any row that was dropped

    def add(self, rows: Points, sizes: Values) -> None:
        priorities = sizes / (1 - self._rng.random(len(sizes)))
        some = np.flatnonzero(priorities > self._threshold)
        kept = np.vstack(
            [*self._kept, np.column_stack([rows[some], sizes[some], priorities[some]])]
        )
        order = np.argsort(-kept[:, -1], kind="stable")
        for most in (4 * self._count, len(order)) if self._distinct else ():  # Few mostly suffice.
            keys = kept[order[:most], : self._distinct] + 0.0
            first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
            if len(first) > self._count or most >= len(order):
                order = order[first]
                break
        self._kept = [kept[order[: self._count]]]
        if len(order) > self._count:
            self._threshold = kept[order[self._count], -1]

    def sample(self) -> tuple[Points, Values]:
        """The rows, and weights with which a sum over them estimates that over the whole stream."""
        (kept,) = self._kept
        return kept[:, :-2], np.maximum(1, self._threshold / kept[:, -2])
