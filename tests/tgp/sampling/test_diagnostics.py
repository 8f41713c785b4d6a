"""Nested R-hat and its effective sample size, on chains whose answers are known."""

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.draws import search_of_each
from mads_tgp_jax.tgp.sampling.diagnostics import diagnose


def chains(of_searches, of_chains, draws=3, points=4000):
    """64 chains from 8 searches. A value is normal noise, plus offsets of these deviations."""
    rng = np.random.default_rng(0)
    offsets = of_searches * rng.standard_normal((8, 1, points))[np.arange(64) % 8]
    offsets = offsets + of_chains * rng.standard_normal((64, 1, points))
    return offsets + rng.standard_normal((64, draws, points))


@pytest.mark.parametrize(("of_searches", "of_chains"), [(0, 0), (0, 3), (1, 0)])
def test_nested_r_hat_and_the_sample_size_have_their_closed_forms(of_searches, of_chains):
    r_hat, ess = diagnose(chains(of_searches, of_chains))
    of_chain_mean = of_chains**2 + 1 / 3
    between = of_searches**2 + of_chain_mean / 8
    assert np.mean(r_hat**2 - 1) == pytest.approx(between / (of_chain_mean + 1), rel=0.1)
    total = 1 + of_chains**2 + of_searches**2
    assert np.median(ess) == pytest.approx(min(8 * total / between, 192), rel=0.15)


def test_fewer_draws_than_chains_are_still_grouped_by_their_search(monkeypatch):
    x = np.random.default_rng(0).random((12, 1))
    posterior = mt.TreedGP(chains=100, draws=50, burn_in=1, max_thin=1).fit(x, x[:, 0] ** 2)
    apart = search_of_each(50, 100)[:, None] + np.random.default_rng(0).normal(0, 0.1, (50, 5))
    monkeypatch.setattr(posterior, "_mean_of_each_draw", lambda given: apart)
    assert posterior.diagnostics().r_hat.min() > 10


def test_short_chains_pass_when_they_have_forgotten_their_start_and_not_before():
    """However slowly each moves, which would fail the split R-hat."""
    assert np.median(diagnose(chains(0, 3)).r_hat) < 1.08 < np.median(diagnose(chains(1, 0)).r_hat)
