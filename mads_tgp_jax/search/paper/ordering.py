"""The poll's points in the order that the surrogate suggests (section 3.5)."""

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.search.ordering import DirectionOrdering
from mads_tgp_jax.search.paper.surrogate import Surrogate


class SurrogateOrdering:
    """A point goes before those that it dominates in predicted objective and violation.

    The others keep the order of `DirectionOrdering`.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate

    def sort(self, state: State, points: Points) -> Points:
        points = DirectionOrdering().sort(state, points)
        if self._surrogate.ready:
            with self._surrogate.guarded():
                outputs = self._surrogate.predict(points)
                return points[_dominance_order(objective(outputs), violation(constraints(outputs)))]
        return points


def _dominance_order(f: np.ndarray, h: np.ndarray) -> list[int]:
    no_worse = (f[:, None] <= f) & (h[:, None] <= h)
    dominates = no_worse & ~no_worse.T
    waiting = np.ones(len(f), dtype=bool)
    order = []
    while waiting.any():
        first = int(np.argmax(waiting & ~dominates[waiting].any(axis=0)))
        order.append(first)
        waiting[first] = False
    return order
