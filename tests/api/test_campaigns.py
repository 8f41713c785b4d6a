"""What a real campaign needs: other points than were asked, corrections, grids, and stopping."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

import mads_tgp_jax as mt

LINE = {"bounds": {"t": (40, 120)}, "objectives": {"yield": "max"}, "method": "mads"}


def test_a_result_may_answer_another_point(tmp_path):
    with mt.Optimizer(**LINE, max_evals=3, journal=tmp_path / "j") as optimizer:
        first, second, third = optimizer.ask(3)
        optimizer.tell({"t": round(first["t"])}, {"yield": 5}, asked=first)
        optimizer.cancel(second)
        assert optimizer.pending == [third]
        with pytest.raises(ValueError, match="not a pending point"):
            optimizer.cancel(second)
    with mt.Optimizer(**LINE, max_evals=3, journal=tmp_path / "j") as optimizer:
        assert optimizer.pending == [third]
        assert optimizer.result().params == {"t": round(first["t"])}
        (new,) = optimizer.ask(5)  # The cancelled point has given its budget back.
        assert new not in (first, second, third)


@pytest.mark.parametrize("method", ["mads", "hybrid"])
def test_a_laboratory_that_always_rounds_never_runs_dry(method, tmp_path):
    options = LINE | {"bounds": {"t": (40, 120), "s": (0, 50)}, "method": method}
    for _ in range(4):
        with mt.Optimizer(**options, journal=tmp_path / "j") as optimizer:
            points = optimizer.ask(4)
            assert len(points) == 4
            for point in points:
                run = {name: round(value, 2) for name, value in point.items()}
                optimizer.tell(run, {"yield": -((run["t"] - 78) ** 2) - run["s"]}, asked=point)
            assert not optimizer.pending


def test_a_failure_or_a_blank_is_corrected_later(tmp_path):
    options = LINE | {"constraints": ["purity >= 9"], "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        failed, blank, out = optimizer.ask(3)
        optimizer.tell(failed, None)
        optimizer.tell(blank, {"yield": 7})
    with mt.Optimizer(**options) as optimizer:
        optimizer.tell(failed, {"yield": 3, "purity": 10})
        assert optimizer.result().fun == 3
        optimizer.tell(blank, {"purity": 11})
        assert (optimizer.result().outputs, optimizer.pending) == (
            {"yield": 7, "purity": 11},
            [out],
        )
        with pytest.raises(ValueError, match="told already"):
            optimizer.tell(blank, {"yield": 8, "purity": 11})
    history = mt.History.from_journal(tmp_path / "j")
    assert (history.f.tolist(), history.error) == ([3, 7], (None, None))


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
def test_a_grid_limits_suggestions_and_not_observations(method):
    def fun(x):
        return (x[0] - 66) ** 2 + (x[1] - 0.3) ** 2

    old = np.column_stack([np.linspace(61.5, 98.7, 25), np.linspace(0, 1, 25)])
    options = {"granularity": [5, 0], "known": (old, list(map(fun, old))), "max_evals": 60}
    optimizer = mt.Optimizer(bounds=[(61, 99), (0, 1)], method=method, **options)
    assert optimizer.result().fun == min(map(fun, old))
    optimizer.tell([66, 0.9], fun([66, 0.9]))
    while (x := optimizer.ask()) is not None:
        assert x[0] % 5 == 0
        optimizer.tell(x, fun(x))
    assert optimizer.result().history.x[0].tolist() == [66, 0.9]


def test_an_integer_stays_whole():
    with pytest.raises(ValueError, match="not a multiple"):
        mt.Optimizer(bounds=[mt.Integer(1, 5)], method="mads").tell([2.5], 1.0)


def test_the_journal_remembers_known_points(tmp_path):
    options = {"bounds": [(0, 1)], "method": "mads", "max_evals": 5, "journal": tmp_path / "j"}
    mt.minimize(lambda x: -12 * x[0], known=([[0.5]], [-44.3]), **options)
    size = os.path.getsize(tmp_path / "j")
    assert mt.minimize(pytest.fail, **options).fun == -44.3
    assert mt.minimize(pytest.fail, known=([[0.5]], [-44.3]), **options).fun == -44.3
    assert os.path.getsize(tmp_path / "j") == size
    assert mt.Optimizer(bounds=[(0, 1)], known=tmp_path / "j", method="mads").result().fun == -44.3
    mt.minimize(pytest.fail, known=([[0.5]], [-34.3]), **options)
    assert mt.minimize(pytest.fail, **options).fun == -34.3


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_a_timeout_ends_a_function_and_its_programs(workers, tmp_path):
    def fun(x):
        if x[0] > 0.5:
            child = subprocess.Popen(
                [sys.executable, "-c", "import time; time.sleep(99)"], start_new_session=True
            )
            (tmp_path / str(child.pid)).touch()
            sum(range(10**12))  # It never lets go of the interpreter.
        return x[0]

    starts = [[0.9], [0.2], [0.8], [0.1]]
    options = {"method": "mads", "max_evals": 4, "timeout": 1, "workers": workers}
    result = mt.minimize(fun, starts, [(0, 1)], **options)
    errors = dict(zip(result.history.x[:, 0], result.history.error, strict=True))
    assert errors == {0.9: "timed out after 1 s", 0.2: None, 0.8: "timed out after 1 s", 0.1: None}
    time.sleep(0.2)
    pids = [int(path.name) for path in tmp_path.iterdir()]
    assert len(pids) == 2
    assert all(
        not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie" for pid in pids
    )


def test_a_timeout_is_refused_on_an_executor():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="timeout"):
        mt.minimize(pytest.fail, [0.5], timeout=1, executor=pool, method="mads")


@pytest.mark.parametrize("method", ["mads", "quadratic", "tgp", "hybrid"])
def test_log_scales_with_grids(method):
    bounds = {"n": mt.Integer(1, 4096, log=True), "w": mt.Real(1e-9, 1e-3, log=True), "a": (0, 1)}

    def fun(p):
        assert isinstance(p["n"], int)
        assert p["w"] == float(f"{round(p['w'] / 5e-9) * 5}e-9") > 0
        return np.log(p["n"] / 7) ** 2 + np.log(p["w"] / 3.5e-8) ** 2 + (p["a"] - 0.3) ** 2

    budget = 300 if method == "mads" else 100
    result = mt.minimize(
        fun, None, bounds, granularity={"w": 5e-9}, method=method, max_evals=budget, n_initial=10
    )
    assert not any(result.history.error)
    assert not result.history.replicate.any()
    assert (result.history.x[:10, 0] < 64).sum() == 5
    assert result.params == {"n": 7, "w": 3.5e-8, "a": pytest.approx(0.3, abs=0.05)}


def test_patience_counts_from_the_last_gain_and_across_processes(tmp_path):
    values = iter([5, 4, 4, 3, 3 - 1e-9, 9, 9, 9])
    options = {"method": "mads", "n_initial": 0, "patience": 3, "journal": tmp_path / "j"}
    result = mt.minimize(lambda x: next(values), [0.5, 0.5], **options)
    assert (result.nfev, result.status, result.success) == (7, 10, True)
    assert mt.minimize(pytest.fail, [0.5, 0.5], **options).status == 10


@pytest.mark.slow
def test_patience_ends_the_default_method_once_it_has_the_answer():
    result = mt.minimize(lambda x: 1e6 + x @ x, bounds=[(-1, 2)] * 2, patience=15)
    assert result.nfev < 80
    assert result.fun < 1e6 + 1e-4


def test_a_rounded_point_that_was_run_before_is_still_kept():
    optimizer = mt.Optimizer(**LINE)
    first, second = optimizer.ask(2)
    optimizer.tell({"t": 78}, {"yield": 5}, asked=first)
    with pytest.warns(UserWarning, match="run before"):
        optimizer.tell({"t": 78}, {"yield": 6}, asked=second)
    assert (optimizer.result().history.f.tolist(), optimizer.pending) == ([5, 6], [])


def test_a_result_that_is_told_twice_does_not_correct_its_failed_neighbour():
    optimizer = mt.Optimizer(**LINE)
    optimizer.tell({"t": 78}, {"yield": 5})
    optimizer.tell({"t": 78.0001}, None)
    with pytest.raises(ValueError, match="told already"):
        optimizer.tell({"t": 78}, {"yield": 5})
    assert optimizer.result().history.error[1] is not None


@pytest.mark.parametrize("is_one_table", [True, False])
def test_a_blank_row_stays_out_while_others_answer_their_points(is_one_table):
    optimizer = mt.Optimizer(**LINE)
    asked = optimizer.ask(3)
    table = pd.DataFrame(asked).round().assign(**{"yield": [5, None, 7]})
    given = [table] if is_one_table else [table[["t"]], table[["yield"]]]
    for _ in range(2):  # The second time, it holds nothing new.
        optimizer.tell(*given, asked=asked)
        assert (optimizer.pending, optimizer.result().nfev) == ([asked[1]], 2)


def test_a_correction_may_name_the_point_that_was_asked():
    optimizer = mt.Optimizer(**LINE)
    run = {"t": round((asked := optimizer.ask())["t"])}
    optimizer.tell(run, None, asked=asked)
    optimizer.tell(run, {"yield": 5}, asked=asked)
    assert (optimizer.result().fun, optimizer.result().nfev) == (5, 1)


def test_a_known_sheet_that_is_given_again_has_the_last_word(tmp_path):
    def best(rows=None):
        if rows:
            (tmp_path / "old.csv").write_text(f"t,yield\n{rows}")
        known = rows and tmp_path / "old.csv"
        with mt.Optimizer(**LINE, known=known, journal=tmp_path / "j") as optimizer:
            return optimizer.result().params["t"]

    assert best("50,1\n60,2\n87,9") == 87
    with pytest.warns(UserWarning, match="1 known points of the journal are no longer in old.csv"):
        assert best("50,1\n60,2\n78,9") == best() == 78
    assert best("50,1\n60,2\n78,failed") == best() == 60
    assert best("99,0") == 60  # A file that shares no row only adds to them.
    assert best("99,0") == best() == 60  # It does not withdraw them the next time either.


@pytest.mark.parametrize("first", [None, {"purity": 99, "colour": 3}])
def test_a_known_point_corrects_the_journal(first, tmp_path):
    problem = LINE | {"constraints": ["purity >= 95"], "journal": tmp_path / "j"}
    with mt.Optimizer(**problem) as optimizer:
        optimizer.tell({"t": 50}, {"yield": 1, "purity": 99})
        optimizer.tell({"t": 60}, first)
    known = [{"t": 50, "yield": 20, "purity": 99}, {"t": 60, "yield": 9, "purity": 99}]
    for given in (known, None, known):
        with mt.Optimizer(**problem, known=given) as optimizer:
            result = optimizer.result()
        assert result.history.f.tolist() == [20, 9]
        assert (result.fun, result.history.outputs.keys() >= {"colour"}) == (20, bool(first))
    assert (tmp_path / "j").read_text().count('"corrects"') == 2


def test_joined_tables_keep_their_true_rows():
    rows = {"t": [50, 60, 70], "yield": [9, 1, 99], "cheap": [np.nan, False, True]}
    table = pd.DataFrame(rows).assign(feasible=True, step="design")
    assert mt.Optimizer(**LINE, known=table).result().fun == 9
