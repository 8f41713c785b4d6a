"""Problem files, and the commands on them."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
PROBLEM = """[variables]
width = { lower = 1, upper = 100, log = true, step = 0.5 }
alloy = { choices = ["steel", "béton"] }
stages = { lower = 1, upper = 20, integer = true, when = { alloy = "steel" } }

[goal]
maximize = "gain"
subject_to = ["2 <= load <= 30"]

[simulator]
command = "sh sim.sh {{alloy}}"
templates = ["sim.sh"]

[run]
max_evals = 120
method = "quadratic"
"""
SCRIPT = "echo Gain = {{width}}; echo load: {{width}}; echo seen = {{stages}}"


@pytest.fixture
def problem(tmp_path):
    (folder := tmp_path / "mes études").mkdir()
    (folder / "sim.sh").write_text(SCRIPT)
    (folder / "amp.toml").write_text(PROBLEM, "utf-8")
    return folder / "amp.toml"


def test_run_resumes_and_reports_in_the_files_words(problem, capsys):
    assert main(["run", str(problem), "--max-evals=10", "--quiet"]) == 0
    assert main(["run", str(problem)]) == 0
    out, err = capsys.readouterr()
    assert "gain = 30\nload = 30  (load >= 2, load <= 30)\nat width = 30" in out
    assert "resuming" in err
    problem.write_text(PROBLEM.replace("<= 30", "<= 99"), "utf-8")
    history = mt.History.from_journal(problem.with_name("amp.journal.jsonl"))
    assert main(["run", str(problem), "--json", f"--max-evals={len(history)}"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["outputs"]["gain"] == history.f[history.f <= 99].max() > 30
    assert summary["nfev"] == len(history)


def test_check_shows_the_deck_and_each_output_beside_its_limit(problem, capsys):
    assert main(["check", str(problem)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["load", "10", "load", "<=", "30", "holds"] in rows
    assert "Gain = 10.0;" in (problem.parent / "amp.runs" / "check" / "sim.sh").read_text()
    problem.write_text(PROBLEM.replace('"gain"', '"sen"'), "utf-8")
    assert main(["check", str(problem)]) == 1
    assert "did you mean 'seen'" in capsys.readouterr().out


def test_load_problem_suits_minimize_and_a_laboratorys_suits_the_optimizer(problem):
    assert mt.minimize(**mt.load_problem(problem)).fun == 30
    arguments = mt.load_problem(EXAMPLES / "laboratory" / "coupling.toml") | {"journal": None}
    assert mt.Optimizer(**arguments, method="mads").ask()["temperature"] % 5 == 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[goal]", "[goals]", "did you mean 'goal'"),
        ("lower = 1, upper = 100", "min = 1, upper = 100", "did you mean 'lower'"),
        ("max_evals", "max_eval", "did you mean 'max_evals'"),
        ("max_evals = 120", "noisy = true", "belongs under [goal]"),
        ("log = true", 'log = "no"', "log must be true or false"),
        ("lower = 1, upper = 100", 'lower = "1", upper = 100', "lower must be a number"),
        ("lower = 1, upper = 100", "lower = 1", "amp.toml, [variables] width: it needs `upper`"),
        ('["sim.sh"]', '["sim.sh", 2]', "[simulator]: templates[1] must be text, not a number"),
        ('"gain"', "true", "[goal]: maximize must be text or a list, not true or false"),
        ("[run]", '[cheap]\ncommand = "sh"\n[run]', "[cheap]: it needs `cost`"),
        ("[run]", "depth = [0, 1]\n[run]", "amp.toml, [simulator]: unknown key 'depth'"),
        ("[goal]", "depth = [0, 1]\n[goal]", "depth: it must be a table, such as { lower = "),
        ("{ choices =", "{ choice =", "did you mean 'choices'"),
        ("{ choices =", "{ log = true, choices =", "a variable with choices has no range"),
        ('= "steel" }', '= "steal" }', "'steal', which is not one of"),
        ('"sh sim', '"no-such-program sim', "no program"),
        ('["sim.sh"]', '["absent.cir"]', "no file 'absent.cir'"),
        ('"gain"', "gain", "line 7"),
        ("max_evals = 120", "max_evals = 0.5", "whole number"),
    ],
)
def test_a_mistake_is_named_before_any_evaluation(old, new, words, problem, capsys):
    problem.write_text(PROBLEM.replace(old, new), "utf-8")
    assert main(["run", str(problem)]) == 2
    assert words in capsys.readouterr().err
    assert sorted(path.name for path in problem.parent.iterdir()) == ["amp.toml", "sim.sh"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_is_read_as_windows_saves_it(encoding, problem):
    before = mt.load_problem(problem)["bounds"]
    problem.write_bytes(PROBLEM.replace("\n", "\r\n").encode(encoding))
    assert mt.load_problem(problem)["bounds"] == before


VALUES = [
    "-1",
    "nan",
    "inf",
    "1e400",
    "true",
    '""',
    "[]",
    "{}",
    "[[1]]",
    "[{}]",
    "1979-05-27",
    "9" * 400,
]


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.data())
def test_any_file_is_read_or_refused_in_one_line(problem, capsys, data):
    laboratory = PROBLEM.split("[simulator]")[0] + '[run]\nmethod = "mads"\nseed = 1\ntarget = 3'
    parts = laboratory.split("= ")
    place = data.draw(st.integers(1, len(parts) - 1))
    old = parts[place].split()[0].rstrip(",")
    parts[place] = parts[place].replace(
        old, data.draw(st.sampled_from(VALUES) | st.text(max_size=5)), 1
    )
    problem.write_bytes("= ".join(parts).encode())
    code, (_, err) = main(["check", str(problem)]), capsys.readouterr()
    assert code == 0 or (code, err.count("\n"), "amp.toml" in err) == (2, 1, True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_amplifier(tmp_path, capsys):
    ignored = shutil.ignore_patterns("*.runs", "*.jsonl")
    path = str(
        shutil.copytree(EXAMPLES / "amplifier", tmp_path / "a", ignore=ignored) / "amplifier.toml"
    )
    assert main(["run", path, "--json", "--workers=1"]) == 0
    summary = json.loads(capsys.readouterr().out)
    outputs, params = summary["outputs"], summary["params"]
    current = params["tail_current"] + params["output_current"]
    assert outputs["power"] == pytest.approx(3.3 * current, rel=1e-4)
    assert outputs["power"] < 1.5e-4
    assert outputs["phase"] >= 60
    assert main(["report", path]) == 0
    assert "What relaxing a constraint" in (tmp_path / "a" / "amplifier.html").read_text("utf-8")
