"""Goals made of outputs: expressions, vectors, limits on the variables, cases and fits."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt

BOUNDS = {"a": (0, 2), "b": (0, 2)}
GOAL = {"objectives": {"lift / drag": "max"}, "constraints": ["heat <= 1.5", "sum(heat) >= a"]}


@pytest.fixture
def without_models(without_treed_gps, monkeypatch):
    monkeypatch.setattr("mads_tgp_jax.search.guard.StartupCheck.self_test", lambda *_: None)


def wing(p):
    return {"lift": p["a"] + p["b"], "drag": 1 + p["b"] ** 2, "heat": [p["a"], p["b"], 0.1]}


def run(fun=wing, **options):
    return mt.minimize(fun, **{"bounds": BOUNDS, "method": "mads", "max_evals": 25} | options)


def test_an_expression_gives_the_run_of_the_hand_written_goal(tmp_path):
    def by_hand(p):
        lift, drag, heat = wing(p).values()
        return -lift / drag, [max(heat) - 1.5, -(sum(heat) - p["a"])]

    result, plain = run(**GOAL, journal=tmp_path / "j"), run(by_hand)
    assert result.outputs["lift / drag"] == result.fun == -plain.fun
    for history in (result.history, mt.History.from_journal(tmp_path / "j")):
        assert np.array_equal(history.x, plain.history.x)
        assert history.c == pytest.approx(plain.history.c)
        assert np.array_equal(history.outputs["heat"][:, :2], history.x)
        assert history.to_pandas()["lift / drag"].tolist() == history.f.tolist()


def test_vectors_go_back_into_known(tmp_path):
    first = run(lambda p: wing(p) if p["a"] < 1.7 else None, **GOAL, journal=tmp_path / "j")
    first.history.to_csv(tmp_path / "h.csv")
    rows = [p | wing(p) for p in first.history.params if p["a"] < 1.7]
    forms = [first, tmp_path / "j", tmp_path / "h.csv", first.history.to_pandas(), rows * 2]
    for known in [*forms, pd.DataFrame(rows)]:
        optimizer = mt.Optimizer(bounds=BOUNDS, method="mads", known=known, **GOAL)
        np.testing.assert_equal(optimizer.result().outputs, first.outputs)
        assert optimizer._study.ledger.composition.size == 5


@pytest.mark.parametrize(
    "name", ["lift/drag", "v(out)", "log(P)", "yield (%)", "mass / kg", "Na+", "s[0]", "450", "-dG"]
)
def test_text_that_equals_an_outputs_name_is_that_name(name, tmp_path):
    goal = {"objectives": name, "journal": tmp_path / "j"}
    result = run(lambda p: {name: p["a"] - 1, "lift": 5, "P": 3}, **goal)
    assert result.history.f.tolist() == (result.history.x[:, 0] - 1).tolist()
    assert list(result.history.outputs) == [name, "lift", "P"]
    assert run(pytest.fail, **goal).fun == run(lambda p: p["a"] - 1, objectives=name).fun
    result.history.to_csv(tmp_path / "h.csv")
    optimizer = mt.Optimizer(
        bounds=BOUNDS, method="mads", objectives=name, known=tmp_path / "h.csv"
    )
    assert optimizer.result().fun == result.fun
    assert optimizer._study.ledger.composition is None
    assert run(pytest.fail, **goal | {"objectives": f"2 * '{name}'"}).fun == 2 * result.fun


@pytest.mark.parametrize(
    ("fun", "goal"),
    [
        (lambda p: np.array([[p["a"], 2]]), {"objectives": "sum(y)"}),
        (lambda p: p["k"], {"objectives": "sum(y)", "cases": {"k": [1, 2]}}),
        (lambda p: 3, {"objectives": "y", "constraints": ["a <= 1"]}),
    ],
)
def test_the_only_output_may_come_without_its_name(fun, goal):
    assert run(fun, x0=[1, 1], max_evals=1, **goal).fun == 3


def test_a_journal_keeps_a_name_that_looks_like_a_bad_expression(tmp_path):
    name, path = "max(v(out))", tmp_path / "j"
    first = run(lambda p: {"f": p["a"]}, objectives="f", journal=path)
    path.write_text(path.read_text().replace('{"f":', json.dumps({name: 0})[:-2]))
    assert run(pytest.fail, objectives=name, journal=path).fun == first.fun


@pytest.mark.parametrize(
    ("text", "outputs", "error"),
    [
        ("u / w", {"u": 1, "w": 0}, "u / w is nan"),
        ("log(u)", {"u": -1}, "log(u) is nan"),
        ("max(u)", {"u": [1, np.nan, 2]}, "u[1]"),
        ("u ** 0", {"u": np.nan}, "u"),
        ("u[2]", {"u": [1, 2]}, "in u[2], there is no entry [2] among 2"),
        ("sum(u * w)", {"u": [1, 2], "w": [1, 2, 3]}, "in sum(u * w), * joins vectors of 2 and 3"),
    ],
)
def test_an_undefined_value_is_missing_and_its_outputs_are_kept(text, outputs, error, tmp_path):
    goal = {"objectives": "f", "constraints": [f"{text} >= -9"], "journal": tmp_path / "j"}
    run(lambda p: {"f": p["a"]} | outputs, x0=[1, 1], max_evals=1, **goal | {"constraints": []})
    result = mt.Optimizer(bounds=BOUNDS, method="mads", **goal).result()
    assert result.history.error[0].startswith(f"missing: {error}")
    assert not result.success
    np.testing.assert_equal(result.history.outputs["u"][0], outputs["u"])


@pytest.mark.parametrize(
    ("text", "words", "calls"),
    [
        ("heat", r"write max\(heat\)", 1),
        ("heat[3]", "no entry", 3),
        ("sin(lift)", "no function", 3),
    ],
)
def test_a_goal_that_the_outputs_cannot_meet_stops_the_run(text, words, calls, tmp_path):
    with pytest.raises(ValueError, match=words):
        run(objectives=text, journal=tmp_path / "j")
    assert run(pytest.fail, objectives="max(heat)", journal=tmp_path / "j", max_evals=calls).success
    if text == "heat[3]":
        assert (
            run(lambda p: {"heat": [1, 2, 3, 4]}, objectives=text, journal=tmp_path / "j").fun == 4
        )


@pytest.mark.parametrize("start", [0.5, 1.5])
def test_fewer_residuals_are_no_better_fit(start, tmp_path):
    def cut_off(p):
        return {"residuals": [p["a"] - 1, p["b"] - 1, 3.0][: 2 + (p["a"] > 0.8)]}

    result = run(cut_off, x0=[start, 1], objectives="sum(residuals**2)", journal=tmp_path / "j")
    for history in (result.history, mt.History.from_journal(tmp_path / "j")):
        assert np.array_equal(np.isnan(history.f), history.x[:, 0] <= 0.8)
        assert np.nanmin(history.f) == result.fun >= 9


@pytest.mark.usefixtures("without_models")
def test_any_other_vector_may_change_its_length():
    def transient(p):
        return {"v": p["b"] + np.linspace(0, p["a"], 2 + int(9 * p["a"]))}

    history = run(transient, objectives="max(v)", method="hybrid").history
    assert history.f == pytest.approx(history.x.sum(axis=1))
    assert (len(history), history.replicate.any()) == (25, False)


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.usefixtures("without_models")
def test_a_limit_on_the_variables_is_never_broken(step, method):
    bounds = dict.fromkeys(("oil", "water", "soap"), mt.Real(0, 1, step=step))
    limits = ["oil + water + soap == 1", "soap < oil / 2", "oil * water <= 0.2"]
    options = {"objectives": "y", "constraints": limits, "bounds": bounds, "method": method}
    options["max_evals"] = 12
    history = run(lambda p: {"y": p["oil"] - p["soap"]}, **options).history
    oil, water, soap = history.x.T
    assert oil + water + soap == pytest.approx(1, abs=1e-12)
    assert ((soap < oil / 2) & (oil * water <= 0.2 + 1e-15) & history.feasible).all()


def test_a_limit_may_name_unnamed_variables_and_numbers_of_a_choice():
    bounds, limits = [(0, 9), mt.Choice([8, 2, 4])], ["x[0] >= x[1]"]
    result = run(lambda x: {"f": x[0]}, bounds=bounds, objectives="f", constraints=limits)
    assert (result.history.x[:, 0] >= np.take([8, 2, 4], result.history.x[:, 1].astype(int))).all()


CASES = {"cases": {"load": [1, 3, 2], "corner": ["a", "b", "c"]}, "objectives": "mean(mass)"}
CASES |= {"constraints": ["load * strain <= 4", "load * b <= 2"], "max_evals": 6}


def beam(p):
    return {"mass": p["a"] + p["b"], "strain": 1 / (p["a"] + 0.1), "note": p["corner"]}


def test_cases_run_side_by_side_and_count_once():
    barrier = threading.Barrier(3, timeout=30)
    with ThreadPoolExecutor(3) as pool:
        history = run(lambda p: [barrier.wait(), beam(p)][1], **CASES, executor=pool).history
    assert history.c[:, 0] == pytest.approx(3 / (history.x[:, 0] + 0.1) - 4)
    assert (3 * history.x[:, 1] <= 2).all()
    assert history.outputs["strain"].shape == (6, 3)


@pytest.mark.parametrize("cut", [1, 2, 3, 8, 17])
def test_a_resumed_run_makes_only_the_missing_calls(cut, tmp_path):
    calls = []

    def interrupted(p):
        if len(calls) == cut and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            raise KeyboardInterrupt
        calls.append(tuple(p.values()))
        return beam(p)

    assert run(interrupted, **CASES, journal=tmp_path / "j").nfev == cut // 3
    result = run(interrupted, **CASES, journal=tmp_path / "j")
    assert (result.nfev, len(calls), len(set(calls))) == (6, 18, 18)
    assert np.array_equal(mt.History.from_journal(tmp_path / "j").c, result.history.c)
    other = CASES | {"cases": {"load": [1, 2]}}
    for given in ({"journal": tmp_path / "j"}, {"known": result}):
        with pytest.raises(ValueError, match="cases"):
            run(pytest.fail, **other, **given)


def test_a_damaged_line_of_a_case_or_a_fit_is_reported(tmp_path):
    fit = {"data": {"strain": [1, 2, 3]}, "output": "strain"}
    run(beam, cases=CASES["cases"], fit=fit, max_evals=1, journal=(path := tmp_path / "j"))
    header, case = map(json.loads, path.read_text().splitlines()[:2])
    for junk in (None, "x", [], [[1], "y"], {"a": 1}, -1):
        fits = [junk, header["goal"]["fit"] | {"measured": junk}]
        damaged = [[header | {"goal": header["goal"] | {"fit": fit}}, case] for fit in fits]
        for lines in [*damaged, [header, case | {"case": junk}], [header, case | {"of": junk}]]:
            path.write_text("".join(json.dumps(line) + "\n" for line in lines))
            with pytest.raises(ValueError, match="is damaged"):
                mt.History.from_journal(path)


def test_tell_takes_the_cases_as_they_come():
    optimizer = mt.Optimizer(bounds=BOUNDS, method="mads", **CASES)
    x, nan = optimizer.ask(), np.nan
    for mass, strain in [([1, nan, nan], [1, nan, nan]), ([nan, 2, nan], nan), ([nan, nan, 6], 0)]:
        assert optimizer.result().outputs is None
        optimizer.tell(x, {"mass": mass, "strain": strain})
    assert (optimizer.result().fun, optimizer.result().nfev) == (3, 1)


def test_a_design_with_a_failed_case_keeps_the_others_and_is_no_answer():
    result = run(lambda p: beam(p) if p["load"] < 3 or p["a"] > 1 else 1 / 0, **CASES)
    history = result.history
    assert 0 < (has_failed := history.x[:, 0] <= 1).sum() < 6
    assert np.array_equal(np.isnan(history.outputs["mass"]), has_failed[:, None] * [0, 1, 0])
    assert history.error[has_failed.argmax()].startswith("at load = 3, corner = b: ZeroDivision")
    assert result.params["a"] > 1


TIMES = np.array([0.5, 1.0, 2.5, 4.0])
DATA = {"t": TIMES, "y": 1.5 * np.exp(-0.5 * TIMES), "error": [0.1, 0.2, 0.3, 0.4]}


def decay(p):
    return {"t": (t := np.linspace(4, 0, 2001)), "y": p["a"] * np.exp(-p["b"] * t)}


@pytest.mark.parametrize("sigma", [None, 0.5, "error"])
@pytest.mark.parametrize("log", [False, True])
def test_a_fit_lowers_its_weighted_squares(sigma, log, tmp_path):
    fit = {"data": DATA, "output": "y", "along": "t", "log": log}
    fit |= {"sigma": sigma} if sigma else {}
    run(decay, fit=fit, x0=[1, 1], max_evals=1, journal=tmp_path / "j")
    model, data = np.exp(-TIMES), DATA["y"]
    weights = 1 / np.array(DATA.get(sigma, sigma)) * (data if log else 1) if sigma else 1
    residuals = (np.log(model / data) if log else model - data) * weights
    history = mt.History.from_journal(tmp_path / "j")
    assert history.outputs["residuals"][0] == pytest.approx(residuals)
    assert history.f == pytest.approx([residuals @ residuals])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objectives": "f", "constraints": ["a * b == 1"]}, "only if it is linear"),
        ({"objectives": "f", "constraints": ["a + b >= 5"]}, r"empty region.*a \+ b >= 5"),
        ({"objectives": "f", "constraints": ["f <= 250 MPa"]}, "an operator is missing"),
        ({"objectives": "f", "constraints": ["f <= 1,5"]}, "',' has no meaning"),
        (CASES | {"objectives": "mass"}, r"write max\(mass\)"),
        (CASES | {"cases": {"load": [1, 2], "heat": [3]}}, "an entry for each case"),
        (CASES | {"cases": {"a": [1, 2]}}, "both a variable and in cases"),
        (CASES | {"cases": {"load": 3}}, "must be a list"),
        ({"fit": {"data": DATA, "output": "y"}, "objectives": "f"}, "drop the objectives"),
        ({"fit": {"data": DATA, "output": "y", "sigma": "eror"}}, "did you mean 'error'"),
        ({"fit": {"data": DATA, "output": "y", "sigma": 0}}, "above 0"),
        ({"fit": {"data": {"y": [1, -1]}, "output": "y", "log": True}}, "of one sign"),
        ({"fit": {"data": {"y": [1, None, 2]}, "output": "y"}}, "name the abscissa"),
    ],
)
def test_a_mistake_costs_no_evaluation(options, words):
    with pytest.raises(ValueError, match=words):
        run(pytest.fail, **options)
