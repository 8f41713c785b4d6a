"""Labels, integers and grids on their way into a posterior, and out of it."""

from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import check_data
from mads_tgp_jax.tgp.uses.ranges import ranges_of

QUICK = mt.TreedGP(sampler="map", max_leaves=1)
T = np.random.default_rng(0).random(30)


def sampled(fun, bounds, **options):
    return mt.minimize(fun, bounds=bounds, method="mads", n_initial=30, max_evals=30, **options)


@pytest.mark.parametrize("labels", [[True, False], [4, 1, 2], ["NA", None, 2.5]])
def test_a_runs_labels_go_in_and_come_out(labels, tmp_path):
    bounds = {"k": mt.Choice(labels), "t": (0, 1)}
    result = sampled(lambda p: p["t"] - 2 * labels.index(p["k"]), bounds)
    result.surrogate(model=QUICK).save(tmp_path / "fit")
    posterior, history = mt.Posterior.load(tmp_path / "fit"), result.history
    table = history.to_pandas()
    rows = [list(point.values()) for point in history.params]
    assert repr(posterior.X.tolist()) == repr(rows)
    for given in (table, rows, history.params, list(table.itertuples()), posterior.X):
        np.testing.assert_allclose(posterior.predict(given)[0], history.f, atol=0.02)
    assert posterior.predict(table[["t", "k"]].iloc[3])[0] == pytest.approx(history.f[3], abs=0.02)
    assert repr(posterior.best(table, by="mean").points[0, 0]) == repr(labels[-1])
    assert repr(posterior.next_points(rows, 1)[0, 0]) in map(repr, labels)


def test_an_index_that_is_also_a_label_is_never_read_in_silence(tmp_path):
    result = sampled(lambda p: p["t"] + p["k"], {"k": mt.Choice([True, False]), "t": (0, 1)})
    result.surrogate(model=QUICK).save(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"1 may be the label 1 of 'k'.*index of False"):
        mt.Posterior.load(tmp_path / "fit").predict(result.x)


@pytest.mark.parametrize(
    "texts", [["007", "012", "104"], ["304", "316", "316L"], ["1.1", "1.10", "2"], [304, "316L"]]
)
def test_text_is_labels(texts):
    frame = pd.DataFrame({"grade": texts * 5, "t": 0.5})
    y = np.arange(len(frame))
    for given in (frame, frame.to_numpy(), frame.to_dict("records"), frame.to_dict("list")):
        assert check_data(given, y).levels == {0: texts}


def test_text_that_may_be_numbers_or_labels_is_refused():
    frame, y = pd.DataFrame({"grade": ["304", "316"] * 5}), np.arange(10.0)
    with pytest.raises(ValueError, match="column 'grade' of X is text such as '304'"):
        check_data(frame, y)
    assert check_data(frame, y, ["grade"]).levels == {0: ["304", "316"]}


def test_measurements_in_text_are_numbers_and_a_slip_is_named():
    texts = [f"{t:.3f}" for t in T]
    data = check_data(pd.DataFrame({"mass": texts}), T)
    np.testing.assert_allclose(data.x[:, 0], T, atol=1e-3)
    with pytest.raises(ValueError, match=r"column 'mass' of X .* '0,5'"):
        check_data(pd.DataFrame({"mass": [*texts[1:], "0,5"]}), T)
    assert not check_data([["1", "2"]] * 30, T).levels  # as `csv.reader` gives numbers


def test_whatever_has_names_is_matched_by_name():
    data = check_data(pd.DataFrame({"temp": T, "time": T}), T)
    point = namedtuple("Point", "time temp")(10, 80)
    records = np.array([(10, 80)], dtype=[("time", float), ("temp", float)])
    frame = pd.DataFrame([point]).assign(note="other")
    for given in (point, [point], records, records[0], frame, frame.iloc[0], [frame.iloc[0]]):
        assert data.check_points("X", given).tolist() == [[80, 10]]
    with pytest.raises(ValueError, match="has the columns"):
        data.check_points("X", namedtuple("Point", "time heat")(10, 80))


def test_a_declared_level_without_data_is_more_uncertain():
    metal = pd.Categorical(["tin", "zinc"] * 15, ["tin", "zinc", "lead"])
    frame = pd.DataFrame({"metal": metal, "t": T})
    posterior = QUICK.fit(frame, T + (metal == "tin"))
    variance = posterior.predict({"metal": ["tin", "zinc", "lead"], "t": 0.5})[1]
    assert variance[2] > 10 * variance[:2].max()
    frame.loc[0, "metal"] = "lead"
    scores = mt.compare({"gp": QUICK}, frame, T + (metal == "tin"), folds=2)
    assert scores.held_out["gp"].variance.argmax() == 0


