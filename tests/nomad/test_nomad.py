"""`mads-tgp run` and `check` on NOMAD's files."""

import errno
import json
import os
import random
import unicodedata

import numpy as np
import pytest

from mads_tgp_jax.cli import main
from mads_tgp_jax.nomad.keywords import USED
from mads_tgp_jax.nomad.parameters import Parameters

PROGRAM = """#!/bin/sh
echo "Solver 2.1"
awk '$1 > 4 {print "ERROR 14"; next}
  {printf "%.17g 7.0D+00 %.17g\\n", 1 - $1, $1^2 + $2^2 + $3}' "$1"
"""
CLEAN = """# une café
DIMENSION 3
BB_EXE bb.sh
BB_OUTPUT_TYPE PB EXTRA_O OBJ
BB_INPUT_TYPE ( R R I )
X0 ( 2 2 3 )  # the start
LOWER_BOUND * -5
UPPER_BOUND ( 5 5 9 )
MAX_BB_EVAL 40
SEED 3
"""


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    (folder / "bb.sh").write_text(PROGRAM)
    (folder / "bb.sh").chmod(0o755)
    return folder


def write(folder, *lines):
    """The clean file, with these lines in place of those with their keywords."""
    keywords = {line.split()[0] for line in lines}
    kept = [line for line in CLEAN.splitlines() if line.split()[0] not in keywords]
    (folder / "param.txt").write_text("\n".join([*kept, *lines]) + "\n", encoding="utf-8")
    return folder / "param.txt"


def run(path, *flags):
    return main(["run", str(path), "--method=mads", *flags])


def summary(path):
    parameters = Parameters(path, method="mads")
    return repr((parameters.options, parameters.simulator, parameters.simulator.kinds))


def test_a_run_writes_nomads_files(folder, capsys):
    files = ["HISTORY_FILE h.txt", "SOLUTION_FILE out/sol.txt", "CACHE_FILE cache.txt"]
    stats = "STATS_FILE s.txt BBE ( SOL ) %.2fOBJ CONS_H MESH_INDEX"
    assert run(write(folder, *files, stats, "NM_SEARCH no", "RHO 1"), "--json") == 0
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
    assert cache[1:3] == ["BB_OUTPUT_TYPE PB EXTRA_O OBJ", "( 2 2 3 ) BB_EVAL_OK ( -1 7 11 )"]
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


def test_a_cache_gives_known_points_and_keeps_its_lines(folder, capsys):
    cache = """CACHE_HITS 4
BB_OUTPUT_TYPE CSTR NOTHING OBJ
(  2  2  3  ) BB_EVAL_OK ( -1 7 11 ) SURROGATE_EVAL_NOT_STARTED (  )
( 1 0 0 ) EVAL_OK ( 0 7 -1.0D+02 )
( 4.5 0 0 ) BB_EVAL_FAILED ( ERROR 14 )
( 0 0 0 ) BB_EVAL_NOT_STARTED (  )
"""
    (folder / "c.txt").write_text(cache + "( 1 2 ", encoding="utf-16")
    path = write(folder, "CACHE_FILE c.txt", "HISTORY_FILE h.txt")
    assert len(Parameters(path).options.known) == 3
    run(path, "--json")
    result = json.loads(capsys.readouterr().out)
    assert (result["fun"], result["nfev"]) == (-100, 40)
    assert "2 2 3 " not in (folder / "h.3.txt").read_text()
    assert (folder / "c.txt").read_text().startswith(cache)


@pytest.mark.parametrize("need", ["FIXED_VARIABLE 1", "UPPER_BOUND ( 5 - 9 )"])
def test_the_best_cached_point_stands_in_for_x0(folder, need):
    points = {"0 0 0": "1 7 0", "2 2 3": "-1 7 11", "1 0.5 1": "0 7 2.25", "6 0 0": "-5 7 -9"}
    (folder / "c.txt").write_text("".join(f"( {x} ) EVAL_OK ( {y} )\n" for x, y in points.items()))
    path = write(folder, "CACHE_FILE c.txt", need)
    path.write_text(path.read_text(encoding="utf-8").replace("X0", "# X0"), encoding="utf-8")
    options = Parameters(path).options
    assert options.starts.tolist() == [[1, 0.5, 1]]
    assert options.bounds.upper[1] == (0.5 if "FIXED" in need else np.inf)


