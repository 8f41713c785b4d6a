"""Chains are weighed by how they predict, a plain GP guards them, and warnings are earned."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import qmc

import mads_tgp_jax as mt
from mads_tgp_jax.tgp import stacking
from mads_tgp_jax.tgp.draws import Stacking
from mads_tgp_jax.tgp.leaves import priors
from mads_tgp_jax.tgp.stacking import LeftOut
from mads_tgp_jax.tgp.trees.arrays import joined

X, NEW = qmc.LatinHypercube(2, rng=1).random(60), np.random.default_rng(0).random((1000, 2))


def smooth(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


def cliff(x):
    return smooth(x) + 2 * (x.sum(axis=1) > 1)


def peak(x):
    return np.exp(-40 * ((x - 0.4) ** 2).sum(axis=1))


def rmse(posterior, truth):
    return np.sqrt(np.mean((posterior.predict(NEW)[0] - truth(NEW)) ** 2))


def left_out(deviations, rng, expected=None):
    """Of chains whose errors have these deviations. They are alike but for their size."""
    deviations = np.reshape(deviations, (len(deviations), 1, -1))
    errors = deviations * rng.standard_normal(400)
    return LeftOut(errors, np.broadcast_to(expected or deviations**2, errors.shape))


def test_chains_that_predict_alike_count_alike_and_a_poor_one_not_at_all():
    rng = np.random.default_rng(0)
    assert stacking.chain_weights(left_out([1, 1.02, 0.99], rng)).tolist() == [1 / 3] * 3
    np.testing.assert_allclose(
        stacking.chain_weights(left_out([1, 30, 1], rng)), [0.5, 0, 0.5], atol=1e-3
    )


def test_the_variance_is_spread_only_where_the_errors_have_heavy_tails():
    rng = np.random.default_rng(0)
    assert stacking.variance_spread(left_out([1.0], rng), np.ones(1)) == 0
    uneven = np.sqrt(rng.lognormal(-(2.5**2) / 2, 2.5, (1, 400)))
    assert 1.5 <= stacking.variance_spread(left_out(uneven, rng, expected=1.0), np.ones(1)) <= 3


def test_a_chain_that_missed_the_cliff_gets_no_weight(monkeypatch):
    run = stacking.Fit.run

    def with_one_plain_chain(fit):
        run(fit)
        rows = np.where(np.arange(200) % 4 == 1, 200, np.arange(200))
        fit.kept = [joined([fit.kept[0], fit.plain_mode()]).take(rows)]

    monkeypatch.setattr(stacking.Fit, "run", with_one_plain_chain)
    weighed = mt.TreedGP(likelihood="normal").fit(X, cliff(X))
    with pytest.warns(mt.ConvergenceWarning, match="the chains disagree"):
        equal = mt.TreedGP(likelihood="normal", stacking=False, max_thin=1).fit(X, cliff(X))
    assert weighed.chain_weights[1] == 0
    assert weighed.chain_weights.sum() == pytest.approx(1)
    assert equal.chain_weights.tolist() == [0.25] * 4
    errors = [np.median(np.abs(p.predict(NEW)[0] - cliff(NEW))) for p in (weighed, equal)]
    assert errors[0] < errors[1] / 10
    # The diagnostics still show every chain.
    assert weighed.traces()["leaves"][1].tolist() == [1] * 50
    assert np.median(weighed.diagnostics().r_hat) > 1.5
    assert min(tree.n_leaves for tree in weighed.trees) > 1


def test_a_plain_gp_guards_a_tree_that_cuts_a_peak_apart(tmp_path):
    x = qmc.LatinHypercube(2, rng=5).random(64)
    models = (mt.TreedGP(response="linear", stacking=s, max_thin=1) for s in (True, False))
    guarded, bare = (model.fit(x, peak(x)) for model in models)
    assert guarded.most_probable_tree.n_leaves > 1
    assert guarded.chain_weights.sum() < 0.5
    assert rmse(guarded, peak) < 0.8 * rmse(bare, peak)
    guarded.save(tmp_path / "fit")
    loaded = mt.Posterior.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.quantiles(NEW, 0.9), guarded.quantiles(NEW, 0.9))
    np.testing.assert_array_equal(loaded.chain_weights, guarded.chain_weights)


def test_the_default_prior_as_a_function_gives_the_default_posterior():
    x = qmc.LatinHypercube(2, rng=5).random(64)
    models = [mt.TreedGP(prior=p, max_thin=1) for p in ("wide", lambda n: priors.wide(n))]
    named, own = (model.fit(x, peak(x)) for model in models)
    np.testing.assert_allclose(own.quantiles(NEW, 0.9), named.quantiles(NEW, 0.9))


def test_each_leaf_learns_how_smooth_it_is():
    def cone(x):
        return np.linalg.norm(x - 0.4, axis=1)

    model = mt.TreedGP(max_leaves=1)
    rough, even = (np.median(model.fit(X, f(X)).samples["smoothness"]) for f in (cone, smooth))
    assert rough < 1 < 3 < even


@pytest.mark.parametrize(
    "step",
    [lambda x: x.sum(axis=1) > 1.55, lambda x: x[:, 1] > 0.5 + 0.25 * np.sin(9 * x[:, 0])],
    ids=["too few points for a leaf", "a shape that no split has"],
)
def test_a_missed_step_is_warned_of(step):
    with pytest.warns(mt.ConvergenceWarning, match="missed a step near row"):
        mt.TreedGP(min_leaf=11).fit(X, smooth(X) + 2 * step(X))


def test_a_regime_of_few_points_gets_a_leaf_unasked():
    def ledge(x):
        return smooth(x) + 2 * (x[:, 0] > 0.88)  # 7 of the 60 points

    errors = mt.TreedGP().fit(X, ledge(X)).predict(NEW)[0] - ledge(NEW)
    assert np.quantile(np.abs(errors), 0.8) < 0.01


@pytest.mark.parametrize("function", [smooth, cliff, lambda x: np.abs(x - 0.4).sum(axis=1)])
def test_a_fit_that_needs_nothing_done_does_not_warn(function):
    with warnings.catch_warnings(action="error"):
        assert rmse(mt.TreedGP().fit(X, function(X)), function) < 0.3 * function(NEW).std()


def test_leaving_points_out_scores_the_mixture_and_not_its_worst_member():
    x = qmc.LatinHypercube(2, rng=5).random(64)
    record = mt.TreedGP(response="linear").fit(x, peak(x))._record
    rows = np.append(np.arange(3, 200, 4).repeat(2), [200] * 100)  # a chain, and the plain GP
    mixed = mt.Posterior(replace(record, stacking=Stacking(rows, np.ones(200))))
    parts = [
        mt.Posterior(record.at(part)).leave_one_out(refit=False).log_density
        for part in np.split(rows, 2)
    ]
    assert np.abs(parts[0] - parts[1]).max() > 3
    np.testing.assert_allclose(
        mixed.leave_one_out(refit=False).log_density, np.logaddexp(*parts) - np.log(2), atol=1e-3
    )


def test_a_grids_easy_points_neither_narrow_the_intervals_nor_pick_a_chain():
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), axis=-1).reshape(-1, 2)
    posterior = mt.TreedGP().fit(x, np.abs(x - 0.4).sum(axis=1))
    assert np.ptp(posterior.traces()["log density"].mean(axis=1)) > 50
    assert np.ptp(posterior.chain_weights) < 0.01
    assert (posterior._record.stacking.scales == 1).all()
