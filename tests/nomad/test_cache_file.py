"""NOMAD's cache file."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nomad_files import run, write

from mads_tgp_jax.nomad.cache import CacheFile
from mads_tgp_jax.nomad.parameters import ParameterFile
from mads_tgp_jax.problem.evaluation import Record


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
    assert len(ParameterFile(path).options.known) == 3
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
    options = ParameterFile(path).options
    assert options.starts.tolist() == [[1, 0.5, 1]]
    assert options.problem.variables.box.upper[1] == (0.5 if "FIXED" in need else np.inf)


ENDING = " SURROGATE_EVAL_NOT_STARTED ( )"


@pytest.mark.parametrize("end", ["\n", "\n\n", "", " SURROGATE_EV", ENDING + "\n"])
def test_the_last_point_gets_the_record_without_which_nomad_drops_it(folder, end):
    line = "( 1 0 0 ) BB_EVAL_OK ( 0 7 1 )"
    (folder / "c.txt").write_text(line + end)
    ParameterFile(write(folder, "CACHE_FILE c.txt"), method="mads").outputs.cache.open()
    assert (folder / "c.txt").read_text() == line + ENDING + "\n"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("( 1 0 0 ) BB_EVAL_OK ( 0 7 #N/A )", "not '0 7 #N/A'"),
        ("( 1 0 0 ) BB_EVAL_OK ( 0 7 (1.75) )", "expected 3 outputs"),
        ("( 1 0 0 ) BB_EVAL_OKAY ( 0 7 1 )", "not a status"),
        ("( 1,5 0 0 ) BB_EVAL_OK ( 0 7 1 )", "3 numbers"),
    ],
)
def test_a_damaged_line_is_refused(folder, line, words):
    (folder / "c.txt").write_text(line + "\n")
    with pytest.raises(ValueError, match=f"line 1.*{words}"):
        ParameterFile(write(folder, "CACHE_FILE c.txt"), method="mads")


NUMBER = st.floats(-1e19, 1e19)
UNUSED = NUMBER | st.sampled_from([math.nan, "converged", "nan?", ")", "(1)", "é"])


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.dictionaries(st.tuples(NUMBER, NUMBER), st.tuples(NUMBER, UNUSED, NUMBER), min_size=1),
    st.integers(0, 60),
)
def test_what_is_written_is_read_back_even_after_a_kill(tmp_path_factory, points, torn):
    folder = tmp_path_factory.mktemp("cache")
    simulator = ParameterFile(write(folder, "BB_EXE $true"), method="mads").simulator
    cache = CacheFile(folder / "c.txt", simulator, 2)
    cache.open()
    records = [
        Record(0, np.array(x), "poll", np.ones(2), 1, simulator.outcome(list(row)))
        for x, row in points.items()
    ]
    *whole, last = (cache.line(record) + "\n" for record in records)
    assert all(" BB_EVAL_OK " in line for line in [*whole, last])
    with cache.path.open("a", encoding="utf-8") as file:
        file.writelines([*whole, last[: max(len(last) - torn, 0)]])
    known = CacheFile(cache.path, simulator, 2).known
    expected = [(x, row[0], row[2]) for x, row in points.items()]
    kept = expected if torn <= len(ENDING) + 1 else expected[:-1]
    assert [(tuple(x), *outcome.c, outcome.f) for x, outcome in known] == kept
