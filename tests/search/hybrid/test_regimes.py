"""Descents within other regimes."""

import numpy as np
from scipy.stats import qmc
from searching import run_search, state_with

from mads_tgp_jax.search.hybrid.regimes import RegimeSearch
from mads_tgp_jax.search.hybrid.settings import HybridSettings

POINTS = 4 * qmc.LatinHypercube(2, rng=0).random(30) - 2


def test_it_finds_the_floor_of_a_regime_whose_values_are_all_poor():
    def fun(x):
        return 60 * np.sum((x - [1.3, 0.2]) ** 2) if x[0] > 0.9 else 1 + np.sum((x + 1) ** 2) / 9

    state = state_with(fun, POINTS)
    assert state.barrier.best.f > 1
    run_search(RegimeSearch(2, None, HybridSettings()), state, fun, 20)
    assert state.barrier.best.f < 1


def test_with_one_regime_it_fills_a_few_gaps_and_rests():
    state, search = state_with(np.sum, POINTS), RegimeSearch(2, None, HybridSettings())
    assert len(run_search(search, state, np.sum, 30)) == HybridSettings().regimes.gaps
