"""Signs that a problem has no minimum."""

from collections.abc import Sequence

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.outputs import complete
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.bounds import spells_no_bound

FLOOR = -0.9  # of the size at which a value counts as missing
# Distances from the start, in first frames.
_FAR = 1e6  # An optimum may lie this far out, but then the run settles there.
_ENDLESS = 1e18


def runs_away(best: Record, records: Sequence[Record], problem: Problem, frame: Point) -> bool:
    """Whether `best` is feasible, far out on a side without a bound, and has not settled there.

    It has settled if the best point was already half as far out after three quarters of the run.
    `frame` is the first one.
    """
    bounds, goal = problem.variables.box, problem.goal
    if not records or goal.n_objectives > 1 or not goal.feasible(best.outcome.c):
        return False
    # A variable that a linear equality sets has no frame, and runs off only with another.
    start, frame = records[0].x, np.where(frame > 0, frame, np.inf)
    move = best.x - start
    side = np.where(move > 0, bounds.upper, bounds.lower)
    is_open = np.where(move > 0, *bounds.open_sides[::-1]) & spells_no_bound(side)
    is_far = is_open & (np.abs(move) > _FAR * frame)
    if not is_far.any():
        return False
    early = (r for r in records[: 3 * len(records) // 4] if complete(r.outcome.f, r.outcome.c))
    then = min(early, key=lambda r: goal.rank(r.outcome.f, r.outcome.c), default=records[0])
    is_moving = np.sign(move) * (then.x - start) < np.abs(move) / 2
    is_lost = (np.abs(move) > _ENDLESS * frame) | (best.x == side)
    return bool((is_far & (is_moving | is_lost)).any())
