"""`mads-tgp run`."""

import errno
import json
import os

import numpy as np
import pytest
from nomad_files import program, run, write


def test_a_run_writes_nomads_files(folder, capsys):
    files = ["HISTORY_FILE h.txt", "SOLUTION_FILE out/sol.txt", "CACHE_FILE cache.txt"]
    stats = "STATS_FILE s.txt BBE ( SOL ) %.2fOBJ CONS_H MESH_INDEX"
    design = "LH_SEARCH 10 0"  # One of ten points lies in the tenth of the box where it fails.
    assert run(write(folder, *files, stats, design, "NM_SEARCH no", "RHO 1"), "--json") == 0
    out, err = capsys.readouterr()
    result, history = json.loads(out), np.loadtxt(folder / "h.3.txt")
    x, worked = history[:, :3], history[:, 0] <= 4
    expected = np.column_stack([1 - x[:, 0], 7 + 0 * x[:, 0], (x[:, :2] ** 2).sum(1) + x[:, 2]])
    np.testing.assert_allclose(history[:, 3:], np.where(worked[:, None], expected, np.inf))
    assert result["nfev"] == len(history) == 40
    assert result["failed"] == (~worked).sum() > 0
    assert result["fun"] == history[history[:, 3] <= 0, 5].min()
    assert np.loadtxt(folder / "out/sol.3.txt").tolist() == result["x"]
    lines = (folder / "s.3.txt").read_text().splitlines()
    assert lines[0] == "1 ( 2 2 3 ) 11.00 0 -"
    assert lines[-1].endswith(f" ) {result['fun']:.2f} 0 -")
    cache = (folder / "cache.txt").read_text().splitlines()
    assert cache[1] == "BB_OUTPUT_TYPE PB EXTRA_O OBJ"
    assert cache[2] == "( 2 2 3 ) BB_EVAL_OK ( -1 7 11 ) SURROGATE_EVAL_NOT_STARTED ( )"
    assert len(cache) == 42
    assert [line for line in err.splitlines() if "ignored" in line] == [
        "mads-tgp: ignored, as they only tune NOMAD: NM_SEARCH, RHO"
    ]


def test_the_command_resumes_and_extends(folder):
    path = write(folder, "HISTORY_FILE h.txt", "CACHE_FILE c.txt", "ADD_SEED_TO_FILE_NAMES no")
    run(path)
    first = (folder / "h.txt").read_text()
    run(path, "--max-evals=55")
    lines = (folder / "h.txt").read_text().splitlines()
    assert lines[:40] == first.splitlines()
    assert len(set(lines)) == len((folder / "c.txt").read_text().splitlines()) - 2 == 55
    assert run(write(folder, "BB_OUTPUT_TYPE OBJ EXTRA_O PB")) == 2


def test_calls_that_do_not_count_an_output_file_and_blocks(folder, capsys):
    (folder / "bb.sh").write_text('#!/bin/sh\nawk \'{print ($2 > 0), $2^2}\' "$1" > "$1.output"\n')
    lines = ["BB_OUTPUT_TYPE CNT_EVAL OBJ", "BB_REDIRECTION no", "BB_MAX_BLOCK_SIZE 4"]
    assert run(write(folder, *lines, "HISTORY_FILE h.txt", "MAX_BB_EVAL 15")) == 0
    counted = np.loadtxt(folder / "h.3.txt")[:, 3]
    assert counted.sum() == 15 < len(counted)


def test_the_other_exit_codes(folder, capsys, monkeypatch):
    assert run(folder / "absent.txt") == 2
    assert run(write(folder, "UPPER_BOUND * 0", "X0 * 0"), "--no-journal") == 1
    run(write(folder))

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    capsys.readouterr()
    assert run(write(folder), "--max-evals=50") == 3
    out, err = capsys.readouterr()
    assert "No space left" in err
    assert "\nx = " in out


def test_the_results_of_another_program_do_not_count(folder, capsys):
    path = write(folder, "MAX_BB_EVAL 3")
    run(path)
    run(path)
    assert "no longer count" not in capsys.readouterr().err
    program = folder / "bb.sh"
    program.write_text(program.read_text() + "\n# edited\n")
    run(path)
    assert "bb.sh. So its 3 results no longer count" in capsys.readouterr().err
    run(path, "--same-deck")
    assert "resuming after the 6 evaluations" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [1, 2])
