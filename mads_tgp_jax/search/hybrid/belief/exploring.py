"""Points that the belief has no reason to like, in case that it is wrong.

Each redraws some variables of a point, and of a few such draws it is the farthest from all known
points. So it may find a regime that no point has touched, a better valley along one variable, or a
way round a 0/1 flag.
"""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.belief.region import Region
from mads_tgp_jax.spec.box import Box
from mads_tgp_jax.spec.outputs import constraints, objective, violated

_CANDIDATES = 8  # More of them would crowd the corners.
FIRST_ANYWHERE = 16  # points, before any stays near the incumbent
_NEAR_SHARE = 0.65  # of the later ones
REPAIR_SHARE = 0.6  # of all, while a point behind a flag is better than the incumbent
_MOST_REPAIRED = 3  # variables
_LEAST_GAIN = 0.2  # of a point to be repaired, over the greatest


class _Move(NamedTuple):
    step: str
    origin: Point
    box: Box
    variables: int  # how many are redrawn
    candidates: int = _CANDIDATES


def explore(state: State, region: Region, number: int) -> Trial | None:
    """`number` counts these points. None means that no new point was found."""
    rng, bounds, n = state.rng, state.mesh.bounds, len(region.centre)
    known, whole = state.cache.asked(), Region.around(region.centre, state.mesh).box(bounds)
    anywhere = _Move("gap", region.centre, whole, n)
    # Where a grid is nearly used up, it takes many candidates to find a new point.
    moves = [anywhere, anywhere._replace(candidates=_CANDIDATES * len(known))]
    if rng.random() < REPAIR_SHARE and (origin := _behind_a_flag(state)) is not None:
        count = int(rng.integers(_MOST_REPAIRED)) + 1
        moves.insert(0, _Move("repair", origin, whole, count, candidates=2))
    elif number > FIRST_ANYWHERE and rng.random() < _NEAR_SHARE:
        count = int((n + 1) ** rng.random() ** 2)  # mostly one
        moves.insert(0, _Move("gap", region.centre, region.box(bounds), count))
    for step, origin, box, variables, candidates in moves:
        drawn = state.domain.sample(box, candidates, rng)
        points = np.where(rng.permutation(n) < variables, drawn, origin)
        if len(points := state.apart(state.domain.inside(state.cache.unseen(points, 0.0)))):
            return Trial(points[state.mesh.gaps(points, known).argmax()], step, on_mesh=False)
    return None


def _behind_a_flag(state: State) -> Point | None:
    """A point that is better than the incumbent, but breaks a constraint with only two values.

    A flag gives a descent no slope, so the descent ends at its edge. The values behind it show
    where the objective leads.
    """
    if state.barrier.feasible is None:
        return None
    (x, y), rng = state.cache.table(), state.rng
    c, gain = constraints(y), np.nan_to_num(state.barrier.best.f - objective(y))
    is_flag = ((c == np.fmin.reduce(c)) | (c == np.fmax.reduce(c)) | np.isnan(c)).all(axis=0)
    gain[~violated(c[:, is_flag]).any(axis=1)] = 0.0
    if gain.max() <= 0:
        return None
    rows = np.flatnonzero(gain >= gain.max() * rng.uniform(_LEAST_GAIN, 1))
    return x[rows[np.argmin(violated(c[rows]).sum(axis=1) + rng.random(len(rows)))]]