SAVED = {
    "matlab": lambda text: text.replace("# une", " % 'une").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a bom": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "lower case": lambda text: text.lower().strip().encode(),
    "tight brackets": lambda text: text.replace(" ( ", "(").replace(" )", ")").encode(),
    "pasted": lambda text: text.replace(" -5", "\xa0−5").replace("bb.sh", "“bb.sh”").encode(),
    "ranges": lambda text: text.replace("( 5 5 9 )", "0-1 5\nUPPER_BOUND 2 9").encode(),
    "nomad 3": lambda text: text.replace("* -5", "-5").replace("( R R I )", "2 I").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_as_people_save_it(folder, saved):
    path = write(folder)
    expected = summary(path)
    path.write_bytes(SAVED[saved](CLEAN))
    assert summary(path) == expected


@pytest.mark.parametrize(
    "line", ['BB_EXE "mon modèle.sh"', "BB_EXE mon modèle.sh", "BB_EXE '$sh .\\mon modèle.sh'"]
)
def test_spaces_and_accents_in_paths(folder, line):
    (folder / "bb.sh").rename(folder / unicodedata.normalize("NFD", "mon modèle.sh"))
    assert main(["check", str(write(folder, line))]) == 0


def test_paths_from_the_top_of_a_project(folder):
    (folder / "points").mkdir()
    (folder / "points/x0.txt").write_text("1\n2\n3\n4\n5\n6")
    (folder / "solvers/NOMAD").mkdir(parents=True)
    (folder / "bb.sh").rename(folder / "points/bb.sh")
    path = write(folder / "solvers/NOMAD", "BB_EXE ./points/bb.sh", "X0 ./points/x0.txt")
    assert Parameters(path).options.starts.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_the_keywords_that_shape_a_run(folder):
    lines = ["BB_INPUT_TYPE ( B R I )", "X0 * 1", "X0 ( 0 0.5 2 )", "FIXED_VARIABLE 2"]
    lines += ["GRANULARITY 1 0.25", "UPPER_BOUND ( - 5 inf )", "INITIAL_POLL_SIZE 1 r0.2"]
    lines += ["LH_SEARCH 7 0", "MAX_EVAL 30", "F_TARGET -2", "MAX_TIME 9", "NB_THREADS_OPENMP 3"]
    parameters = Parameters(write(folder, *lines, "BB_OUTPUT_TYPE CSTR EB OBJ"))
    options = parameters.options
    assert options.starts.tolist() == [[0, 0.5, 2], [1, 1, 2]]
    assert [options.bounds.lower.tolist(), options.bounds.upper.tolist()] == [[0, -5, 2], [1, 5, 2]]
    assert options.bounds.granularity.tolist() == [1, 0.25, 0]
    assert options.initial_frame.tolist() == [0, 2, 0]
    assert (options.n_initial, options.max_evals, options.target) == (7, 30, -2)
    assert (options.max_time, options.outputs.unrelaxable, parameters.workers) == (9, (1,), 3)


def test_calls_that_do_not_count_an_output_file_and_blocks(folder, capsys):
    (folder / "bb.sh").write_text('#!/bin/sh\nawk \'{print ($2 > 0), $2^2}\' "$1" > "$1.output"\n')
    lines = ["BB_OUTPUT_TYPE CNT_EVAL OBJ", "BB_REDIRECTION no", "BB_MAX_BLOCK_SIZE 4"]
    assert run(write(folder, *lines, "HISTORY_FILE h.txt", "MAX_BB_EVAL 15")) == 0
    counted = np.loadtxt(folder / "h.3.txt")[:, 3]
    assert counted.sum() == 15 < len(counted)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("MAX_BB_EVALS 9", "line 11: unknown keyword 'MAX_BB_EVALS'; did you mean MAX_BB_EVAL?"),
        ("BB_OUTPUT_TYPE OBJ OBJ PB", "BB_OUTPUT_TYPE asks for several objectives"),
        ("BB_INPUT_TYPE ( R C R )", "categorical variables"),
        ("PERIODIC_VARIABLE 0", "PERIODIC_VARIABLE asks for"),
        ("DISCO_MADS_OPTIMIZATION yes", "DISCO_MADS_OPTIMIZATION asks for"),
        ("X0 ( 1 2 )", "line 10: X0 has 2 values, but DIMENSION is 3"),
        ("X0 ( 1,5 2 3 )", "decimal mark"),
        ("X0 ( 9 2 3 )", "x0[0] = 9.0 is outside"),
        ("X0 start.txt", "'start.txt', which is not in"),
        ("BB_EXE '$python3 gone.py'", "'gone.py', which is not in"),
        ("BB_EXE param.txt", "not executable"),
        ('BB_EXE "bb.sh', "never closed"),
        ("LOWER_BOUND 1-3 0", "from 0 to 2"),
        ("CACHE_FILE param.txt", "expected ( 3 numbers )"),
        ("MAX_BB_EVAL many", "'many' where a number belongs"),
    ],
)
def test_a_mistake_is_one_line_and_costs_nothing(folder, capsys, line, words):
    assert run(write(folder, line)) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert sorted(path.name for path in folder.iterdir()) == ["bb.sh", "param.txt"]


