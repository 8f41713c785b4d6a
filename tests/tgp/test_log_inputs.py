"""A fit on a log scale, beside the same fit with the logarithm taken by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mads_tgp_jax as mt

U = np.random.default_rng(0).uniform([-6, 0], [2, 1], (40, 2))
Y = np.sin(U[:, 0]) + U[:, 1] + 9 * (U[:, 0] > -2)
NEW = np.array([[-5.0, 0.3], [0.5, 0.8]])


def plain(u):
    return pd.DataFrame({"rate": 10 ** u[:, 0], "t": u[:, 1]})


@pytest.fixture(scope="module")
def fits():
    by_hand = np.column_stack([np.log10(plain(U)["rate"]), U[:, 1]])
    return mt.TreedGP().fit(plain(U), Y, log=["rate"]), mt.TreedGP().fit(by_hand, Y)


def test_every_form_of_a_point_predicts_alike(fits, tmp_path):
    (logged, by_hand), table = fits, plain(NEW)
    logged.save(tmp_path / "p.npz")
    loaded, expected = mt.Posterior.load(tmp_path / "p.npz"), by_hand.predict(NEW)[0]
    for given in (table, table.to_numpy(), table.to_dict("records"), table.to_dict("list")):
        np.testing.assert_allclose(loaded.predict(given)[0], expected, atol=1e-6)
    with jax.enable_x64():
        predict, pytree = logged.to_jax()
        np.testing.assert_allclose(predict(pytree, table.to_numpy())[0], expected, atol=1e-6)


def test_results_are_in_plain_values(fits):
    (logged, by_hand), table = fits, plain(NEW).to_numpy()
    np.testing.assert_allclose(logged.X, plain(U))
    np.testing.assert_allclose(logged.best(table, by="mean").points, table[:1])
    step = table * [1e-4, 0]
    slope = (logged.predict(table + step)[0] - logged.predict(table - step)[0]) / (2 * step[:, 0])
    np.testing.assert_allclose(logged.mean_gradient(table)[:, 0], slope, rtol=1e-3)
    ours = logged.sensitivity([(1e-5, 1e-3), None], size=2)
    theirs = by_hand.sensitivity([(-5, -3), None], size=2)
    np.testing.assert_allclose(ours.total, theirs.total, atol=1e-4)
    np.testing.assert_allclose(ours.grid[0], 10 ** theirs.grid[0])


def test_trees_and_pictures_say_that_they_show_the_logarithm(fits):
    assert repr(fits[0].most_probable_tree).startswith("log10(rate) <= -")
    given = {"inputs": "rate", "at": {"t": 0.5, "rate": 1}, "bounds": [(1e-4, 10)]}
    ax = mt.plot.surrogate(fits[0], ax=Figure().subplots(), **given)
    assert (ax.get_xlabel(), ax.get_xlim()) == ("log10(rate)", (-4, 1))
    u, mean = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(mean, fits[1].predict(np.c_[u, 0 * u + 0.5])[0], atol=1e-6)


def test_mistakes_are_named(fits):
    with pytest.raises(ValueError, match="positive"):
        fits[0].predict([0, 0.5])
    with pytest.raises(ValueError, match="has the names"):
        fits[0].predict({"rate": 1})
    with pytest.raises(ValueError, match="log has 'speed'"):
        mt.TreedGP().fit(plain(U), Y, log=["speed"])
