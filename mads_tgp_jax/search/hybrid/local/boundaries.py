"""Jumps in the objective near a descent's centre, and the walls along which they run."""

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.search.hybrid.local.quadratic import Taylor
from mads_tgp_jax.search.hybrid.local.separation import SHARE_OF_MARGIN, separating_plane

JUMP_RATIO = 4.0
_SUSPECTS = 4  # the steepest points, which are tested
_WITNESSES = 4  # times n: the lower points that a suspect is compared with
_LEAST_LEVERAGE = 0.25  # However many they are, a slope may be half of theirs together.
_MOST_PLANES = 3

Plane = tuple[Point, float]  # a unit normal w and an offset b; w·u <= b on the centre's side


def jump_height(u: Points, rise: Values) -> float:
    """The least rise that is `JUMP_RATIO` times what the lower points allow there; or infinity.

    A linear function's slope towards a point is bounded by its slopes towards others that span that
    direction. Those others lie no nearer than half as far, so curvature explains nothing either.
    """
    distance, height = np.linalg.norm(u, axis=1), np.inf
    directions, slopes, n = u / distance[:, None], rise / distance, u.shape[1]
    for i in np.argsort(-slopes)[:_SUSPECTS]:
        lower = np.flatnonzero((np.abs(rise) < rise[i] / 2) & (distance > distance[i] / 2))
        lower = lower[np.argsort(distance[lower])][: _WITNESSES * n]
        if len(lower) > n and slopes[lower].any():
            scatter = directions[lower].T @ directions[lower] + 1e-12 * np.eye(n)
            leverage = directions[i] @ np.linalg.solve(scatter, directions[i])
            if slopes[i] > JUMP_RATIO * np.sqrt(
                max(leverage, _LEAST_LEVERAGE) * np.sum(slopes[lower] ** 2)
            ):
                height = min(height, rise[i])
    return height


def sides(u: Points, rise: Values, jump: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows on the centre's side, and which points lie beyond the jump."""
    level, distance = np.abs(rise) < jump / 2, np.linalg.norm(u, axis=1)
    if level.sum() <= u.shape[1]:
        return np.flatnonzero(level), rise >= jump / 2
    # Far away, the slope may hide a jump or feign one.
    nearest = np.flatnonzero(level)[: 2 * u.shape[1] + 2]
    slope = np.linalg.lstsq(
        u[nearest] / distance[nearest, None], rise[nearest] / distance[nearest]
    )[0]
    sure = level & (np.abs(u @ slope) < jump / 3)
    sure[nearest[: u.shape[1] + 1]] = True
    rows = np.flatnonzero(sure)[:most]
    model = Taylor(u[rows], rise[rows, None])
    trend = u @ model.slope[0] + ((u @ model.hessian[0]) * u).sum(axis=1) / 2
    within = distance <= 2 * distance[rows].max()
    beyond = within & ~sure & (rise - trend > jump / 2 + np.abs(trend))
    return np.flatnonzero(sure | (within & (np.abs(rise - trend) < jump / 4))), beyond


def walls(u: Points, beyond: Bool[np.ndarray, " points"], axes: np.ndarray) -> list[Plane]:
    """Planes that cut off the points `beyond` a jump. The rows of `axes` are the variables in u.

    Walls along the axes are the simplest, and so are taken if they explain every point.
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
    """A greedy cover: each next wall has the most of the remaining points behind it."""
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
        # A point that is behind several walls may owe its rise to any of them.
        own = past[:, k] & alone if (past[:, k] & alone).any() else past[:, k]
        planes.append((normals[k], edges[k] + SHARE_OF_MARGIN * excess[own, k].min()))
    return planes
