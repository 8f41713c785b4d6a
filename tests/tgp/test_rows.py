"""A mask and an index keep their meaning, wherever rows are given."""

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.sklearn import TreedGPRegressor
from mads_tgp_jax.tgp.data import check_data

TABLE = pd.DataFrame(np.random.default_rng(0).random((12, 4)), columns=["a", "b", "y", "noise"])
SHUFFLED, X = TABLE.sort_values("a"), TABLE[["a", "b"]]
MASKED = np.ma.masked_values(np.where(np.arange(24).reshape(12, 2) == 7, -9999, X), -9999)
LABELS = np.ma.masked_array(list("uv" * 6), MASKED.mask[:, 1])
WITH_A_MASK = {
    "array": MASKED,
    "columns": {"a": MASKED[:, 0], "b": MASKED[:, 1]},
    "integers": {"a": MASKED[:, 0], "b": MASKED[:, 1].astype(int)},
    "lists": {"a": list(MASKED[:, 0]), "b": list(MASKED[:, 1])},
    "rows": list(MASKED),
    "dicts": [{"a": a, "b": b} for a, b in MASKED],
    "records": MASKED.view([("a", float), ("b", float)])[:, 0],
}


@pytest.mark.parametrize("form", WITH_A_MASK)
def test_a_masked_input_is_refused_by_its_row(form):
    with pytest.raises(ValueError, match="row 3"):
        check_data(WITH_A_MASK[form], TABLE.y)
    with pytest.raises(ValueError, match="row 3"):
        check_data(X, TABLE.y).check_points("X_new", WITH_A_MASK[form])


def test_a_mask_is_seen_in_labels_and_by_scikit_learn():
    with pytest.raises(ValueError, match="missing label"):
        check_data({"a": TABLE.a, "b": LABELS}, TABLE.y)
    for given in ((MASKED, TABLE.y), (X, MASKED[:, 1])):
        with pytest.raises(ValueError, match="NaN"):
            TreedGPRegressor().fit(*given)
    whole = check_data({"n": np.ma.masked_equal(np.arange(12), -1)}, TABLE.y)
    assert whole.steps == {0: 1}


def test_a_run_takes_no_value_from_under_a_mask():
    options = {"bounds": [(-1e4, 1)] * 2, "method": "mads", "max_evals": 1}
    assert mt.minimize(np.sum, known=(X.values, MASKED[:, 1]), **options).fun > -9999
    with pytest.raises(ValueError, match="finite"):
        mt.minimize(np.sum, known=(MASKED, TABLE.y), **options)
    with pytest.raises(ValueError, match="finite"):
        mt.minimize(np.sum, MASKED[3], **options)


@pytest.mark.parametrize("inputs", [X, X.a, {"a": TABLE.a, "b": SHUFFLED.b}])
def test_rows_are_paired_by_their_index(inputs):
    data = check_data(inputs, SHUFFLED[["y"]], noise_variance=TABLE.noise[::-1])
    np.testing.assert_array_equal(data.x, X.values[:, : data.x.shape[1]])
    np.testing.assert_array_equal([data.y, data.noise_variance], [TABLE.y, TABLE.noise])


def test_new_observations_and_known_points_are_paired_by_their_index():
    posterior = mt.TreedGP(max_leaves=1, sampler="map").fit(X, TABLE.y)
    np.testing.assert_array_equal(
        posterior.log_density(X, SHUFFLED.y), posterior.log_density(X, TABLE.y.values)
    )
    options = {"bounds": [(0, 1)] * 2, "method": "mads", "max_evals": 1}
    result = mt.minimize(lambda x: 9.0, known=(X, SHUFFLED.y), **options)
    np.testing.assert_array_equal(result.x, X.values[TABLE.y.argmin()])


def test_rows_that_no_index_pairs():
    counted = pd.Series(SHUFFLED.y.values[:8])
    np.testing.assert_array_equal(check_data(SHUFFLED.a[:8], counted).y, counted)
    with pytest.raises(ValueError, match="index of y does not match"):
        check_data(X[2:], SHUFFLED.y[2:])
    with pytest.raises(ValueError, match=r"give y.loc\[X.index\]"):
        TreedGPRegressor().fit(X, SHUFFLED.y)


def test_an_index_that_only_counts_cannot_say_how_to_pair_sorted_rows():
    with pytest.raises(ValueError, match=r"index of y is just 0, 1.*\.loc.*\.to_numpy"):
        check_data(SHUFFLED.a, TABLE.y)
    named = TABLE.rename(index=str)
    for x, y in [(SHUFFLED.a, TABLE.y[::-1]), (named.a.sort_values(), named.y)]:
        np.testing.assert_array_equal(check_data(x, y).y, SHUFFLED.y)
