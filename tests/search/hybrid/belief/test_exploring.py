"""Points that the belief has no reason to like."""

import numpy as np
from scipy.spatial.distance import pdist
from searching import evaluate, state_with

from mads_tgp_jax.search.hybrid.belief.exploring import FIRST_ANYWHERE, explore
from mads_tgp_jax.search.hybrid.belief.region import Region
from mads_tgp_jax.spec.box import Box

CUBE = Box(np.zeros(5), np.ones(5))


def explored(state, fun, count):
    trials = []
    for number in range(1, count + 1):
        if trial := explore(state, Region.around(state.barrier.best.x, state.mesh), number):
            trials.append(trial)
            evaluate(state, fun, trial.x)
    return trials


def elbow(x):
    """The least value is -2.6 with x[0] up to 0.7. Beyond, x[1] must come down, and it is -3.15."""
    return -3 * x[0] - 0.5 * x[1], x[0] > 0.7 and x[1] > 0.3


def stuck(fun, seed):
    points = np.random.default_rng(seed).uniform([0, 0.3, 0, 0, 0], 1, (30, 5))
    return state_with(fun, [*points, [0.7, 1, 0.5, 0.5, 0.5]], seed, CUBE)


def test_repairs_get_round_a_flag():
    wins = 0
    for seed in range(20):
        trials = explored(stuck(elbow, seed), elbow, 60)
        values = [elbow(trial.x) for trial in trials if trial.step == "repair"]
        wins += any(f < -2.7 and not flag for f, flag in values)
    assert wins >= 14


def test_a_measured_constraint_is_left_to_the_models():
    def measured(x):
        return elbow(x)[0], min(x[0] - 0.7, x[1] - 0.3)

    assert {trial.step for trial in explored(stuck(measured, 0), measured, 20)} == {"gap"}


def test_the_first_points_spread_over_the_box_and_later_ones_also_move_one_variable():
    def fun(x):
        return x @ x

    state = state_with(fun, [[0, 0]])
    x = np.array([trial.x for trial in explored(state, fun, FIRST_ANYWHERE + 30)])
    # Of as many random points, the nearest two are this far apart once in 400 times.
    assert pdist(x[:FIRST_ANYWHERE]).min() > 0.5
    assert (x[:FIRST_ANYWHERE] != 0).all()
    assert 10 < (x[FIRST_ANYWHERE:] == 0).any(axis=1).sum() < 25


def test_it_uses_up_a_grid_and_then_ends():
    box = Box(np.zeros(2), np.array([5.0, 6.0]), 1.0)
    state = state_with(np.sum, [[0, 0]], box=box)
    assert len(explored(state, np.sum, 60)) == 6 * 7 - 1
