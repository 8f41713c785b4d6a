"""The variables change, and the results stay."""

import json

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*kept, but cannot be the answer")
PRICES = {"steel": 0.0, "brass": 1.0, "zinc": 2.0, "tin": -1.0}
BOUNDS = {"a": (-4, 4), "n": mt.Integer(0, 9), "alloy": mt.Choice(["steel", "brass", "zinc"])}


def cost(p):
    return {"cost": (p["a"] - 1) ** 2 + abs(p["n"] - 3) + PRICES[p["alloy"]] + p.get("b", 2.0)}


def run(journal, bounds, max_evals, fun=cost, method="mads"):
    options = {"objectives": "cost", "method": method, "journal": journal, "max_evals": max_evals}
    return mt.minimize(fun, bounds=bounds, **options)


def any_bounds(rng):
    low, first = int(rng.integers(-4, 4)), int(rng.integers(1, 6))
    bounds = {
        "a": mt.Real(low, low + rng.choice([0.01, 1, 6]), step=rng.choice([None, 0.005])),
        "n": rng.choice([mt.Integer(first, 9, log=True), mt.Choice([first, 7, 8]), BOUNDS["n"]]),
        "alloy": mt.Choice(rng.permutation(list(PRICES))[: rng.integers(1, 5)].tolist()),
        "b": mt.Real(0, 1, earlier=2),
    }
    return {name: bounds[name] for name in rng.permutation(list(bounds)).tolist()}


def is_within(p, bounds):
    return all(
        p[name] in kind.labels
        if isinstance(kind, mt.Choice)
        else kind.lower <= p[name] <= kind.upper
        for name, kind in bounds.items()
    )


@pytest.mark.parametrize(("seed", "method"), [(0, "mads"), (1, "quadratic"), (2, "hybrid")])
@pytest.mark.usefixtures("without_treed_gps")
def test_any_series_of_edits_keeps_every_result(tmp_path, monkeypatch, seed, method):
    monkeypatch.setattr("mads_tgp_jax.search.guard.StartupCheck.self_test", lambda *_: None)
    rng, calls, path = np.random.default_rng(seed), [], tmp_path / "j"

    def fun(p):
        calls.append({"b": 2.0} | p)
        return cost(p)

    run(path, BOUNDS, 8, fun, method)
    for budget in range(14, 50, 6):
        before, count, bounds = path.read_bytes(), len(calls), any_bounds(rng)
        result = run(path, bounds, budget, fun, method)
        assert path.read_bytes().startswith(before)
        assert len(calls) == result.nfev == budget
        assert all(is_within(p, bounds) for p in calls[count:])
        assert result.fun == min(cost(p)["cost"] for p in calls if is_within(p, bounds))
        for history in (result.history, mt.History.from_journal(path)):
            assert history.params == calls
            assert history.feasible.tolist() == [is_within(p, bounds) for p in calls]
        before = path.read_bytes()
        run(path, bounds, budget, pytest.fail, method)
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (BOUNDS | {"b": (0, 1)}, "lacks the variable 'b'.*`earlier`"),
        ({"a": (0, 1), "n": (0, 9)}, "has the variable 'alloy'.*a single label"),
        (BOUNDS | {"alloy": (0, 1)}, "'alloy' takes numbers"),
        (BOUNDS | {"a": mt.Integer(0, 3)}, "'a' is whole"),
        (list(BOUNDS.values()), "only one of the two names its variables"),
    ],
)
def test_an_edit_that_leaves_results_without_meaning_is_refused(tmp_path, bounds, words):
    run(path := tmp_path / "j", BOUNDS, 5)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(path, bounds, 9, pytest.fail)
    assert path.read_bytes() == before


