"""A linear support vector machine between the points that work and those that do not."""

import numpy as np
from jaxtyping import Bool
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import Point, Points

# Where the plane lies in the margin: nearer the good points, since a step that fails gains nothing.
SHARE_OF_MARGIN = 0.3
_SOFTNESS = 0.01  # of the margin, at the edge of the trust region
_STIFFNESS = 1e3  # of the rows that make each side's weights add up to 1


def separating_plane(u: Points, bad: Bool[np.ndarray, " points"]) -> tuple[Point, float] | None:
    """A unit normal w and an offset b, with w·u <= b where good. w gives the widest margin.

    The origin is good. The margin is soft, more so for distant points, since boundaries bend.
    """
    u, sign = np.vstack([u, np.zeros(u.shape[1])]), np.append(np.where(bad, 1.0, -1.0), -1.0)
    slack = _SOFTNESS * ((u**2).sum(axis=1) + _SOFTNESS)
    # The dual problem: the nearest points of the two convex hulls. The slack adds a dimension
    # for each point, so that the hulls never overlap.
    sides = _STIFFNESS * np.array([sign > 0, sign < 0])
    system = np.vstack([(u * sign[:, None]).T, np.diag(slack), sides])
    weights, _ = nnls(
        system, np.append(np.zeros(len(system) - 2), [_STIFFNESS] * 2), maxiter=50 * len(u)
    )
    w = (weights * sign) @ u
    if not (length := np.linalg.norm(w)) > 0:
        return None
    low, high = (weights * (sign < 0)) @ u @ w / length, (weights * (sign > 0)) @ u @ w / length
    return w / length, max(low + SHARE_OF_MARGIN * (high - low), 0.0)