def test_any_file_is_read_or_refused_in_one_line(folder):
    rng, path, read = random.Random(0), folder / "param.txt", 0
    values = [
        *"( ) * - 0 1 2 -1 0-2 2-1 r0.1 1e999 nan inf 1e-400 0.5 yes OBJ I B $ # % . /".split()
    ]
    values += ['"', "''", "\0", "é", "9" * 30, "x" * 300, "bb.sh", "\n", "%5dOBJ", "()", "~"]
    for _ in range(2500):
        lines = [line.split() for line in CLEAN.splitlines()]
        for _ in range(rng.randint(1, 2)):
            if rng.random() < 0.6:
                lines.append(
                    [rng.choice(USED), *rng.choices(values, k=rng.choice([0, 1, 1, 2, 5]))]
                )
            elif line := rng.choice(lines):
                at = rng.randrange(len(line))
                line[at : at + rng.randint(0, 1)] = rng.choices(values, k=rng.randint(0, 1))
        path.write_text("\n".join(map(" ".join, lines)), encoding="utf-8")
        try:
            options = Parameters(path, method="mads").options
        except (ValueError, OSError) as error:
            message = str(error)
        else:
            read, message = read + 1, str(path)
            assert (options.bounds.clip(options.starts) == options.starts).all()
        assert str(folder) in message, lines
        assert "\n" not in message
    assert 200 < read < 2000


def test_check_shows_how_each_output_was_read(folder, capsys):
    assert main(["check", str(write(folder, "X0 ( 0 2 3 )"))]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert rows[-4:] == [
        "0 PB 1 a constraint, violated",
        "1 EXTRA_O 7 kept, not used",
        "2 OBJ 7 the objective",
        "The point is infeasible.",
    ]
    assert main(["check", str(write(folder, "X0 ( 5 2 3 )"))]) == 1
    assert "ERROR 14" in capsys.readouterr().out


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


def test_a_program_newer_than_the_journal_gets_a_notice(folder, capsys):
    path = write(folder, "MAX_BB_EVAL 3")
    run(path)
    run(path)
    assert "is newer" not in capsys.readouterr().err
    os.utime(folder / "param.3.journal.jsonl", (0, 0))
    run(path)
    assert "bb.sh is newer than the journal" in capsys.readouterr().err
