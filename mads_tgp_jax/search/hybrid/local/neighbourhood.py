"""What the cache says of the trust region: the points to fit, and where a step may go."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.hybrid.local.fences import fence
from mads_tgp_jax.search.hybrid.local.step import Region
from mads_tgp_jax.spec.evaluation import Evaluation

_MOST_POINTS = 200
_PENALTY = 1e5  # A rise this many times steeper than most is a penalty, and no part of the slope.


class Chart(NamedTuple):
    """Coordinates u in which the trust region is the unit ball. Other variables stay put."""

    centre: Point
    moving: Bool[np.ndarray, " n"]
    axes: Float[np.ndarray, "moving moving"]

    def steps(self, x: Points) -> Points:
        return np.linalg.solve(self.axes, (x - self.centre)[:, self.moving].T).T

    def points(self, u: Points) -> Points:
        x = np.tile(self.centre, (len(u), 1))
        x[:, self.moving] += u @ self.axes.T
        return x


class Neighbourhood(NamedTuple):
    u: Points  # nearest first
    rise: Outputs  # above the centre's outputs
    smooth: Bool[np.ndarray, " outputs"]  # those that a quadratic can follow
    region: Region


def neighbourhood(state: State, centre: Evaluation, chart: Chart) -> Neighbourhood:
    x, y = state.cache.table()
    u, here, n = chart.steps(x), np.append(centre.f, centre.c), len(chart.axes)
    distance = np.linalg.norm(u, axis=1)
    rows = np.flatnonzero((distance > 0) & (x == centre.x)[:, ~chart.moving].all(axis=1))
    # A point very near the centre says as little about the region as a distant one.
    rows = rows[np.argsort(np.maximum(distance[rows], 0.01 / distance[rows]))]
    u, y, distance = u[rows], y[rows], distance[rows]
    most = min(3 * (n + 1) * (n + 2) // 4 + 4, _MOST_POINTS)
    failed = np.isnan(y).any(axis=1)
    failed |= _penalized(y[:, 0], centre.f, distance, np.flatnonzero(~failed)[:most])
    fitted = np.flatnonzero(~failed)[:most]
    flat = _flat(y[fitted], here)
    planes = _bounds(state, chart)
    near = slice(10 * (n + 1))
    broken = (y[near][:, flat] > 0).T
    for bad in [failed[near] & ~broken.any(axis=0), *broken]:
        known = bad | ~failed[near]
        if bad.any() and (plane := fence(u[near][known], bad[known])):
            planes.append(plane)
    planes = [plane for plane in planes if plane[1] < 1]
    region = Region(np.reshape([w for w, _ in planes], (-1, n)), np.array([b for _, b in planes]))
    return Neighbourhood(u[fitted], (y[fitted] - here)[:, ~flat], ~flat, region)


def _bounds(state: State, chart: Chart) -> list[tuple[Point, float]]:
    bounds, lengths = state.mesh.bounds, np.linalg.norm(chart.axes, axis=1)
    normals = chart.axes / lengths[:, None]
    above = (bounds.upper - chart.centre)[chart.moving] / lengths
    below = (chart.centre - bounds.lower)[chart.moving] / lengths
    return [*zip(normals, above, strict=True), *zip(-normals, below, strict=True)]


def _penalized(f: Values, here: float, distance: Values, usual: np.ndarray) -> np.ndarray:
    steepness = (f - here) / (distance * (1 + distance) ** 3)
    typical = np.quantile(np.abs(f - here)[usual] / distance[usual], 0.25) if len(usual) else np.inf
    return (steepness > _PENALTY * typical) & (f - here > 100 * abs(here)) & (typical > 0)


def _flat(y: Outputs, here: Values) -> Bool[np.ndarray, " outputs"]:
    """The constraints that say only whether they hold: one value wherever they do."""
    tied = (y == here).sum(axis=0)
    flat = (here <= 0) & (tied > 0) & (tied == (y <= 0).sum(axis=0))
    flat[0] = False
    return flat
