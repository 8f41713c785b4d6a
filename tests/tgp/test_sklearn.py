"""The scikit-learn regressor."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import mads_tgp_jax as mt
from mads_tgp_jax.sklearn import TreedGPRegressor
from mads_tgp_jax.tgp.device import optimized


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_checks():
    with optimized(False):  # The checks have many shapes of data, and each compiles.
        check_estimator(TreedGPRegressor(draws=2, chains=1, burn_in=6, max_leaves=1))


def test_it_predicts_as_the_posterior_does():
    x = np.random.default_rng(0).random((30, 2))
    mean, deviation = TreedGPRegressor().fit(x, x[:, 0]).predict(1 - x, return_std=True)
    expected = mt.TreedGP().fit(x, x[:, 0]).predict(1 - x, noise=True)
    np.testing.assert_allclose([mean, deviation**2], expected)
