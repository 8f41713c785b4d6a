"""The quick estimate of a gain in hypervolume, beside moocore's exact one."""

import moocore
import numpy as np
import pytest

from mads_tgp_jax.search.hybrid.bayesian.criteria import HypervolumeGain


@pytest.mark.parametrize("k", [2, 3, 4])
def test_columns_estimate_the_added_hypervolume(k):
    rng, corner = np.random.default_rng(k), np.full(k, 1.1)
    front, new = rng.dirichlet(np.ones(k), 6), rng.uniform(-0.2, 0.8, (40, k))
    before = moocore.hypervolume(front, ref=corner)
    exact = [moocore.hypervolume(np.vstack([front, f]), ref=corner) - before for f in new]
    columns = HypervolumeGain(front, 0.1, rng)
    assert max(exact) > 0.2
    np.testing.assert_allclose(columns.added(new), exact, atol=0.005 * k, rtol=0.03)
    assert not columns.added(front + 1e-9).any()