def test_a_timing_after_the_objective(folder, capsys, workers):
    program(folder, """awk '{print $1 + 10; print 0.37}' "$1\"""")
    path = write(folder, "BB_OUTPUT_TYPE OBJ", "MAX_BB_EVAL 4", "HISTORY_FILE h.txt")
    assert run(path, f"--workers={workers}") == 2
    assert "--output-line first|last" in capsys.readouterr().err
    assert run(path, "--output-line=first") == 0
    assert not capsys.readouterr().err
    history = np.loadtxt(folder / "h.3.txt")
    np.testing.assert_allclose(history[:, 3], history[:, 0] + 10, rtol=1e-5)


def test_text_in_an_unused_output_is_kept(folder):
    program(folder, "echo 5 converged")
    files = ["HISTORY_FILE h.txt", "CACHE_FILE c.txt", "STATS_FILE s.txt %.1fBBO"]
    path = write(folder, "BB_OUTPUT_TYPE OBJ EXTRA_O", "MAX_BB_EVAL 1", *files)
    for _ in ("run", "resume"):
        assert run(path) == 0
        assert (folder / "h.3.txt").read_text() == "2 2 3 5 converged\n"
        assert (folder / "s.3.txt").read_text() == "5.0 converged\n"
        assert (folder / "c.txt").read_text().count("BB_EVAL_OK ( 5 converged )") == 1


def test_a_wrong_count_stops_the_run_after_five_calls(folder, capsys):
    program(folder, 'echo >> "$0.calls"; echo 1 2')
    assert run(write(folder)) == 2
    assert len((folder / "bb.sh.calls").read_text()) == 5
    assert "printed 2 numbers" in capsys.readouterr().err


def test_the_forms_of_the_solution_file(folder):
    solution, lines = folder / "sol.3.txt", ["SOLUTION_FILE sol.txt", "MAX_BB_EVAL 1"]
    run(write(folder, *lines, "X0 ( 0 2 3 )"), "--no-journal")
    assert not solution.exists()
    run(write(folder, *lines, "X0 ( 0 2 3 )", "SOLUTION_FILE_FEAS_ONLY no"), "--no-journal")
    assert solution.read_text() == "0 2 3\n"
    run(write(folder, *lines), "--solution-outputs")
    assert solution.read_text() == "2 2 3 -1 7 11\n"


def test_the_notice_about_a_file_of_starts_is_shown(folder, capsys):
    (folder / "x0.csv").write_text("a;b;c\n1,5;2;3\n")
    run(write(folder, "X0 x0.csv", "MAX_BB_EVAL 1"), "--json")
    out, err = capsys.readouterr()
    assert json.loads(out)["x"] == [1.5, 2, 3]
    assert "'a;b;c' is taken for a header" in err


def test_two_objectives_give_a_front(folder, capsys):
    program(folder, """awk '{printf "%.17g %.17g %.17g\\n", $1^2, -$2, ($1 - 1)^2}' "$1" """)
    lines = ["BB_OUTPUT_TYPE OBJ PB OBJ", "DMULTIMADS_OPTIMIZATION yes", "SOLUTION_FILE sol.txt"]
    assert run(write(folder, *lines, "MULTI_OVERALL_BB_EVAL 70"), "--json") == 0
    result, x = json.loads(capsys.readouterr().out), np.loadtxt(folder / "sol.3.txt")
    assert (result["nfev"], result["front"]["x"]) == (70, x.tolist())
    assert len(x) > 3
    assert x[:, 1].min() >= 0
    np.testing.assert_allclose(result["front"]["f"], (x[:, :1] - [0, 1]) ** 2)


@pytest.mark.slow
def test_an_equality_holds_within_its_tolerance(folder, capsys):
    program(folder, """awk '{printf "%.17g %.17g\\n", $1 + $2 - 2, $1^2 + $2^2}' "$1" """)
    path = write(folder, "BB_OUTPUT_TYPE EQPB OBJ", "FIXED_VARIABLE 2")
    assert run(path, "--method=hybrid", "--equality-tolerance=0.1", "--json") == 0
    a, b, _ = json.loads(capsys.readouterr().out)["x"]
    assert 1e-3 < 2 - a - b <= 0.1
    assert a**2 + b**2 < 2  # the least value on the equality itself