@pytest.mark.parametrize("named", [True, False])
def test_sensitivity_keeps_an_integer_whole(named):
    kinds = {"x": (0, 1), "n": mt.Integer(0, 1), "m": mt.Choice([0, 1])}
    bounds = kinds if named else list(kinds.values())
    posterior = sampled(lambda p: sum(p.values() if named else p), bounds).surrogate(model=QUICK)
    for given in (None, bounds):
        analysis = posterior.sensitivity(given, size=4)
        np.testing.assert_allclose(analysis.first_order, [1 / 7, 3 / 7, 3 / 7], atol=0.02)
        assert analysis.grid[1].tolist() == [0, 1]


def test_a_saved_surrogate_keeps_its_grid_and_its_integers(tmp_path):
    bounds = {"x": (0, 0.3), "n": mt.Integer(0, 4), "m": mt.Choice([0, 1])}
    result = sampled(lambda p: sum(p.values()), bounds, granularity={"x": 0.1, "n": 2})
    result.surrogate(model=QUICK).save(tmp_path / "fit")
    posterior = mt.Posterior.load(tmp_path / "fit")
    grid = posterior.sensitivity({"m": mt.Choice([1])}, size=1).grid
    assert [values.tolist() for values in grid] == [[0, 0.1, 0.2, 0.3], [0, 2, 4], [1]]
    assert list(map(type, posterior.X[0])) == [float, int, int]


def test_bounds_say_how_a_frames_columns_vary():
    data = check_data(pd.DataFrame({"n": [1, 3, 2], "t": [1.0, 3, 2], "k": list("aba")}), T[:3])

    def values(bounds):
        return [extent.at(extent.grid()).tolist() for extent in ranges_of(data, bounds)]

    assert values(None) == [[1, 2, 3], pytest.approx(np.linspace(1, 3, 21)), ["a", "b"]]
    assert values({0: (2, 3)}) == values({"n": (2, 3)}) != values(None)
    n, t, _ = values({"t": mt.Integer(None, 2), "n": mt.Real(1, 100, log=True)})
    assert (n[10], t) == (pytest.approx(10), [1, 2])
    for bounds, words in [
        ({"time": (0, 1)}, "'time', which is not one of"),
        ({"n": (1.2, 1.8)}, "no multiple of 1"),
        ({"k": mt.Choice(["c"])}, "has the label 'c'"),
        ({"k": ["a"]}, "must be an mt.Choice"),
    ]:
        with pytest.raises(ValueError, match=words):
            values(bounds)


def in_polars(columns):
    return pl.DataFrame(columns, schema_overrides={"metal": pl.Categorical})


def in_arrow(columns):
    return pa.table(columns | {"metal": pa.array(columns["metal"]).dictionary_encode()})


@pytest.mark.parametrize("table", [in_polars, in_arrow])
def test_polars_and_arrow_give_the_fit_that_pandas_gives(table):
    columns = {"t": T.tolist(), "metal": ["zinc", "tin"] * 15, "n": list(range(30))}
    y = T + 2 * (np.arange(30) % 2)
    posterior, expected = QUICK.fit(table(columns), y), QUICK.fit(pd.DataFrame(columns), y)
    assert (posterior.names, posterior.levels) == (list(columns), {1: ["tin", "zinc"]})
    assert repr(posterior.X.tolist()) == repr(expected.X.tolist())
    new = {"metal": ["tin", "zinc"], "note": ["a", "b"], "n": [3, 4], "t": [0.5, 0.25]}
    np.testing.assert_array_equal(
        posterior.predict(table(new)), expected.predict(pd.DataFrame(new))
    )
    np.testing.assert_allclose(posterior.predict(table(new))[0], [2.5, 0.25], atol=0.02)
    assert posterior.best(table(new), by="mean").points.tolist() == [[0.25, "zinc", 4]]
    with pytest.raises(ValueError, match="column 'metal' of X has a missing label"):
        QUICK.fit(table(columns | {"metal": [None, *columns["metal"][1:]]}), y)


def test_a_frame_declares_its_levels_and_their_order():
    enum = pl.Series(["tin", "zinc"], dtype=pl.Enum(["lead", "zinc", "tin"]))
    dictionary = pa.DictionaryArray.from_arrays([2, 1], ["lead", "zinc", "tin"])
    categories = pd.Categorical(["tin", "zinc"], ["lead", "zinc", "tin"])
    for table in (pl.DataFrame({"metal": enum}), pd.DataFrame({"metal": categories})):
        data = check_data(table, [0, 1])
        assert (data.levels, data.x.tolist()) == ({0: ["lead", "zinc", "tin"]}, [[2], [1]])
    data = check_data(pa.table({"metal": dictionary}), [0, 1])  # It claims no order.
    assert (data.levels, data.x.tolist()) == ({0: ["lead", "tin", "zinc"]}, [[1], [2]])
