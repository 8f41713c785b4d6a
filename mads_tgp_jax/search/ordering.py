"""The order in which the poll tries its points (section 3.5)."""

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.paper.surrogate import Surrogate
from mads_tgp_jax.spec.outputs import violation


class DirectionOrdering:
    """The smallest angle with the last successful direction goes first."""

    def sort(self, state: State, points: Points) -> Points:
        if state.last_move is None:
            return points
        start, end = state.last_move
        # In units of the frame, each point is a step from its own poll centre, the nearer one.
        steps = (points[:, None] - np.array(state.barrier.centres())) / state.mesh.frame
        lengths = np.linalg.norm(steps, axis=2)
        own = np.arange(len(points)), lengths.argmin(axis=1)
        cosine = steps[own] @ ((end - start) / state.mesh.frame) / lengths[own]
        return points[np.argsort(-cosine, kind="stable")]


class SurrogateOrdering:
    """A point goes before those that it dominates in (f^s, h^s). The angle settles the rest."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate

    def sort(self, state: State, points: Points) -> Points:
        points = DirectionOrdering().sort(state, points)
        if self._surrogate.ready:
            with self._surrogate.guarded():
                outputs = self._surrogate.predict(points)
                return points[_dominance_order(outputs[:, 0], violation(outputs[:, 1:]))]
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