def test_an_earlier_value_can_be_mended_and_then_left_out(tmp_path):
    run(path := tmp_path / "j", BOUNDS, 3)
    for kind, value in [(mt.Real(0, 5, earlier=1), 1), (mt.Real(0, 5, earlier=2), 2), ((0, 5), 2)]:
        assert [p["b"] for p in run(path, BOUNDS | {"b": kind}, 3).history.params] == [value] * 3


def test_a_point_that_was_out_is_still_told_and_never_asked_again(tmp_path):
    options = {"method": "mads", "journal": tmp_path / "j"}
    with mt.Optimizer(bounds=[(0, 1)], **options) as optimizer:
        first, _ = optimizer.ask(2)
    with mt.Optimizer(bounds=[(2, 3)], **options) as optimizer:
        optimizer.tell(first, -5.0)
    result = mt.minimize(sum, bounds=[(2, 3)], max_evals=6, **options)
    assert result.history.f[0] == -5
    assert 2 <= result.history.x[1:].min() == result.fun


def test_a_damaged_edit_is_reported_with_its_line(tmp_path):
    run(path := tmp_path / "j", BOUNDS, 2)
    run(path, BOUNDS | {"alloy": mt.Choice(["tin", "zinc"])}, 4)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    for number, line in enumerate(lines[1:], 2):
        for junk in (None, [], [0, 0, 7], {"lower": [0]}, [{"label": []}, 0, 0], "x"):
            damaged = line | {"edit" if "edit" in line else "x": junk}
            path.write_text("\n".join(json.dumps(damaged if o is line else o) for o in lines))
            with pytest.raises(ValueError, match=f"line {number} .* is damaged"):
                mt.History.from_journal(path)


def test_rows_that_lack_a_new_variable_take_its_earlier_value():
    rows = pd.DataFrame({"a": [1, 2], "n": 3, "alloy": "zinc", "cost": [1.0, 5.0]})
    bounds = BOUNDS | {"b": mt.Choice(["air", "oil"], earlier="oil")}
    for known in (rows, rows.assign(b=[np.nan, "water"], cost=[1.0, 0.0])):
        optimizer = mt.Optimizer(bounds=bounds, objectives="cost", method="mads", known=known)
        assert optimizer.result().params == {"a": 1, "n": 3, "alloy": "zinc", "b": "oil"}


def test_a_sheet_keeps_its_rows(tmp_path, capsys):
    (problem := tmp_path / "p.toml").write_text(
        '[variables]\nstir = { lower = 0, upper = 900, earlier = 300 }\nligand = { choices = ["'
        'ligand 1", "ligand 2"] }\nheat = { lower = 60, upper = 65 }\n[goal]\nmaximize = "yield"\n'
    )
    rows = "20,ligand 1,99\n62,ligand 3,98\n62,ligand 2,50\n"
    (sheet := tmp_path / "s.csv").write_text("heat,ligand,yield\n" + rows)
    command = ["suggest", str(problem), str(sheet), "--method", "mads", "--append"]
    assert main(command) != 0
    assert "add a column 'stir'" in capsys.readouterr().err
    sheet.write_text("heat,ligand,yield,stir\n" + rows)
    assert main(command) == 0
    err = capsys.readouterr().err
    assert "never the answer: rows 2, 3" in err
    assert "yield = 50 in row 4 (stir = 300," in err


def test_a_deck_gains_a_placeholder(tmp_path):
    def run_file(variables, b, budget):
        (tmp_path / "p.toml").write_text(
            f"[variables]\na = {{ lower = 0, upper = 1 }}\n{variables}\n[goal]\nminimize = 'f'\n"
            f"[simulator]\ncommand = 'echo f = {{{{a}}}}, b = {b}'\n[run]\nmethod = 'mads'\n"
        )
        return mt.minimize(**mt.load_problem(tmp_path / "p.toml"), max_evals=budget).history.params

    first = run_file("", "7", 2)
    second = run_file("b = { lower = 0, upper = 9, earlier = 7 }", "{{b}}", 3)
    assert second[:2] == [p | {"b": 7} for p in first]
