"""Space-filling points that ignore the surrogate."""

import numpy as np
from scipy.spatial.distance import pdist
from searching import evaluate, state_with

from mads_tgp_jax.search.hybrid.bayesian.exploring import FIRST_ANYWHERE, explore
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.variables.box import Box


def explored(state, fun, count):
    trials = []
    for number in range(1, count + 1):
        if trial := explore(state, Region.around(state.barrier.best.x, state.mesh), number):
            trials.append(trial)
            evaluate(state, fun, trial.x)
    return trials


def test_the_first_points_spread_over_the_box_and_later_ones_also_move_one_variable():
    def fun(x):
        return x @ x

    runs = (
        explored(state_with(fun, [[0, 0]], seed), fun, FIRST_ANYWHERE + 30) for seed in range(9)
    )
    firsts, laters = np.hsplit(
        np.array([[trial.x for trial in run] for run in runs]), [FIRST_ANYWHERE]
    )
    # Of as many random points, the nearest two are this far apart once in 400 times.
    assert np.median([pdist(x).min() for x in firsts]) > 0.5
    assert (firsts != 0).all()
    assert 10 < (laters == 0).any(axis=2).sum(axis=1).mean() < 25


def test_it_uses_up_a_grid_and_then_ends():
    box = Box(np.zeros(2), np.array([5.0, 6.0]), 1.0)
    state = state_with(np.sum, [[0, 0]], box=box)
    assert len(explored(state, np.sum, 60)) == 6 * 7 - 1
