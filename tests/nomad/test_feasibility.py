"""NOMAD's tolerance on the constraints, and H_MIN."""

import json

import numpy as np
import pytest
from nomad_files import program, run, write

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main
from mads_tgp_jax.nomad.parameters import ParameterFile
from mads_tgp_jax.problem.feasibility import Standardizer


@pytest.mark.parametrize(
    ("kinds", "values", "lines", "feasible"),
    [
        ("PB EB", "5e-14 5e-14", [], True),
        ("PB", "2e-13", [], False),
        ("PB", "0.3", ["H_MIN 0.1"], True),
        ("PB", "0.32", ["H_MIN 0.1"], False),
        ("PB", "0.3", ["H_MIN 0.1", "H_NORM L1"], False),
        ("PB EB", "0 0.01", ["H_MIN 0.1"], False),
        ("PB PB", "0.3 -1", ["H_MIN 0.1"], True),
        ("PB PB", "0.3 0.3", ["H_MIN 0.1"], False),
        ("PB PB EB", "0.3 0.09 5e-14", ["H_MIN 0.1"], True),
        ("PB PB EB", "0 0 0.01", ["H_MIN 0.1"], False),
        ("PB PB", "0.06 0.06", ["H_MIN 0.1", "H_NORM L1"], False),
        ("PB PB", "0.1 0.1", ["H_MIN 0.1", "H_NORM Linf"], True),
        ("PB PB", "-inf 0.3", ["H_MIN 0.1"], True),
        ("PB EB", "-1e20 -inf", [], True),
        ("EQPB", "0.005", ["H_MIN 1e-4"], True),
        ("EQPB", "-0.011", ["H_MIN 1e-4"], False),
        ("EQPB", "0.005", ["H_MIN 1e-4", "H_NORM L1"], False),
        ("EQPB EQPB", "0.007 -0.007", ["H_MIN 1e-4"], True),
        ("EQPB PB", "-0.008 0.008", ["H_MIN 1e-4"], False),
        ("EQPB PB", "-0.008 -5", ["H_MIN 1e-4"], True),
        ("EQPB PB", "-0.1 0.1", ["H_MIN 0.1", "H_NORM Linf"], True),
        ("EQPB EB", "0 0.001", ["H_MIN 1e-4"], False),
    ],
)
def test_what_is_feasible(folder, capsys, kinds, values, lines, feasible):
    program(folder, f"echo 1 {values}")
    files = ["SOLUTION_FILE sol.txt", "STATS_FILE s.txt FEAS_BBE"]
    path = write(folder, f"BB_OUTPUT_TYPE OBJ {kinds}", "MAX_BB_EVAL 1", *files, *lines)
    assert run(path, *["--method=hybrid"] * ("EQPB" in kinds)) == (0 if feasible else 1)
    assert (folder / "sol.3.txt").exists() == feasible
    assert (folder / "s.3.txt").read_text() == f"{feasible:d}\n"
    assert mt.History.from_journal(folder / "param.3.journal.jsonl").feasible == [feasible]
    main(["check", str(path)])
    out = capsys.readouterr().out
    assert ("The point is feasible" in out) == feasible == (", violated" not in out)


def test_the_answer_uses_the_violation_that_h_min_allows(folder, capsys):
    program(folder, """awk '{printf "%.17g %.17g %.17g\\n", $1 + $2, -$1, -$2}' "$1\"""")
    lines = ["BB_OUTPUT_TYPE OBJ PB PB", "FIXED_VARIABLE 2", "H_MIN 0.5", "MAX_BB_EVAL 150"]
    run(write(folder, *lines[:2]), "--json", "--method=quadratic")
    assert json.loads(capsys.readouterr().out)["fun"] >= -1e-12
    assert run(write(folder, *lines), "--json", "--method=quadratic") == 0
    result = json.loads(capsys.readouterr().out)
    assert -1 - 1e-12 <= result["fun"] < -0.95  # the least x0 + x1 with x0² + x1² <= 0.5


def test_the_flag_overrides_h_min_for_equalities(folder):
    path = write(folder, "BB_OUTPUT_TYPE OBJ EQPB PB", "H_MIN 1e-4")
    outputs = ParameterFile(path, equality_tolerance=1e-3).options.problem.goal
    assert outputs.feasible(np.array([[1e-3, 0.01], [2e-3, 0]])).tolist() == [True, False]


@pytest.mark.parametrize("line", ["H_MIN -1", "H_MIN inf", "H_NORM L3"])
def test_a_bad_limit_is_refused(folder, capsys, line):
    assert run(write(folder, line)) == 2
    assert f"{line.split()[0]} takes" in capsys.readouterr().err


def test_the_tolerance_keeps_the_zeros_of_a_clipped_constraint(folder):
    standard = Standardizer(ParameterFile(write(folder), method="mads").options.problem.goal)
    assert standard(np.array([0.0])) == 0
    assert standard(np.array([5e-14])) < 0
