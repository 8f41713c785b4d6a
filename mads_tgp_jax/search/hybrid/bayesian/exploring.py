"""Points that the belief has no reason to like, in case that it is wrong.

Each redraws some variables of a point, and of a few such draws it is the farthest from all known
points. So it may find a regime that no point has touched, or a better valley along one variable.
"""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.variables.box import Box

_CANDIDATES = 8  # More of them would crowd the corners.
FIRST_ANYWHERE = 16  # points, before any stays near the incumbent
_NEAR_SHARE = 0.65  # of the later ones


class _Move(NamedTuple):
    box: Box
    variables: int  # how many are redrawn
    candidates: int = _CANDIDATES


def explore(state: State, region: Region, number: int) -> Trial | None:
    """`number` counts these points. None means that no new point was found."""
    rng, bounds, n = state.rng, state.mesh.bounds, len(region.centre)
    known, whole = state.cache.asked(), Region.around(region.centre, state.mesh).box(bounds)
    anywhere = _Move(whole, n)
    # Where a grid is nearly used up, it takes many candidates to find a new point.
    moves = [anywhere, anywhere._replace(candidates=_CANDIDATES * len(known))]
    if number > FIRST_ANYWHERE and rng.random() < _NEAR_SHARE:
        count = int((n + 1) ** rng.random() ** 2)  # mostly one
        moves.insert(0, _Move(region.box(bounds), count))
    for box, variables, candidates in moves:
        drawn = state.domain.sample(box, candidates, rng)
        turns = (rng.permutation(n) + n * ~bounds.in_use(region.centre)).argsort().argsort()
        points = bounds.clip(np.where(turns < variables, drawn, region.centre))
        if len(points := state.apart(state.domain.inside(state.cache.unseen(points, 0.0)))):
            return Trial(points[state.mesh.gaps(points, known).argmax()], "gap", on_mesh=False)
    return None
