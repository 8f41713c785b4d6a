"""The scikit-learn regressor."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import mads_tgp_jax as mt
from mads_tgp_jax.sklearn import TreedGPRegressor
from mads_tgp_jax.tgp.device import Effort, compile_effort


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_checks():
    with compile_effort(Effort.LEAST):  # The checks have many shapes of data, and each compiles.
        check_estimator(TreedGPRegressor(draws=2, chains=1, burn_in=6, max_leaves=1))


def test_it_predicts_as_the_posterior_does():
    x = np.random.default_rng(0).random((30, 2))
    mean, deviation = TreedGPRegressor().fit(x, x[:, 0]).predict(1 - x, return_std=True)
    expected = mt.TreedGP().fit(x, x[:, 0]).predict(1 - x, noise=True)
    np.testing.assert_allclose([mean, deviation**2], expected)


QUICK = {"sampler": "map", "max_leaves": 1}
FRAME = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["temp", "time"])


def test_a_numeric_frame_keeps_its_names():
    assert TreedGPRegressor(**QUICK).fit(FRAME, FRAME.temp).posterior_.names == ["temp", "time"]


def test_it_is_cloned_and_pickled_with_its_device():
    device = jax.devices("cpu")[0]
    model = TreedGPRegressor(device=device, draws=7)
    for twin in (clone(model), pickle.loads(pickle.dumps(model)), model):
        assert (twin.device, twin.draws) == (device, 7)


def test_without_a_random_state_it_follows_numpys_seed(monkeypatch):
    monkeypatch.setattr(mt.TreedGP, "fit", lambda self, X, y, seed, **_: seed)

    def seed_after(global_seed):
        np.random.seed(global_seed)  # noqa: NPY002
        return TreedGPRegressor(random_state=None).fit(FRAME, FRAME.temp).posterior_

    assert seed_after(1) == seed_after(1) != seed_after(2)


def test_a_fold_may_lack_a_declared_level():
    frame = FRAME.assign(time=pd.Categorical(["rare"] + ["a", "b"] * 14 + ["a"]))
    assert cross_val_score(TreedGPRegressor(**QUICK), frame, FRAME.temp, cv=2).min() > 0.9
