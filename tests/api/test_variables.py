"""Named variables, labels and log scales."""

import csv
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from splitting import stepwise

import mads_tgp_jax as mt

METHODS = ["mads", "quadratic", "tgp", "hybrid"]
ALLOYS = {"steel": (0.5, 1.0), "titanium": (1.5, 0.0), "brass": (1.0, 0.5)}  # best thickness, cost
BOUNDS = {
    "thickness": (0.1, 2.0),
    "rate": mt.Real(1e-6, 1e2, log=True),
    "stages": mt.Integer(1, 12),
    "alloy": mt.Choice(list(ALLOYS)),
}
START = {"thickness": 0.5, "rate": 0.3, "stages": 2, "alloy": "steel"}


def plant(p):
    thickness, cost = ALLOYS[p["alloy"]]
    rise = (p["thickness"] - thickness) ** 2 + (np.log10(p["rate"]) + 3) ** 2
    return cost + rise + (p["stages"] - 7) ** 2 / 10


def run(fun=plant, bounds=BOUNDS, **options):
    return mt.minimize(fun, bounds=bounds, **{"method": "mads", "max_evals": 30} | options)


@pytest.mark.parametrize("method", METHODS)
def test_a_design_by_name(method):
    calls = []
    result = run(lambda p: calls.append(p) or plant(p), x0=START, method=method, max_evals=160)
    assert calls[0] == START
    assert calls == result.history.params
    assert {tuple(map(type, p.values())) for p in calls} == {(float, float, int, str)}
    assert (result.params["alloy"], result.params["stages"]) == ("titanium", 7)
    assert result.params["rate"] == pytest.approx(1e-3, rel=0.5)
    assert result.fun == plant(result.params) < 0.05
    assert "titanium" in repr(result)
    assert pickle.loads(pickle.dumps(result)).params == result.params


def test_in_a_list_the_vector_holds_the_index():
    result = run(lambda x: (x[0] - 2) ** 2 + x[1], [mt.Choice("a b c d".split()), mt.Integer(3, 9)])
    assert result.x.tolist() == [2, 3]
    assert "params" not in result


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_labels_changes_nothing(method):
    first, second = (
        run(bounds=BOUNDS | {"alloy": mt.Choice(order)}, method=method, max_evals=40).history
        for order in (["steel", "titanium", "brass"], ["brass", "steel", "titanium"])
    )
    assert first.params == second.params
    assert (first.x != second.x).any()


@pytest.mark.parametrize("method", METHODS)
def test_labels_alone_are_each_evaluated_once(method):
    bounds = {"a": mt.Choice([None, True, 2.5]), "b": mt.Choice("uvwx"[i] for i in range(4))}
    table = dict(zip(itertools.product([None, True, 2.5], "uvwx"), range(12, 0, -1), strict=True))
    result = run(lambda p: table[p["a"], p["b"]], bounds, method=method, max_evals=50)
    assert result.params == {"a": 2.5, "b": "x"}
    assert not result.history.replicate.any()


@pytest.mark.slow
def test_a_dearer_label_wins_with_other_sizes():
    """At the same area the strong alloy costs more, so no single change gains."""
    alloys = {"weak": (1.0, 1.0), "poor": (0.8, 1.5), "strong": (4.0, 2.5), "dear": (4.2, 9.0)}

    def bar(p):
        strength, price = alloys[p["alloy"]]
        return price * p["width"] * p["depth"], [2 - strength * p["width"] * p["depth"] ** 2]

    bounds = {"width": (0.1, 3), "depth": (0.1, 1), "alloy": mt.Choice(alloys.keys())}
    x0 = {"width": 2, "depth": 1, "alloy": "weak"}
    result = run(bar, bounds, x0=x0, n_initial=0, method="hybrid", max_evals=60)
    assert result.params["alloy"] == "strong"
    assert result.fun == pytest.approx(2.5 * 2 / 4, rel=1e-3)


