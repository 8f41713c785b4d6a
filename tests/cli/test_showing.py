"""`check --at`, `export`, and the predictions of `suggest`."""

import csv
import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nomad_files import write

import mads_tgp_jax as mt
from mads_tgp_jax.api.result import Result
from mads_tgp_jax.cli import main
from mads_tgp_jax.cli.laboratory import Laboratory
from mads_tgp_jax.cli.points import point_in
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.report import pictures, run_of_journal
from mads_tgp_jax.report.entries import span_text
from mads_tgp_jax.variables.bounds import read_variables

BOUNDS = {"a": (-1, 2 / 3), "flow rate": mt.Integer(1, 9), "kind": mt.Choice(["x=1", "b, c", 2.5])}
PROBLEM = Problem(read_variables(BOUNDS)[0])
DECK = """[variables]
a = { lower = 0, upper = 4 }
b = { lower = 0, upper = 4 }
[cases]
load = [1, 3, 2]
[goal]
minimize = "mean(mass)"
subject_to = ["stress <= 9", "a + b <= 5"]
[simulator]
command = "sh run.sh"
templates = ["run.sh"]
[run]
method = "mads"
max_evals = 3
[units]
a = "mm"
"""
MIXTURE = """[variables]
oil = { lower = 0, upper = 80 }
water = { lower = 0, upper = 80 }
soap = { lower = 1, upper = 30 }
[goal]
maximize = "max(foam / cost)"
subject_to = ["oil + water + soap == 100", "oil + 2 * soap <= 70"]
[cases]
heat = [20, 60]
"""


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(words), *capsys.readouterr())


def point(*words):
    return PROBLEM.variables.params(point_in(words, PROBLEM, np.array([0.0, 5, 0]), None))


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "kind": st.sampled_from(BOUNDS["kind"].labels),
            "a": st.floats(-1, 2 / 3),
            "flow rate": st.integers(1, 9),
        },
    ),
    st.sampled_from(["=", " = "]),
    st.sampled_from([" ", ", "]),
)
def test_a_point_reads_back(params, sign, gap):
    text = gap.join(f"{name}{sign}{value}" for name, value in params.items())
    assert (
        point(text) == point(*text.split(" ")) == {"a": 0, "flow rate": 5, "kind": "x=1"} | params
    )


def test_a_printed_bound_is_the_bound():
    assert point("a = 0.6666667")["a"] == 2 / 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a=0 kinds=2.5", "did you mean 'kind'"),
        ("a=0.7", "must be from -1 to 0.666667"),
        ("a=nan", "must be from"),
        ("a=0,5", "must be from"),
        ("kind=z", "must be one of"),
        ("a=0 a=0.1", "each variable once"),
        ("0.1 2", "2 values for 3"),
        ("flow rate=2.5", "no point of this problem"),
        ("best", "needs the journal"),
    ],
)
def test_a_bad_point_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        point(text)


def test_a_point_for_nomads_file(folder, capsys):
    assert main(["check", str(write(folder, "X0 ( 5 2 3 )")), "--at", "0", "2", "3"]) == 0
    assert "input:   0 2 3 (--at)" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="it needs sh")
def test_check_run_and_export_with_cases(command):
    Path("p.toml").write_text(DECK)
    Path("run.sh").write_text("echo mass = {{a}}; echo stress = {{load}} # {{b}}")
    lines = [
        " ".join(line.split()) for line in command("check", "p.toml", "--at", "a=1")[1].split("\n")
    ]
    assert lines[0] == "point: a = 1, b = 2 (--at)"
    assert "stress 1, 3, 2 stress <= 9 holds (at load = 3)" in lines
    assert command("check", "p.toml", "--at", "a=4")[0] == 2
    assert command("run", "p.toml", "--quiet")[0] == command("check", "p.toml")[0] == 0
    rows = list(csv.DictReader(io.StringIO(text := command("export", "p.toml")[1])))
    assert [row["evaluation"] for row in rows] == ["1", "2", "3"]
    assert [float(row["mean(mass)"]) for row in rows] == pytest.approx(
        [float(row["a"]) for row in rows]
    )
    least = min(float(row["a"]) for row in rows)
    assert f"a = {least:.7g}, b = 0.5" in command("check", "p.toml", "--at", "best", "b=.5")[1]
    assert command("export", "p.journal.jsonl", "-o", "r.csv")[0] == 0
    assert Path("r.csv").read_text() == text
    assert command("export", "p.toml", "-o", "run.sh")[0] == 2


