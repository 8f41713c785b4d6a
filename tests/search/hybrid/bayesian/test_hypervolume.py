"""The expected gain in hypervolume, beside the mean of moocore's exact gains over samples."""

import moocore
import numpy as np
import pytest
from scipy.stats import norm, qmc

from mads_tgp_jax.search.hybrid.bayesian.hypervolume import HypervolumeGain
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp


def added(front, new, corner):
    before = moocore.hypervolume(front, ref=corner)
    return np.array([moocore.hypervolume(np.vstack([front, f]), ref=corner) - before for f in new])


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_certain_point_adds_its_exact_hypervolume(k):
    rng, corner = np.random.default_rng(k), np.full(k, 1.1)
    front = rng.dirichlet(np.ones(k), 20)
    new = np.vstack([rng.uniform(-0.2, 0.8, (40, k)), front[:3]])
    volume = HypervolumeGain(front, np.full(k, -1.0), corner)
    expected = volume.expected([(np.asarray, f, np.full(len(f), 1e-12)) for f in new.T])
    assert expected.max() > 0.2
    np.testing.assert_allclose(expected, added(front, new, corner), atol=1e-9)


@pytest.mark.parametrize("k", [2, 3])
def test_an_uncertain_point_under_a_warp_adds_the_mean_of_its_samples(k):
    rng, corner, warp = np.random.default_rng(k), np.full(k, 1.1), Warp(0.0, 0.7)
    front, means, deviation = rng.dirichlet(np.ones(k), 8), rng.uniform(0.2, 0.7, (3, k)), 0.25
    normal = norm.ppf(qmc.Sobol(k, rng=rng).random(1024))
    sampled = [
        added(front, warp.inverse(mean + deviation * normal), corner).mean() for mean in means
    ]
    volume = HypervolumeGain(front, np.full(k, -1.0), corner)
    expected = volume.expected([(warp, mean, np.full(3, deviation)) for mean in means.T])
    np.testing.assert_allclose(expected, sampled, rtol=0.05)