def test_a_log_scale_spreads_the_design_over_the_decades_and_reaches_its_bounds():
    bounds = {"k": mt.Real(1e-8, 1.0, log=True)}
    design = run(lambda p: 0.0, bounds, n_initial=8, max_evals=8).history.x[:, 0]
    np.testing.assert_allclose(np.sort(np.log10(design)), np.arange(8) - 7.5, atol=0.7)
    assert run(lambda p: p["k"], bounds).params == {"k": 1e-8}
    assert run(lambda p: -p["k"], bounds).params == {"k": 1.0}


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.usefixtures("without_treed_gps")
def test_a_split_run_is_the_unbroken_one(tmp_path, method, count):
    options = {"bounds": BOUNDS, "method": method, "max_evals": 90}
    split = stepwise(tmp_path / "a", plant, count, **options).history
    whole = stepwise(tmp_path / "b", plant, count, reopen=False, **options).history
    assert ("extended poll" if method == "mads" else "basin") in whole.step
    assert split.step == whole.step
    np.testing.assert_allclose(split.x, whole.x, rtol=1e-6)
    assert mt.History.from_journal(tmp_path / "a").params == split.params


@pytest.mark.parametrize("form", ["history", "journal", "dicts", "frame"])
def test_known_points_are_matched_by_name_and_label(tmp_path, form):
    earlier = run(journal=tmp_path / "j", max_evals=60)
    history = earlier.history
    known = {
        "history": history,
        "journal": tmp_path / "j",
        "dicts": (history.params, history.f),
        "frame": (history.to_pandas(), history.f),
    }[form]
    turned = dict(reversed((BOUNDS | {"alloy": mt.Choice(sorted(ALLOYS))}).items()))
    result = run(bounds=turned, known=known, max_evals=5)
    assert result.fun == plant(result.params) <= earlier.fun
    assert not any(p in history.params for p in result.history.params)


def test_a_known_point_with_a_label_that_is_gone_is_never_the_answer():
    known = run(x0=START | {"alloy": "titanium", "stages": 7, "rate": 1e-3, "thickness": 1.5})
    result = run(bounds=BOUNDS | {"alloy": mt.Choice(["steel", "brass"])}, known=known)
    assert result.fun == plant(result.params) >= 0.5


@pytest.mark.slow
def test_workers_and_known_constraints_get_dicts():
    result = run(workers=2, known_constraints=lambda p: p["stages"] - 4 - (p["alloy"] == "brass"))
    assert result.history.f.tolist() == list(map(plant, result.history.params))
    assert all(p["stages"] <= 4 + (p["alloy"] == "brass") for p in result.history.params)


def test_points_that_went_through_a_table_are_told(tmp_path):
    optimizer = mt.Optimizer(bounds=BOUNDS, method="mads")
    asked = optimizer.ask(6)
    pd.DataFrame(asked).to_csv(tmp_path / "t.csv", float_format="%.6g")
    for _, row in pd.read_csv(tmp_path / "t.csv").iterrows():
        optimizer.tell(row, plant(row))
    assert optimizer.pending == []
    assert optimizer.result().history.params == asked


def test_a_program_gets_the_text(tmp_path):
    (program := tmp_path / "bb.sh").write_text("#!/bin/sh\nawk '{print length($2) + $1}' \"$1\"\n")
    program.chmod(0o755)
    bounds = {"n": mt.Integer(1, 3), "alloy": mt.Choice(["steel", "tin", "$(brass)"])}
    result = run(mt.Executable(program), bounds)
    assert (result.params, result.fun) == ({"n": 1, "alloy": "tin"}, 4)
    with pytest.raises(ValueError, match="cast iron"):
        run(mt.Executable(program), {"alloy": mt.Choice(["cast iron", "tin"])})


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    bounds = {"=name": mt.Choice(["=1+1", "007", "3-4", "plain", "a,b"]), "f": (0, 1)}
    run(lambda p: p["f"], bounds, n_initial=10).history.to_csv(tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines())
    assert header[1:4] == ["'=name", "f (variable)", "f"]
    assert {row[1] for row in rows} == {"'=1+1", "'007", "'3-4", "plain", "a,b"}


