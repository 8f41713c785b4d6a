"""The order in which the poll tries its points, when no model has a say."""

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.state import State


class DirectionOrdering:
    """The smallest angle with the last successful direction goes first."""

    def sort(self, state: State, points: Points) -> Points:
        if state.last_move is None:
            return points
        start, end = state.last_move
        # In units of the frame, each point is a step from its own poll centre, the nearer one.
        offsets = state.mesh.bounds.offsets
        steps = offsets(points[:, None], np.array(state.barrier.centres())) / state.mesh.frame
        lengths = np.linalg.norm(steps, axis=2)
        own = np.arange(len(points)), lengths.argmin(axis=1)
        cosine = steps[own] @ (offsets(end, start) / state.mesh.frame) / lengths[own]
        return points[np.argsort(-cosine, kind="stable")]
