"""More data, or an earlier fit, never makes a fit worse."""

from dataclasses import replace

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.tgp import fitting, options, stacking
from mads_tgp_jax.tgp.data import check_data
from mads_tgp_jax.tgp.greedy import joining
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction import dense, factors, patches

X, NEW = np.random.default_rng(0).random((2, 400, 2))
AWAY = NEW[np.abs(NEW[:, 0] - 0.8) > 0.05][:100]
LARGEST = 120


def stepped(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 3 * (x[:, 0] > 0.8)


def rmse(posterior):
    return np.sqrt(np.mean((posterior.predict(AWAY)[0] - stepped(AWAY)) ** 2))


@pytest.fixture(scope="module")
def joined():
    """A fit past the size at which leaves are capped, with that size lowered to save time."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (options, stacking, joining, patches, factors, dense):
            patch.setattr(module, "LARGEST_LEAF", LARGEST)
        patch.setattr(options, "_LEAF_OF_LARGE_DATA", 48)
        yield mt.TreedGP(draws=16).fit(X, stepped(X))


@pytest.mark.slow
def test_only_the_splits_at_a_jump_remain(joined):
    assert joined.traces()["leaves"].min() > 8
    assert joined.most_probable_tree.n_leaves <= 3
    assert joined.most_probable_tree.root.axis == 0
    assert joined.chain_weights.sum() == pytest.approx(1)
    fewer = mt.TreedGP(draws=16).fit(X[:LARGEST], stepped(X[:LARGEST]))
    assert rmse(joined) < rmse(fewer)


@pytest.mark.slow
def test_every_way_to_predict_takes_the_same_patches(joined, tmp_path):
    mean, variance = joined.predict(AWAY)
    predict, pytree = joined.to_jax(draws=16)
    np.testing.assert_allclose(predict(pytree, AWAY)[0], mean, atol=1e-5)
    np.testing.assert_allclose(np.median(predict(pytree, AWAY)[1] / variance), 1, atol=0.1)
    # A joint draw adds a jitter, which is about as large as the noise here.
    noisy = joined.predict(AWAY, noise=True)[1]
    for values, expected in ((joined.paths(16)(AWAY), variance), (joined.sample(AWAY, 16), noisy)):
        assert 0.25 < np.mean((values - mean) ** 2 / expected) < 4
    joined.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(mt.Posterior.load(tmp_path / "fit.npz").predict(AWAY)[0], mean)
    left_out = np.abs(joined.leave_one_out(refit=False).mean - joined.y)
    assert 0.2 < np.median(left_out) / np.median(np.abs(mean - stepped(AWAY))) < 5


@pytest.mark.slow
def test_a_patch_has_the_nearest_points_of_its_leaf_and_none_across_the_jump(joined):
    sweep = joined._sweeper.factors
    assert sum(len(leaf.rows) == LARGEST for leaf in sweep.leaves) >= 4
    held = np.zeros(len(X))
    for leaf in sweep.leaves:
        assert len(set(X[leaf.rows, 0] > 0.8)) == 1
        for use in leaf.uses:
            held[leaf.rows[sweep.holds(leaf, use)]] += 1
    assert (
        held == 16
    ).all()  # In each draw, every point is among those of the patch that it is in.


def test_rounding_does_not_swamp_the_variance_of_data_that_come_in_order():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 11)] * 2), -1).reshape(-1, 2)[:120]
    draws = draws_of(mt.TreedGP(draws=8, max_leaves=1, stacking=False).fit(X[:60], X[:60, 0]))
    ones = np.ones_like(draws.hyper.nugget)
    hyper = draws.hyper._replace(
        lengthscale=np.full_like(draws.hyper.lengthscale, 0.5),
        nugget=1e-11 * ones,
        coefficient_variance=1e-3 * ones,
        sites=1e4 * ones[..., None],  # the smoothness
    )
    ordered, shuffled = (
        mt.Posterior(replace(draws, hyper=hyper, data=check_data(x, x[:, 0] ** 2))).predict(NEW)[1]
        for x in (grid, np.random.default_rng(0).permutation(grid))
    )
    np.testing.assert_allclose(ordered, shuffled, rtol=0.05)


def test_a_warm_start_from_far_fewer_points_is_a_cold_fit():
    x, model = X[:60], mt.TreedGP(draws=8)
    earlier = model.fit(x[:15], stepped(x[:15]))
    warm, cold = (model.fit(x, stepped(x), warm_start=start) for start in (earlier, None))
    np.testing.assert_array_equal(warm.predict(AWAY), cold.predict(AWAY))


@pytest.mark.filterwarnings("ignore::mads_tgp_jax.ConvergenceWarning")
def test_warm_searches_that_are_stuck_take_the_tree_of_a_cold_one(monkeypatch):
    x, refit = X[:60], fitting.TreeFinder.refit
    earlier = mt.TreedGP(draws=8, max_leaves=1).fit(x, stepped(x))

    def stuck(finder, searches, **settle):
        """Only a search from nothing says whether to settle."""
        return refit(finder, searches, **settle) if settle else None

    monkeypatch.setattr(fitting.TreeFinder, "refit", stuck)
    monkeypatch.setattr("mads_tgp_jax.tgp.trees.moves.move", lambda mover, trees, *rest: trees)
    warm = mt.TreedGP(draws=8, min_leaf=6).fit(x, stepped(x), warm_start=earlier)
    assert warm.traces()["leaves"].min() > 1
    assert rmse(warm) < 0.1 * rmse(earlier)
