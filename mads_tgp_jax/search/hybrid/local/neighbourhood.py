"""The evaluated points around a trust region: which to fit, and where they let a step go."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.problem.composition import Pieces
from mads_tgp_jax.problem.domain import Domain, jacobian
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective, satisfied, violated
from mads_tgp_jax.search.hybrid.local import boundaries
from mads_tgp_jax.search.hybrid.local.censored import uncensored
from mads_tgp_jax.search.hybrid.local.composed import ComposedModel, Model
from mads_tgp_jax.search.hybrid.local.problem import Ellipsoid, LocalProblem
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel
from mads_tgp_jax.search.hybrid.local.step import StepLimits
from mads_tgp_jax.variables.box import Box

_MOST_POINTS = 200  # A model is fitted to no more.
_SHORT_WAY = 0.05  # A step ends so many radii short of the incumbent's known objective.
_PENALTY_STEEPNESS = 1e5  # A rise this many times steeper than usual is a penalty value.


class Neighbourhood(NamedTuple):
    """The data of the local models, and the part of the trust region that a step may use."""

    ellipsoid: Ellipsoid
    u: Points  # the points to fit, nearest first
    here: Values  # the centre's outputs, with any censored value filled in
    rise: Outputs  # the points' outputs, less those
    smooth: Bool[np.ndarray, " outputs"]  # the outputs that a quadratic can follow
    limits: StepLimits
    jump: float  # the height of the least jump nearby; infinite if there is none
    rows: np.ndarray  # of the cache, for each point of `u`
    informative: Points  # the points that say something of every output that matters here
    outward: Point  # a step towards such points; see `censored.py`

    def model(self, problem: LocalProblem, centre: Evaluation) -> Model:
        """Of the parts, if the goal is made of them and all are known. Else of the outputs."""
        axes = self.ellipsoid.axes / self.ellipsoid.extent[self.ellipsoid.moving, None]
        composition, rise = problem.state.composition, None
        is_whole = composition and self.rows.size and len(centre.parts) == composition.size
        if composition and is_whole and not self.outward.any():  # A censored part has no model.
            rise = problem.state.cache.parts(self.rows, composition.size) - centre.parts
        if composition is None or rise is None or np.isnan(rise).any():
            # A merit function adds the objective to the constraints, so it must keep its scale.
            straightens = not problem.equalities
            return QuadraticModel(self.u, self.rise, axes=axes, straightens=straightens)

        def pieces(steps: Points, parts: Outputs) -> Pieces:
            points = self.ellipsoid.points(np.atleast_2d(steps))
            found = problem.pieces(points.reshape(*steps.shape[:-1], -1), parts)
            sides = compress(found.constraints, constraints(self.smooth))
            return found._replace(constraints=list(sides))

        vectors = [entries for entries in composition.outputs if entries.stop > entries.start + 1]
        model = QuadraticModel(self.u, rise, vectors, problem.state.is_noisy, axes)
        return ComposedModel(model, centre.parts, pieces)


def neighbourhood(
    problem: LocalProblem, centre: Evaluation, ellipsoid: Ellipsoid, jump: float
) -> Neighbourhood:
    """The data and the limits for a step from `centre`. `jump` is the height found so far.

    Failures, penalty values, 0/1 flags and points beyond a jump are not fitted, but cut off by
    planes.
    """
    x, y = problem.table()
    u, here, n = ellipsoid.steps(x), centre.outputs, len(ellipsoid.axes)
    distance = np.linalg.norm(u, axis=1)
    rows = np.flatnonzero((distance > 0) & (x == centre.x)[:, ~ellipsoid.moving].all(axis=1))
    # A point very near the centre says as little about the region as a distant one.
    rows = rows[np.argsort(np.maximum(distance[rows], 0.01 / distance[rows]))]
    u, y, distance = u[rows], y[rows], distance[rows]
    most = min(3 * (n + 1) * (n + 2) // 4 + 4, _MOST_POINTS)
    failed = np.isnan(y).any(axis=1)
    usual = np.flatnonzero(~failed)[:most]
    failed |= _penalized(objective(y), centre.f, distance, usual)
    rise, usual = objective(y) - centre.f, np.flatnonzero(~failed)[: 2 * most + 10 * n]
    if len(usual):
        jump = min(jump, boundaries.jump_height(u[usual], rise[usual]))
    beyond, fitted = np.zeros(len(u), dtype=bool), usual[:most]
    if jump < np.inf:
        fitted, beyond[usual] = boundaries.sides(u[usual], rise[usual], jump, most)
        fitted = usual[fitted]
    filled, is_informative, outward = uncensored(
        np.vstack([np.zeros(n), u[usual]]), np.vstack([here, y[usual]]), most
    )
    here, y[usual] = filled[0], filled[1:]
    flat = _flat(y[fitted], here)
    planes = _bounds(problem.bounds, ellipsoid)
    if not centre.feasible:
        planes += _below_the_incumbent(problem, ellipsoid)
    near = slice(10 * (n + 1))
    broken = violated(y[near][:, flat]).T
    for bad in [failed[near] & ~broken.any(axis=0), *broken]:
        known = bad | ~failed[near]
        if bad.any():
            planes += filter(None, [boundaries.separating_plane(u[near][known], bad[known])])
    if beyond.any():
        known = beyond.copy()
        known[fitted] = True
        planes += boundaries.cutting_planes(u[known], beyond[known], ellipsoid.axes)
    fitted = fitted[:most]
    planes = [plane for plane in planes if plane[1] < 1]
    normals, offsets = np.reshape([w for w, _ in planes], (-1, n)), np.array([b for _, b in planes])
    limits = StepLimits(normals, offsets, _known(problem.domain, ellipsoid))
    rises = (y[fitted] - here)[:, ~flat]
    rows = problem.since + rows[fitted]
    informative = np.intersect1d(fitted, usual[is_informative[1:]])
    return Neighbourhood(
        ellipsoid, u[fitted], here, rises, ~flat, limits, jump, rows, u[informative], outward
    )


def _bounds(bounds: Box, ellipsoid: Ellipsoid) -> list[boundaries.Plane]:
    """The variables' bounds, as unit normals and offsets in the coordinates u."""
    lengths = np.linalg.norm(ellipsoid.axes, axis=1)
    normals = ellipsoid.axes / lengths[:, None]
    above = (bounds.upper - ellipsoid.centre)[ellipsoid.moving] / lengths
    below = (ellipsoid.centre - bounds.lower)[ellipsoid.moving] / lengths
    return [*zip(normals, above, strict=True), *zip(-normals, below, strict=True)]