def test_a_sheet_gives_its_units_and_its_row_numbers(command):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "laboratory", ".", dirs_exist_ok=True)
    sheet = Path("experiments.csv")
    units = Laboratory(Path("coupling.toml"), sheet, sheet.read_bytes()).units
    assert list(units.values()) == ["°C", "h", "mol%", "%", "%"]
    data = b"temperature [K],hours,catalyst,solvent,yield,purity\n50,1,1,dioxane,5%,\n"
    assert Laboratory(Path("coupling.toml"), sheet, data).units == {
        "temperature": "K",
        "yield": "%",
    }
    assert "\n4,60.0,2.0,1.0,toluene,10.2," in command("export", "coupling.toml", str(sheet))[1]


class Normal:
    """Stands in for a treed GP, whose real predictions the laboratory's example tests."""

    def __init__(self, result, name):
        self.mean, self.deviation = {
            "foam[0]": (8, 1),
            "foam[1]": (1, 0),
            "cost[0]": (2, 0),
            "cost[1]": (4, 0),
        }[name]

    def sample(self, points, size, noise, seed):
        return np.random.default_rng(seed).normal(self.mean, self.deviation, (size, len(points)))


def test_a_mixtures_rows_keep_its_limits_and_hold_predictions(
    command, monkeypatch, without_treed_gps
):
    monkeypatch.setattr(Result, "surrogate", lambda *arguments: Normal(*arguments))
    Path("p.toml").write_text(MIXTURE)
    assert "predictions need 5 rows" in command("suggest", "p.toml", "s.csv", "-n9", "--append")[2]
    results = {"foam[0]", "foam[1]", "cost[0]", "cost[1]"}
    rows = list(csv.DictReader(io.StringIO(Path("s.csv").read_text())))
    with open("s.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | dict.fromkeys(rows[0].keys() & results, row["soap"]) for row in rows)
    code, _, err = command("suggest", "p.toml", "s.csv", "-n3", "--append")
    assert (code, f"{len(rows)} with results" in err) == (0, True)
    rows = list(csv.DictReader(io.StringIO(Path("s.csv").read_text())))
    oil, water, soap = (np.array([float(row[n]) for row in rows]) for n in ("oil", "water", "soap"))
    assert oil + water + soap == pytest.approx(100, abs=1e-9)
    assert (oil + 2 * soap <= 70).all()
    assert max(len(row[name]) for row in rows[:9] for name in ("oil", "water", "soap")) <= 6
    kept = [float(rows[-1][f"predicted foam[0]{end}"]) for end in (" low", "", " high")]
    assert kept == pytest.approx([8 - 1.645, 8, 8 + 1.645], abs=0.3)
    header, first = err.split("new row  ")[1].splitlines()[:2]
    ratio = float(first.split("  ")[-1].split()[0])
    assert (header.split("  ")[-1].strip(), ratio) == (
        "max(foam / cost)",
        pytest.approx(4, abs=0.2),
    )


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((1.98221, 2.05413), "1.982 to 2.054"),
        ((1.234e-9, 5.678e-6), "1.2e-09 to 5.7e-06"),
        ((1e6 + 0.123, 1e6 + 0.456), "1000000.12 to 1000000.46"),
        ((0.0, np.inf), "0 to inf"),
    ],
)
def test_an_interval_has_two_digits_of_its_width(ends, text):
    assert span_text(*ends) == text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="it needs ngspice")
def test_the_diodes_data_are_what_its_file_says(command):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "diode", ".", dirs_exist_ok=True)
    stated = "saturation=2.5e-10", "ideality=1.75", "series=0.6", "leak=4e6"
    squares = command("check", "diode.toml", "--at", *stated)[1].split("sum(residuals**2)")[1]
    assert 6 < float(squares.split()[0]) < 45  # χ² with 20 degrees of freedom
    command("run", "diode.toml", "--method=mads", "--max-evals=3")
    assert pictures._fit(run_of_journal(Path("diode.journal.jsonl")))
