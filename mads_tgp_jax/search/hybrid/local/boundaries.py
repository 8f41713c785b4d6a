"""Boundaries near a trust region's centre: jumps in the objective, and the edge of failure.

A quadratic cannot follow either. So the points beyond are left out of the models, and planes keep
the step away from them. Points are offsets u from the centre, and `rise` is f(u) − f(0).
"""

import numpy as np
from jaxtyping import Bool
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel

JUMP_RATIO = 4.0  # See `jump_height`.
_COMPARED = 4  # So many of the steepest points are tested, each against as many times n lower ones.
_LEAST_LEVERAGE = 0.25  # However many those are, a slope may be half of theirs together.
_MOST_PLANES = 3
# A plane lies this share of the margin from the good points, since a step that fails gains nothing.
_PLACE_IN_MARGIN = 0.3
_SOFTNESS = 0.01  # The slack of a point at the edge of the trust region.
_STIFFNESS = 1e3  # The weight of the rows that make each side's weights add up to 1.

Plane = tuple[Point, float]  # a unit normal w and an offset b; w·u <= b on the centre's side


def jump_height(u: Points, rise: Values) -> float:
    """The least rise that is `JUMP_RATIO` times what the lower points allow there; or infinity.

    A linear function's slope along a direction d is bounded by its slopes s along the rows of D:
    by the Cauchy–Schwarz inequality, it is at most √(dᵀ(DᵀD)⁻¹d)·‖s‖. The lower points lie no
    nearer than half as far as the one tested, so curvature cannot explain the rise either.
    """
    distance, height = np.linalg.norm(u, axis=1), np.inf
    directions, slopes, n = u / distance[:, None], rise / distance, u.shape[1]
    for i in np.argsort(-slopes)[:_COMPARED]:
        lower = np.flatnonzero((np.abs(rise) < rise[i] / 2) & (distance > distance[i] / 2))
        lower = lower[np.argsort(distance[lower])][: _COMPARED * n]
        if len(lower) > n and slopes[lower].any():
            scatter = directions[lower].T @ directions[lower] + 1e-12 * np.eye(n)
            leverage = directions[i] @ np.linalg.solve(scatter, directions[i])
            bound = np.sqrt(max(leverage, _LEAST_LEVERAGE) * np.sum(slopes[lower] ** 2))
            if slopes[i] > JUMP_RATIO * bound:
                height = min(height, rise[i])
    return height


def sides(u: Points, rise: Values, jump: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows on the centre's side, and which points lie a `jump` above that side's trend."""
    level, distance = np.abs(rise) < jump / 2, np.linalg.norm(u, axis=1)
    if level.sum() <= u.shape[1]:
        return np.flatnonzero(level), rise >= jump / 2
    # Far away, the slope may hide a jump or feign one.
    nearest = np.flatnonzero(level)[: 2 * u.shape[1] + 2]
    directions, slopes = u[nearest] / distance[nearest, None], rise[nearest] / distance[nearest]
    slope = np.linalg.lstsq(directions, slopes)[0]
    sure = level & (np.abs(u @ slope) < jump / 3)
    sure[nearest[: u.shape[1] + 1]] = True
    rows = np.flatnonzero(sure)[:most]
    model = QuadraticModel(u[rows], rise[rows, None])
    trend = u @ model.slope[0] + ((u @ model.hessian[0]) * u).sum(axis=1) / 2
    within = distance <= 2 * distance[rows].max()
    beyond = within & ~sure & (rise - trend > jump / 2 + np.abs(trend))
    return np.flatnonzero(sure | (within & (np.abs(rise - trend) < jump / 4))), beyond


def cutting_planes(u: Points, beyond: Bool[np.ndarray, " points"], axes: Points) -> list[Plane]:
    """Planes that cut off the points `beyond` a jump. The rows of `axes` are the variables in u.

    Planes along the axes are the simplest, and so are taken if they explain every point.
    """
    normals = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    if planes := _along_axes(u, beyond, np.vstack([normals, -normals])):
        return planes
    left = beyond
    while left.any() and len(planes) < _MOST_PLANES:
        known = left | ~beyond
        if (plane := separating_plane(u[known], left[known])) is None:
            break
        planes.append(plane)
        left = left & (u @ plane[0] <= plane[1])
    return planes


def _along_axes(u: Points, beyond: Bool[np.ndarray, " points"], normals: Points) -> list[Plane]:
    """A greedy cover: each next plane has the most of the remaining points behind it."""
    edges = (u[~beyond] @ normals.T).max(axis=0, initial=0.0)
    past = (excess := u[beyond] @ normals.T - edges) > 0
    if not past.any(axis=1).all() or past.sum(axis=0).max() < 2:
        return []
    chosen, left = [], np.ones(len(past), dtype=bool)
    while left.any():
        chosen.append(int(past[left].sum(axis=0).argmax()))
        left &= ~past[:, chosen[-1]]
    planes, alone = [], past[:, chosen].sum(axis=1) == 1
    for k in chosen:
        # A point that is behind several planes may owe its rise to any of them.
        behind = past[:, k] & alone if (past[:, k] & alone).any() else past[:, k]
        planes.append((normals[k], edges[k] + _PLACE_IN_MARGIN * excess[behind, k].min()))
    return planes


def separating_plane(u: Points, bad: Bool[np.ndarray, " points"]) -> Plane | None:
    """The plane of a linear support vector machine between the good points and the `bad` ones.

    The origin is good. The margin is soft, more so for distant points, since boundaries bend.
    """
    u, sign = np.vstack([u, np.zeros(u.shape[1])]), np.append(np.where(bad, 1.0, -1.0), -1.0)
    slack = _SOFTNESS * ((u**2).sum(axis=1) + _SOFTNESS)
    # The dual problem is to find the nearest points of the two convex hulls (Bennett and
    # Bredensteiner, 2000). The slack adds a dimension for each point, so the hulls never overlap.
    sums = _STIFFNESS * np.array([sign > 0, sign < 0])
    system = np.vstack([(u * sign[:, None]).T, np.diag(slack), sums])
    target = np.append(np.zeros(len(system) - 2), [_STIFFNESS] * 2)
    weights, _ = nnls(system, target, maxiter=50 * len(u))
    w = (weights * sign) @ u
    if not (length := np.linalg.norm(w)) > 0:
        return None
    low, high = (weights * (sign < 0)) @ u @ w / length, (weights * (sign > 0)) @ u @ w / length
    return w / length, max(low + _PLACE_IN_MARGIN * (high - low), 0.0)
