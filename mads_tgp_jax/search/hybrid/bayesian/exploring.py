"""Space-filling points that ignore the surrogate, in case that it is wrong.

Each redraws some variables of a point, and of a few such draws it is the farthest from all known
points. So it may find a regime that no point has touched, or a better valley along one variable.
"""

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.variables.box import Box

_CANDIDATES = 8  # More of them would crowd the corners.
FIRST_ANYWHERE = 16  # So many points redraw all the variables, in the whole box.
_NEAR_SHARE = 0.65  # This share of the later ones redraw a few variables, within the region.


def farthest(state: State, cache: Cache, box: Box) -> Point | None:
    """Of a few new points in `box`, the farthest from those of `cache`."""
    points = cache.unseen(state.domain.sample(box, _CANDIDATES, state.rng), 0.0)
    distances = state.mesh.distance_to_nearest(points, cache.asked())
    return points[distances.argmax()] if len(points) else None


def explore(state: State, region: Region, number: int) -> Trial | None:
    """The run's `number`-th space-filling point, or None if no new point was found."""
    rng, bounds, n = state.rng, state.mesh.bounds, len(region.centre)
    known, whole = state.cache.asked(), Region.around(region.centre, state.mesh).box(bounds)
    # Each try has a box, the number of variables to redraw, and the number of candidates. Where a
    # grid is nearly used up, it takes many candidates to find a new point.
    tries = [(whole, n, _CANDIDATES), (whole, n, _CANDIDATES * len(known))]
    if number > FIRST_ANYWHERE and rng.random() < _NEAR_SHARE:
        few = int((n + 1) ** rng.random() ** 2)  # It is mostly 1.
        tries.insert(0, (region.box(bounds), few, _CANDIDATES))
    for box, variables, candidates in tries:
        drawn = state.domain.sample(box, candidates, rng)
        ranks = (rng.permutation(n) + n * ~bounds.in_use(region.centre)).argsort().argsort()
        points = bounds.clip(np.where(ranks < variables, drawn, region.centre))
        if len(points := state.worth_evaluating(points)):
            farthest = state.mesh.distance_to_nearest(points, known).argmax()
            return Trial(points[farthest], "gap", on_mesh=False)
    return None