@pytest.mark.slow
def test_the_surrogate_has_the_names_and_labels():
    bounds = {"x": (0, 1), "alloy": mt.Choice(list(ALLOYS))}
    result = run(lambda p: p["x"] + ALLOYS[p["alloy"]][1], bounds, n_initial=30)
    new = pd.DataFrame({"x": 0.5, "alloy": list(ALLOYS)})
    np.testing.assert_allclose(result.surrogate().predict(new)[0], [1.5, 0.5, 1.0], atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": START | {"alloy": "tin"}}, r"x0\['alloy'\] = 'tin' is not one of its labels"),
        ({"x0": START | {"stages": 2.5}}, r"x0\['stages'\] = 2.5"),
        ({"x0": START | {"rate": 0}}, r"outside bounds\['rate'\]"),
        ({"x0": START | {"colour": 1}}, "'colour', which is not one of"),
        ({"x0": {"rate": 1}}, "no value for 'thickness'"),
        ({"x0": {"a": 1}, "bounds": [(0, 2)]}, "bounds must be a dict too"),
        ({"bounds": {"alloy": ["steel", "brass"]}}, "mt.Choice"),
        ({"bounds": {0: (0, 1)}}, "must be text"),
        ({"bounds": {"a": (2, 1)}}, r"bounds\['a'\]"),
        ({"granularity": {"stages": 0.5}}, "takes no granularity"),
    ],
)
def test_a_mistake_costs_no_evaluation(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(pytest.fail, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mt.Real(0, 1, log=True), "positive bounds"),
        (lambda: mt.Integer(0.5, 3), "whole numbers"),
        (lambda: mt.Choice("steel"), "a list of labels"),
        (lambda: mt.Choice([]), "1 to 64"),
        (lambda: mt.Choice([1, "1"]), "must differ"),
        (lambda: mt.Choice([np.sin]), "a journal can hold"),
    ],
)
def test_a_variable_that_makes_no_sense(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


@pytest.mark.slow
def test_the_surrogate_takes_params_and_no_index_for_a_label():
    def fun(p):
        return np.log10(p["rate"]) ** 2 - 10 * p["n"]

    bounds = {"rate": mt.Real(1e-6, 1e2, log=True), "n": mt.Choice([1, 2, 3])}
    result = run(fun, bounds, n_initial=30)
    posterior, new = result.surrogate(), [{"n": 1, "rate": 1e-5}, {"n": 3, "rate": 1e-4}]
    np.testing.assert_allclose(posterior.predict(new)[0], list(map(fun, new)), atol=0.5)
    assert posterior.predict(result.params)[0] == pytest.approx(result.fun, abs=0.1)
    with pytest.raises(ValueError, match=r"2 may be the label 2 of .n.*index of 3"):
        posterior.predict(result.x)


@pytest.mark.parametrize("labels", [[None, "zinc"], ["10-20", "+x"]])
def test_a_table_goes_back_into_known(labels, tmp_path):
    bounds = {"a": (0, 1), "coat": mt.Choice(labels)}
    first = run(lambda p: p["a"] + labels.index(p["coat"]), bounds, max_evals=8)
    first.history.to_csv(tmp_path / "t.csv")
    for table in (first.history.to_pandas(), pd.read_csv(tmp_path / "t.csv")):
        again = run(lambda p: 9.0, bounds, known=(table, table["f"]), max_evals=1)
        assert again.params == pytest.approx(first.params)
        assert run(lambda p: 9.0, bounds, known=table, max_evals=1).params == again.params
    with pytest.raises(ValueError, match="lacks the variable 'b'"):
        run(bounds=bounds | {"b": (0, 1)}, known=first.history)


def test_scipys_constraints_get_the_dict_too():
    limits = [NonlinearConstraint(lambda p: p["stages"], 4, 9)]
    limits += [{"type": "ineq", "fun": lambda p: 5 - p["stages"]}]
    assert {p["stages"] for p in run(known_constraints=limits).history.params} == {4, 5}


def test_a_pair_of_booleans_is_no_range():
    with pytest.raises(TypeError, match="Choice"):
        run(bounds={"fan": [False, True]})
