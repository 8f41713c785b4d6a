import numpy as np
from searching import run_search, state_with

from mads_tgp_jax.search.hybrid.repair import RepairSearch
from mads_tgp_jax.search.hybrid.settings import RepairSettings
from mads_tgp_jax.spec.box import Box

CUBE = Box(np.zeros(5), np.ones(5))


def elbow(x):
    """The least value is -2.6 with x[0] up to 0.7. Beyond, x[1] must come down, and it is -3.15."""
    return -3 * x[0] - 0.5 * x[1], x[0] > 0.7 and x[1] > 0.3


def stuck(fun, seed):
    points = np.random.default_rng(seed).uniform([0, 0.3, 0, 0, 0], 1, (30, 5))
    return state_with(fun, [*points, [0.7, 1, 0.5, 0.5, 0.5]], seed, CUBE)


def test_it_gets_round_a_flag():
    values = []
    for seed in range(20):
        state, search = stuck(elbow, seed), RepairSearch(5, RepairSettings())
        assert search.applies(state)
        run_search(search, state, elbow, 40)
        values.append(state.barrier.best.f)
    assert np.mean(np.less(values, -2.7)) >= 0.7


def test_it_leaves_a_measured_constraint_to_the_models():
    state = stuck(lambda x: (elbow(x)[0], min(x[0] - 0.7, x[1] - 0.3)), 0)
    assert not RepairSearch(5, RepairSettings()).applies(state)


def test_it_tires_of_a_flag_that_hides_nothing():
    def wall(x):
        return elbow(x)[0], x[0] > 0.7

    state, search = stuck(wall, 0), RepairSearch(5, RepairSettings(patience=2))
    run_search(search, state, wall, 40)
    assert search.eagerness < 0.2
