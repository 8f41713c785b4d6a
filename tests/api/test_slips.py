"""What a laboratory really types: rough weights, odd names, and a row for each case."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.cli.main import main
from mads_tgp_jax.problem.expressions import parse

QUICK = {"objectives": {"y": "max"}, "method": "mads", "seed": 0}
PARTS = {"oil": (0, 100), "water": (0, 100)}
WHOLE = ["oil + water == 100"]


def test_an_output_that_reads_as_an_expression_of_the_variables(tmp_path):
    def wing(p):
        return {"L/D": 10 * p["D"] - p["L"], "y": -p["L"] - p["D"]}

    options = QUICK | {"bounds": {"L": (1, 20), "D": (1, 3)}, "max_evals": 60}
    with pytest.raises(ValueError, match="write 'L/D' with its quotes"):
        mt.minimize(wing, constraints=["L/D >= 12"], journal=tmp_path / "j", **options)
    assert len(mt.History.from_journal(tmp_path / "j")) == 1
    result = mt.minimize(wing, constraints=["'L/D' >= 12"], journal=tmp_path / "j", **options)
    assert wing(result.params)["L/D"] >= 12
    result = mt.minimize(wing, constraints=["(L/D) >= 12"], **options)
    assert result.params["L"] / result.params["D"] >= 12 - 1e-6
    lab = mt.Optimizer(constraints=["L/D >= 12"], **options)
    with lab, pytest.raises(ValueError, match="with its quotes"):
        lab.tell(point := lab.ask(), wing(point))


@pytest.mark.parametrize("limit", ["oil <= 50", *WHOLE])
@pytest.mark.parametrize("answers", [False, True])
def test_a_told_result_that_breaks_a_limit_on_the_variables_is_kept(limit, answers, tmp_path):
    options = QUICK | {"bounds": PARTS, "constraints": [limit], "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as lab:
        lab.tell({"oil": 40, "water": 60}, {"y": 1})
        for y, (oil, water) in enumerate([(60, 39.9), (60, 39.8), (90, 90)], 2):
            with pytest.warns(UserWarning, match="cannot be the answer"):
                lab.tell(
                    {"oil": oil, "water": water}, {"y": y}, asked=lab.ask() if answers else None
                )
        with pytest.raises(ValueError, match="bounds"):
            lab.tell({"oil": 400, "water": 60}, {"y": 9})
        assert (lab.result().fun, lab.pending) == (1, [])
    with mt.Optimizer(**options) as lab:
        assert lab.result().history.outputs["y"].tolist() == [1, 2, 3, 4]
        assert lab.result().fun == 1
        assert len(lab.ask(4)) == 4


def test_a_mixture_that_is_weighed_roughly_teaches_the_models():
    rows = {"oil": [40, 40, 40.1, 60], "water": [60, 59.9, 60, 60], "y": [1, 2, 3, 4]}
    with pytest.warns(UserWarning, match="^1 known points are left out"):
        lab = mt.Optimizer(bounds=PARTS, constraints=WHOLE, known=rows, **QUICK)
    assert lab.result().fun == 1
    assert [sum(point.values()) for point in lab.ask(3)] == pytest.approx([100] * 3)


@pytest.mark.parametrize("name", ["olive oil", "PEG-400", "oil (g/L)", "2-propanol"])
def test_a_variables_name_needs_no_quotes(name):
    bounds = {name: (0, 100), "water": (0, 100)}
    for limit in (f"{name} + water <= 30", f"water+{name} == 30"):
        points = mt.Optimizer(bounds=bounds, constraints=[limit], **QUICK).ask(3)
        assert max(sum(point.values()) for point in points) <= 30 + 1e-9


def test_a_name_that_other_variables_spell_out_stays_arithmetic():
    assert parse("2*a-b", ["a", "b", "a-b"]).names == ["a", "b"]
    assert parse("PEG-4000", ["PEG-400"]).names == ["PEG"]


@pytest.mark.parametrize("limit", ["oil + watr <= 100", "Oil + Water == 100"])
def test_a_misspelt_variable_does_not_become_an_output(limit):
    with pytest.raises(ValueError, match="did you mean water"):
        mt.Optimizer(bounds=PARTS, constraints=[limit], **QUICK)
    mt.Optimizer(bounds=PARTS, constraints=["oil + 'watr' <= 100"], **QUICK)


def test_a_row_for_each_case_is_refused_and_not_averaged(tmp_path):
    (sheet := tmp_path / "long.csv").write_text("oil,water,Heat,y\n1,2,20,5\n1,2,80,1\n")
    options = QUICK | {"objectives": {"min(y)": "max"}, "cases": {"heat": [20, 80]}}
    with pytest.raises(ValueError, match=r"one row, with the outputs \['y\[0\]', 'y\[1\]'\]"):
        mt.Optimizer(bounds=PARTS, known=sheet, **options)


def test_format_4_with_vectors_cases_and_an_edit_opens_whole(tmp_path):
    """Its last design has one case of two, and the edit has left one result outside."""
    stored = Path(__file__).parents[1] / "fixtures/journal_format_4_cases.jsonl"
    calls = []

    def beam(p):
        calls.append(p)
        return {"mass": p["width"], "stress": [p["load"] / p["width"], p["load"]]}

    result = mt.minimize(
        beam,
        bounds={"depth": mt.Real(1, 3, step=1, earlier=2), "width": mt.Real(0.5, 3, step=0.5)},
        cases={"load": [1, 2]},
        objectives="mean(mass)",
        constraints=["stress <= 2"],
        method="mads",
        max_evals=4,
        journal=shutil.copy(stored, tmp_path),
    )
    assert calls == [{"depth": 3, "width": 0.5, "load": 2}]
    history = result.history
    assert history.x.tolist() == [[2, 0.5], [2, 3.5], [2, 1], [3, 0.5]]
    stress = [[1 / width, 1, 2 / width, 2] for width in history.x[:, 1]]
    np.testing.assert_array_equal(history.outputs["stress"], stress)
    assert history.feasible.tolist() == [False, False, True, False]


def test_the_command_marks_the_place_of_a_mistake(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text(
        '[variables]\na = { lower = 0, upper = 1 }\n[goal]\nminimize = "max(y * / 2)"'
    )
    assert main(["suggest", str(path), str(tmp_path / "s.csv")])
    assert "\n    max(y * / 2)\n            ^\n" in capsys.readouterr().err
