"""Repairs of points behind a 0/1 flag."""

import numpy as np
from searching import run_search, state_with

from mads_tgp_jax.search.hybrid.repairs import Repairs
from mads_tgp_jax.variables.box import Box

CUBE = Box(np.zeros(5), np.ones(5))


def elbow(x):
    """The least value is -2.6 with x[0] up to 0.7. Beyond, x[1] must come down, and it is -3.15."""
    return -3 * x[0] - 0.5 * x[1], x[0] > 0.7 and x[1] > 0.3


def stuck(fun, seed):
    points = np.random.default_rng(seed).uniform([0, 0.3, 0, 0, 0], 1, (30, 5))
    return state_with(fun, [*points, [0.7, 1, 0.5, 0.5, 0.5]], seed, CUBE)


def test_repairs_get_round_a_flag():
    """Three runs in five do, and the bound is three deviations below that."""
    wins = 0
    for seed in range(60):
        repaired = run_search(Repairs().propose, stuck(elbow, seed), elbow, 20)
        wins += any(point.f < -2.7 and point.feasible for point in repaired)
    assert wins >= 25


def test_a_measured_constraint_is_left_to_the_models():
    def measured(x):
        return elbow(x)[0], min(x[0] - 0.7, x[1] - 0.3)

    assert Repairs().priority(stuck(elbow, 0)) == 1
    assert Repairs().priority(stuck(measured, 0)) == 0


def test_they_fade_where_a_flag_hides_nothing():
    def wall(x):
        return elbow(x)[0], x[0] > 0.7

    state, repairs = stuck(wall, 0), Repairs()
    run_search(repairs.propose, state, wall, 150)
    assert 0 < repairs.priority(state) < 0.3
