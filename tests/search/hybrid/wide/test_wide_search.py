"""The wide search by itself: only its treed GPs can bring it near an optimum."""

import numpy as np
import pytest
from searching import SQUARE, run_search, state_with

from mads_tgp_jax.search.hybrid.settings import WideSettings
from mads_tgp_jax.search.hybrid.wide.search import WideSearch


def bowl(x):
    return np.sum((x - [0.3, -0.7]) ** 2)


@pytest.mark.parametrize("seed", range(2))
def test_it_nears_the_floor_of_a_bowl_far_sooner_than_random_points(seed):
    state = state_with(bowl, SQUARE.latin_hypercube(6, np.random.default_rng(seed)), seed)
    run_search(WideSearch(2, None, WideSettings()), state, bowl, 24)
    # 30 random points come this near once in 170 runs.
    assert state.barrier.best.f < 1e-3
