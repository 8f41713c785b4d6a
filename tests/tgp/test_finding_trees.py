"""Fits find the tree, know where they cannot be sure, and keep to a cap on their leaves."""

import numpy as np
import pytest
from scipy.stats import qmc

import mads_tgp_jax as mt

X, NEW = qmc.LatinHypercube(2, rng=3).random(40), np.random.default_rng(0).random((2000, 2))


def slanted(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2 + 2 * (x.sum(axis=1) > 1)


def curved(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] - 2 * (np.hypot(*(x - [0.4, 0.5]).T) < 0.36)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_is_not_lost_between_two_wrong_cuts(seed):
    posterior = mt.TreedGP().fit(X, np.sin(3 * X[:, 1]) + 3 * (X[:, 0] > 0.5), seed)
    for tree in posterior.trees[::7]:
        leaf = tree.leaf_of(X)
        assert not set(leaf[X[:, 0] > 0.5]) & set(leaf[X[:, 0] <= 0.5])
    assert posterior.most_probable_tree.root[:2] == (0, pytest.approx(0.5, abs=0.02))


@pytest.mark.parametrize("cliff", [slanted, curved])
def test_a_cliff_off_the_axes_is_never_confidently_wrong(cliff):
    treed, plain = (mt.TreedGP(max_leaves=k).fit(X, cliff(X)) for k in (None, 1))
    mean, variance = treed.predict(NEW)
    assert np.mean(np.abs(mean - cliff(NEW)) > 10 * np.sqrt(variance)) <= 1 / 500
    densities = [fitted.log_density(NEW, cliff(NEW)).mean() for fitted in (treed, plain)]
    assert densities[0] > densities[1] + 3


@pytest.mark.parametrize("cliff", [slanted, curved])
def test_an_oblique_split_reads_in_the_users_units(cliff, tmp_path):
    x, new = X * [100, 0.1] + [500, 0], NEW * [100, 0.1] + [500, 0]
    posterior = mt.TreedGP().fit(x, cliff(X))
    tree = posterior.most_probable_tree
    root, offset = tree.root, new - tree.root.origin
    left = offset @ root.linear + offset**2 @ root.square <= root.threshold
    assert tree.is_oblique
    np.testing.assert_array_equal(tree.leaf_of(new), ~left)
    # The printed inequality, as Python.
    text = str(tree).splitlines()[0].replace(" (", " * (").replace("²", "**2")
    text = text.replace(" x[", " * x[").replace("+ *", "+").replace("- *", "-")
    assert np.mean(eval(text, {"x": new.T}) == left) > 0.99
    with pytest.raises(ValueError, match="no boxes: use leaf_of"):
        _ = tree.boxes
    posterior.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        mt.Posterior.load(tmp_path / "fit").predict(new), posterior.predict(new)
    )


def test_without_oblique_splits_every_leaf_is_a_box():
    posterior = mt.TreedGP(oblique=0, max_thin=1).fit(X, slanted(X))
    assert not any(tree.is_oblique for tree in posterior.trees)


def test_leaves_keep_to_their_cap_on_data_that_grow_by_stages(capsys):
    def function(x):
        return np.sin(4 * x[:, 0]) * x[:, 1] + (x[:, 1] > 0.3)

    x = np.random.default_rng(1).random((900, 2))
    model = mt.TreedGP(max_leaf_points=64, draws=8, chains=2, burn_in=20)
    posterior = model.fit(x, function(x), progress=True)
    assert all(min(n := np.bincount(t.leaf_of(x))) >= 11 and max(n) <= 64 for t in posterior.trees)
    away = NEW[np.abs(NEW[:, 1] - 0.3) > 0.05]
    assert np.sqrt(np.mean((posterior.predict(away)[0] - function(away)) ** 2)) < 0.005
    assert "fit: 100%" in capsys.readouterr().err


def test_needless_splits_are_merged_again():
    def smooth(x):
        return np.sin(4 * x[:, 0]) * x[:, 1]

    x = NEW[:120]
    stepped = mt.TreedGP(draws=4).fit(x, smooth(x) + (x[:, 0] > 0.5) + 2 * (x[:, 1] > 0.5))
    assert min(tree.n_leaves for tree in stepped.trees) == 4
    merged = mt.TreedGP(draws=4, burn_in=1, stacking=False).fit(x, smooth(x), warm_start=stepped)
    assert [tree.n_leaves for tree in merged.trees] == [1] * 4
