"""What the page opens with: the answer beside the start, a fit, and the response surface."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit
from test_page import Parsed, _without_fits_or_pictures  # noqa: F401 (an autouse fixture)

import mads_tgp_jax as mt
from mads_tgp_jax.api.result import run_of_result
from mads_tgp_jax.report import findings, fragment, pictures, run_of_journal

SQUARE = {"a": (0, 1), "b": (0, 1)}


def solved(fun, **options):
    options = {"bounds": SQUARE, "method": "mads", "n_initial": 15, "max_evals": 20} | options
    return mt.minimize(fun, **options)


def test_the_answer_stands_beside_the_start_with_units():
    result = solved(lambda p: {"mass": p["a"] + 2}, objectives="mass", x0={"a": 0.75, "b": 0.5})
    run = replace(run_of_result(result), units={"mass": "kg", "a": "mm"})
    words = Parsed(fragment(run)).words
    assert f"mass (kg) {result.fun:.7g} 2.75 minimize" in words
    assert f"a (mm) {result.x[0]:.7g} 0.75 0 to 1" in words
    places = [words.index(t) for t in ("Written on", "best point", "Convergence", "surface")]
    assert places == sorted(places)


def test_each_side_of_a_range_has_its_case_and_a_mean_has_none():
    result = solved(
        lambda p: {"y": p["a"] + p["load"]},
        objectives="max(y)",
        constraints=["0 <= y <= 9", "mean(y) <= 8"],
        cases={"load": [2, 4, 1]},
    )
    found = findings.findings(run_of_result(result))
    assert [c["case"] for c in found["constraints"]] == ["load = 1", "load = 4", None]
    assert "max(y) is set by the case load = 4." in Parsed(fragment(run_of_result(result))).words


def test_a_mixtures_surface_keeps_its_sum():
    result = solved(
        lambda p: {"f": p["a"] + 3 * p["c"], "load": p["b"]},
        bounds=SQUARE | {"c": (0, 1)},
        objectives="f",
        constraints=["a + b + c == 1", "load <= 0.5"],
        n_initial=20,
    )
    run = run_of_result(result)
    surface = findings.findings(run)["surface"]
    a, b = np.meshgrid(*surface.sides)
    is_clear = (np.abs(a + b - 1) > 1e-6) & (np.abs(b - 0.5) > 1e-6)
    expected = np.where(a + b < 1, a + 3 * (1 - a - b), np.nan)
    assert surface.values[is_clear] == pytest.approx(expected[is_clear], nan_ok=True)
    assert ((surface.excess > 0) == ((b > 0.5) & (a + b < 1)))[is_clear].all()
    assert surface.following == ["c"]
    for variant in (surface, surface._replace(values=None)):
        assert pictures._drawn(pictures._surface, run, variant)


def test_a_fit_of_a_mixture_from_its_journal(tmp_path):
    rng = np.random.default_rng(0)
    spectra = rng.random((12, 3))
    data = spectra @ [0.2, 0.3, 0.5] + 0.01 * rng.normal(size=12)
    result = solved(
        lambda p: {"y": spectra @ list(p.values())},
        bounds=SQUARE | {"c": (0, 1)},
        fit={"data": {"y": data}, "output": "y", "sigma": 0.01},
        constraints=["a + b + c == 1"],
        journal=tmp_path / "j.jsonl",
    )
    free = spectra[:, :2] - spectra[:, 2:]
    expected = 0.01 * np.linalg.norm(np.linalg.pinv(free), axis=1)
    assert result.x_std[:2] == pytest.approx(expected, rel=1e-3)
    run = run_of_journal(tmp_path / "j.jsonl")
    assert "variable best 90% interval start" in Parsed(fragment(run)).words
    assert pictures._fit(run)


@pytest.mark.filterwarnings("ignore:.*lie outside the problem")
def test_results_out_of_new_bounds_are_never_the_answer(tmp_path):
    options = {"objectives": "f", "journal": tmp_path / "j.jsonl"}
    solved(lambda p: {"f": p["a"]}, **options)
    narrow = SQUARE | {"a": (0.5, 1)}
    edited = mt.Optimizer(bounds=narrow, objectives="f", method="mads").result().history.problem
    assert run_of_journal(options["journal"], edited).best.x[0] >= 0.5
    result = solved(lambda p: {"f": p["a"]}, bounds=narrow, max_evals=22, **options)
    run = run_of_journal(options["journal"])
    assert run.best.x.tolist() == result.x.tolist()
    count = (result.history.x[:, 0] < 0.5).sum()
    assert f"{count} are out of the present bounds" in Parsed(fragment(run)).words


def test_a_catalogues_names_are_no_variable_of_the_models(without_treed_gps, monkeypatch):
    table = {"name": [f"m{i}" for i in range(99)], "size": np.linspace(0, 1, 99)}
    result = mt.minimize(
        lambda row: {"f": row["size"]},
        candidates=table,
        objectives="f",
        max_evals=12,
    )
    run = run_of_result(result)
    assert not run.u[:, 0].any()
    monkeypatch.setattr("mads_tgp_jax.tgp.model.fit_dataset", lambda model, data, *_, **__: data)
    assert result.surrogate().variables.names == ("size",)
    assert f"name {result.params['name']} " in Parsed(fragment(run)).words
    assert pictures._drawn(pictures._surface, run, findings.findings(run)["surface"])


def test_the_calibration_page(without_treed_gps):
    text = (Path(__file__).parents[2] / "docs" / "calibration.md").read_text("utf-8")
    exec(text.split("```python\n")[1].split("```")[0], names := {})
    _, covariance = curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, names["hours"], names["measured"], [8, 0.4, 1]
    )
    assert names["result"].x_std == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.05)
    assert "intervals" in repr(names["result"])
