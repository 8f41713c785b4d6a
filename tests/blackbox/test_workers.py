"""Many evaluations in flight: threads, processes, Dask, and blocks."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mads_tgp_jax as mt

SQUARE = [(-2, 2), (-2, 2)]


def run(fun, **options):
    return mt.minimize(fun, **{"bounds": SQUARE, "method": "mads", "max_evals": 40} | options)


def test_every_worker_has_a_point_from_the_start():
    together = threading.Barrier(8, timeout=60)  # More than the design, and than a poll.
    with ThreadPoolExecutor(8) as pool:
        result = run(lambda x: 0 * together.wait() + x @ x, executor=pool, max_evals=32)
    assert result.history.error == (None,) * 32


def test_the_slowest_holds_nobody_up_and_its_success_counts():
    released = threading.Event()

    def fun(x):
        if x.tolist() == [1.5, 1.5]:
            assert released.wait(60)
        return min(x @ x, np.sum((x - 1.6) ** 2) - 1)

    def release(result):
        if result.nfev == 60:
            released.set()

    with ThreadPoolExecutor(2) as pool:
        options = {"n_initial": 0, "max_evals": 200, "callback": release}
        result = run(fun, x0=[[1.5, 1.5], [0.1, 0]], executor=pool, **options)
    assert result.history.x.tolist().index([1.5, 1.5]) >= 60
    assert result.fun == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("stop", [{"target": 1.0}, {"callback": lambda result: True}])
def test_a_stop_keeps_the_evaluations_in_flight(stop):
    started = []
    with ThreadPoolExecutor(4) as pool:
        fun = lambda x: started.append(x) or time.sleep(0.05 * len(started) % 0.2) or x @ x  # noqa: E731
        result = run(fun, executor=pool, max_evals=500, **stop)
    assert 4 <= result.nfev == len(started) < 500


@pytest.mark.slow
def test_processes_take_a_lambda_and_survive_a_crash():
    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(a)

    def fun(x):
        if x[0] == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        if x[0] == 1:
            raise Awkward("no pickle", 0)
        return (lambda: (x @ x, [-os.getpid()]))()

    history = run(fun, x0=[[2, 0], [1, 0]], workers=2, max_evals=12).history
    errors = {x[0]: error for x, error in zip(history.x, history.error, strict=True) if error}
    assert errors.keys() == {1, 2}
    assert "process died" in errors[2]
    assert "no pickle" in errors[1]
    assert -os.getpid() not in history.c


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_nothing_forks(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, mads_tgp_jax as mt\n"
        "os.register_at_fork(before=lambda: print('fork'))\n"
        "print(mt.minimize(lambda x: x @ x, [1], method='mads', max_evals=6, workers=2).nfev)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("6\n", "")


def test_a_plain_process_pool_takes_a_lambda():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert run(lambda x: x @ x, executor=pool).history.error == (None,) * 40


def test_bad_workers_cost_no_evaluation():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="ThreadPoolExecutor"):
        run(lambda x: lock.locked(), workers=2)
    with pytest.raises(TypeError, match="executor must be"):
        run(sum, executor=4)
    with pytest.raises(ValueError, match="workers"):
        run(sum, workers=0)


def test_an_executor_that_breaks_is_an_error_and_no_failed_point():
    pool = ThreadPoolExecutor(1)
    with pytest.raises(RuntimeError, match="shutdown") as caught:
        run(sum, executor=pool, callback=lambda result: result.nfev == 5 and pool.shutdown())
    assert caught.value.result.history.error == (None,) * 5


@pytest.mark.slow
def test_a_dask_worker_is_killed_mid_run(tmp_path):
    from distributed import Client

    marker = tmp_path / "busy"

    def fun(x):
        if x.tolist() == [1, 1] and not marker.exists():
            marker.write_text(str(os.getpid()))
            time.sleep(600)
        return x @ x

    def kill(result):
        if result.nfev == 3:
            while not (marker.exists() and marker.read_text()):
                time.sleep(0.05)
            os.kill(int(marker.read_text()), signal.SIGKILL)

    local = {"dashboard_address": None, "host": "127.0.0.1", "local_directory": tmp_path}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        result = run(fun, x0=[1, 1], executor=client.get_executor(), callback=kill)
    assert result.history.error == (None,) * 40
    assert result.history.x.tolist().index([1, 1]) >= 3


@pytest.mark.parametrize("workers", [1, 2])
def test_a_program_gets_blocks(tmp_path, workers):
    body = 'BEGIN {print "Solver 2"} {print ($1 > 1 ? "ERROR 14" : $1 " " (-NR))}'
    program = mt.Executable(["awk", body], n_constraints=1, block_size=5)
    history = run(program, workers=workers, max_evals=23).history
    failed = history.x[:, 0] > 1
    assert len(history) == 23
    assert failed.any()
    assert [error is not None for error in history.error] == failed.tolist()
    np.testing.assert_allclose(history.f[~failed], history.x[~failed, 0])
    assert np.nanmin(history.c) == -5


def test_a_block_with_a_line_missing_gives_no_point_anothers_value():
    program = mt.Executable(["awk", "NR > 1 {print $1}"], block_size=3)
    history = run(program, max_evals=6).history
    assert all("on each of 3 lines" in error for error in history.error)
