"""A linear support vector machine between the points that work and those that do not."""

import numpy as np
from jaxtyping import Bool
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import Point, Points

# Where the plane lies in the margin: nearer the good points, since a step that fails gains nothing.
SHARE_OF_MARGIN = 0.3


def separating_plane(u: Points, bad: Bool[np.ndarray, " points"]) -> tuple[Point, float] | None:
    """A unit normal w and an offset b, with w·u <= b where good. w gives the widest margin.

    The origin is good. The margin is soft, more so for distant points, since boundaries bend.
    """
    u, sign = np.vstack([u, np.zeros(u.shape[1])]), np.append(np.where(bad, 1.0, -1.0), -1.0)
    slack = 0.01 * ((u**2).sum(axis=1) + 1e-2)
    # The dual problem: the nearest points of the two convex hulls. The slack adds a dimension
    # for each point, so that the hulls never overlap.
    sides = 1e3 * np.array([sign > 0, sign < 0])
    system = np.vstack([(u * sign[:, None]).T, np.diag(slack), sides])
    weights, _ = nnls(system, np.append(np.zeros(len(system) - 2), [1e3, 1e3]), maxiter=50 * len(u))
    w = (weights * sign) @ u
    if not (length := np.linalg.norm(w)) > 0:
        return None
    low, high = (weights * (sign < 0)) @ u @ w / length, (weights * (sign > 0)) @ u @ w / length
    return w / length, max(low + SHARE_OF_MARGIN * (high - low), 0.0)