def _below_the_incumbent(problem: LocalProblem, ellipsoid: Ellipsoid) -> list[boundaries.Plane]:
    """A known objective must not rise to the incumbent's on the way to a feasible point."""
    steps = _SHORT_WAY * np.vstack([np.zeros(n := len(ellipsoid.axes)), np.eye(n)])
    gain = problem.state.known_gain(problem.outward(ellipsoid.points(steps)))
    if not (np.isfinite(gain).all() and np.ptp(gain)):
        return []
    length = np.linalg.norm(slope := (gain[0] - gain[1:]) / _SHORT_WAY)
    return [(slope / length, gain[0] / length - _SHORT_WAY)]


def _known(domain: Domain, ellipsoid: Ellipsoid) -> Callable[[Point], Values] | None:
    """The known constraints in the coordinates u, each scaled to a slope of 1 at the centre."""
    if not domain.constrained:
        return None

    def exact(u: Point) -> Values:
        return domain.at(ellipsoid.points(u[None])[0])

    origin, values = np.zeros(len(ellipsoid.axes)), exact
    if domain.bounds.granular[ellipsoid.moving].any():
        # On a grid they are staircases, so take the plane through the neighbouring points.
        axes, here = np.eye(len(origin)), exact(origin)
        around = domain.bounds.clip(ellipsoid.points(np.vstack([axes, -axes])))
        rise = np.nan_to_num([domain.at(x) - here for x in around])
        slope = np.linalg.lstsq(ellipsoid.steps(around), rise)[0]
        values = lambda u: here + u @ slope  # noqa: E731
    slopes = np.linalg.norm(jacobian(values, origin), axis=1)
    # One that is level here has no slope to scale by, so its value serves.
    units = np.fmax(slopes, 1e-3 * np.abs(values(origin))) + 1e-150
    return lambda u: np.nan_to_num(values(u) / units, nan=1.0)


def _penalized(f: Values, here: float, distance: Values, usual: np.ndarray) -> np.ndarray:
    """Which values look like a simulator's penalty: far steeper than the `usual` rows."""
    steepness = (f - here) / (distance * (1 + distance.clip(max=1e50)) ** 3)
    typical = np.quantile(np.abs(f - here)[usual] / distance[usual], 0.25) if len(usual) else np.inf
    return (steepness > _PENALTY_STEEPNESS * typical) & (f - here > 100 * abs(here)) & (typical > 0)


def _flat(y: Outputs, here: Values) -> Bool[np.ndarray, " outputs"]:
    """Which outputs are pass/fail constraints, with one and the same value wherever they hold."""
    tied = (y == here).sum(axis=0)
    flat = satisfied(here) & (tied > 0) & (tied == satisfied(y).sum(axis=0))
    flat[OBJECTIVE] = False
    return flat
