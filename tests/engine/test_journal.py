"""Nothing is lost: the journal, resuming, and real kills of a real process."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from kills import check_kills
from processes import has_ended

import mads_tgp_jax as mt
from mads_tgp_jax.io.journal import Journal
from mads_tgp_jax.search.paper.quadratic import QuadraticSurrogate

FIXTURE = Path(__file__).parents[1] / "fixtures/journal_format_1.jsonl"
BOUNDS = [(-2, 2), (None, 3), (0, 9), (1, 1)]


class Counted:
    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(x.tolist())
        if x[0] > 1.5:
            raise ArithmeticError("diverged: é")
        return np.sum((x - [0.3, -0.7, 4, 1]) ** 2), [0.5 - x[0], np.nan if x[2] == 9 else -1.0]


def run(journal, max_evals, fun=None, **options):
    fun = fun or Counted()
    given = {"x0": [1, 1, 2, 1], "bounds": BOUNDS, "granularity": [0, 0, 1, 0], "method": "mads"}
    return mt.minimize(fun, journal=journal, max_evals=max_evals, **given | options), fun


@pytest.fixture
def journal(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "my run é.jsonl"))


def test_format_1_opens_whole(journal):
    result, fun = run(journal, 30)
    lines = [json.loads(line) for line in FIXTURE.read_text().splitlines()[1:]]
    history = result.history
    assert (fun.calls, result.nfev, journal.read_bytes()) == ([], 30, FIXTURE.read_bytes())
    for name in ("x", "f", "frame", "seconds"):
        expected = np.array([line[name] for line in lines], dtype=float)
        np.testing.assert_array_equal(getattr(history, name), expected)
    assert history.error == tuple(line.get("error") for line in lines)
    assert {"ArithmeticError: diverged: é", "missing: c[1] is nan"} < set(history.error)
    assert result.fun == history.f[history.feasible].min()


@pytest.mark.parametrize("method", ["mads", "quadratic"])
def test_a_larger_budget_extends_a_run(journal, method):
    result, fun = run(journal, 200, method=method, seed=5)
    assert fun.calls == result.history.x[30:].tolist()
    assert len(np.unique(result.history.x, axis=0)) == result.nfev
    assert set(result.history.step[30:]).isdisjoint({"x0", "design"})
    assert result.fun == pytest.approx(0.04, abs=1e-3)


@pytest.mark.slow
def test_a_run_cut_after_every_few_evaluations_still_converges(tmp_path):
    path, fun = tmp_path / "j", Counted()
    for _ in range(100):
        start = len(fun.calls)
        result, _ = run(path, 300, fun, callback=lambda r, start=start: r.nfev == start + 3)
    assert result.history.x.tolist() == fun.calls
    assert result.history.step.count("design") == 8
    assert result.fun == pytest.approx(0.04, abs=1e-3)


def test_a_converged_run_spends_nothing_more(tmp_path):
    path = tmp_path / "j"
    first, _ = run(path, 2000, min_mesh_size=1e-4)
    stored = path.read_bytes()
    again, fun = run(path, 2000, min_mesh_size=1e-4)
    assert (first.status, again.status, fun.calls, path.read_bytes()) == (0, 0, [], stored)
    assert run(path, 2000, min_mesh_size=1e-8)[1].calls


def test_a_cut_at_any_byte_loses_only_its_line(tmp_path):
    data, path = b"".join(FIXTURE.read_bytes().splitlines(True)[:3]), tmp_path / "j"
    for size in [*range(0, len(data), 7), *(i for i, byte in enumerate(data) if byte == 10)]:
        path.write_bytes(data[:size] + b"\0" * (size % 2 * (data[size] != 10)))
        whole = max(data[: size + 1].count(b"\n") - 1, 0)
        assert len(run(path, 4)[1].calls) == 4 - whole
        assert len([json.loads(line) for line in path.read_text().splitlines()]) == 5


@pytest.mark.parametrize(
    ("edit", "options", "words"),
    [
        (None, {"unrelaxable": [2]}, "another problem"),
        (None, {"fun": lambda x: 1.0}, "number of constraints"),
        (lambda data: data.replace(b'journal": 1', b'journal": 5'), {}, "format 5.*upgrade"),
        (lambda data: data.replace(b'"x": [1.0', b'"x": [oops', 1), {}, "line 2.*damaged"),
        (lambda data: b"my results", {}, "not a journal"),
        (lambda data: data.decode().encode("utf-16"), {}, "UTF-8"),
    ],
)
def test_a_journal_that_is_refused_is_left_untouched(journal, edit, options, words):
    data = (edit or bytes)(journal.read_bytes()) + b'{"x": [torn'
    journal.write_bytes(data)
    with pytest.raises(ValueError, match=words):
        run(journal, 40, **options)
    assert journal.read_bytes() == data


def test_a_journal_in_use_is_refused_until_it_is_closed(tmp_path):
    holder = mt.Optimizer([0], method="mads", journal=tmp_path / "j")
    with holder, pytest.raises(ValueError, match="in use"):
        mt.minimize(sum, [0], method="mads", journal=tmp_path / "j")
    assert mt.minimize(sum, [0], method="mads", journal=tmp_path / "j", max_evals=2).nfev == 2


def test_each_evaluation_is_on_disk_before_the_next(tmp_path, monkeypatch):
    synced, sync = [], os.fsync

    def spying(descriptor):
        sync(descriptor)
        synced.append(len((tmp_path / "j").read_text().splitlines()) - 1)

    monkeypatch.setattr(os, "fsync", spying)
    result = mt.minimize(
        lambda x: synced[-1], [0], method="mads", journal=tmp_path / "j", max_evals=9
    )
    assert result.history.f.tolist() == list(range(9))


def test_a_full_disk_still_gives_the_best_point(journal, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"journal cannot be written \(No space") as caught:
        run(journal, 40, lambda x: (-5.0, [0.0, 0.0]))
    assert (caught.value.result.nfev, caught.value.result.fun) == (31, -5)


def test_known_points_cost_nothing_and_are_not_evaluated_again(journal):
    earlier, _ = run(journal, 30)
    history = earlier.history
    for known in (journal, earlier, history, (history.x, history.f, history.c)):
        result, fun = run(None, 5, known=known)
        assert result.nfev == len(fun.calls) == 5
        assert not set(map(tuple, fun.calls)) & set(map(tuple, history.x.tolist()))
        assert result.fun <= earlier.fun


def test_known_points_far_outside_the_bounds_are_left_out():
    with pytest.warns(UserWarning, match="1 known points are left out"):
        result = mt.minimize(
            sum, bounds=[(0, 1)], known=([-500, 0], [-500, 0]), method="mads", max_evals=3
        )
    assert result.x == [0]
    assert 0 not in result.history.x


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_real_kills(tmp_path, workers):
    assert check_kills(tmp_path, kills=4, workers=workers)["redone"] <= 4 * workers


def test_a_result_is_journaled_while_the_next_point_is_being_chosen(tmp_path, monkeypatch):
    path, choosing, journaled, seen = tmp_path / "j", threading.Event(), threading.Event(), []
    write = Journal.add_result

    def fun(x):
        if x[0] == 2:
            assert choosing.wait(60)
        return x[0]

    def add_result(self, record):
        write(self, record)
        if record.x[0] == 2:
            journaled.set()

    def refit(self, state):
        choosing.set()
        journaled.wait(20)
        seen.append(mt.History.from_journal(path).f.tolist())

    monkeypatch.setattr(Journal, "add_result", add_result)
    monkeypatch.setattr(QuadraticSurrogate, "refit", refit)
    with ThreadPoolExecutor(2) as pool:
        options = {"method": "quadratic", "n_initial": 0, "max_evals": 3, "executor": pool}
        result = mt.minimize(fun, [[1], [2]], journal=path, **options)
    assert seen == [[1, 2]]
    assert result.history.f.tolist()[:2] == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "workers"), [("SIGTERM", 1), ("SIGHUP", 2)])
@pytest.mark.usefixtures("default_signals")
def test_a_signal_ends_the_programs_in_flight_and_journals_no_failure(tmp_path, name, workers):
    (tmp_path / "bb.sh").write_text("echo $$ >> pids; exec sleep 600")
    script = f"""
import mads_tgp_jax as mt
program = mt.Executable(["sh", "bb.sh"])
print(mt.minimize(program, [0], method="mads", journal="j", workers={workers}).status)
"""
    (pids := tmp_path / "pids").touch()
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=-1) as process:
        while process.poll() is None and pids.read_text().count("\n") < workers:
            time.sleep(0.05)
        programs = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
        process.send_signal(getattr(signal, name))
        assert process.communicate(timeout=60)[0] == b""  # The script does not go on.
    assert process.returncode == 128 + getattr(signal, name)
    assert all(map(has_ended, programs))
    assert len(mt.History.from_journal(tmp_path / "j")) == 0


def test_a_run_under_nohup_goes_on_after_sighup():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        result, _ = run(None, 5, lambda x: signal.raise_signal(signal.SIGHUP) or x[0])
    finally:
        signal.signal(signal.SIGHUP, before)
    assert (result.status, result.nfev) == (1, 5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "workers"), [("SIGTERM", 1), ("SIGTERM", 2), ("SIGHUP", 2)])
@pytest.mark.usefixtures("default_signals")
def test_a_signal_ends_the_script_with_the_result_so_far(tmp_path, name, workers):
    script = f"""
import time, pathlib, mads_tgp_jax as mt
def fun(x):
    if x[0] > 0.5:
        pathlib.Path("stuck").touch()
        time.sleep(600)
    return x[0]
starts = [[0.1], [0.2], [0.9], [0.8]]
try:
    mt.minimize(fun, starts, method="mads", journal="j", workers={workers})
except SystemExit as stop:
    print(stop.result.status, stop.result.nfev, stop.result.fun)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=-1) as process:
        while process.poll() is None and not (
            (tmp_path / "stuck").exists() and (tmp_path / "j").read_text().count("\n") == 3
        ):
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        assert process.communicate(timeout=60)[0] == b"4 2 0.1\n"


@pytest.mark.parametrize("ending", [b"\r\n", b"\r", b",\n"])
def test_other_line_endings_lose_nothing(tmp_path, ending):
    path = tmp_path / "run.jsonl"
    run(path, 8)
    path.write_bytes(saved := path.read_bytes().replace(b"\n", ending))
    assert len(run(path, 10)[1].calls) == 2
    assert path.read_bytes().startswith(saved)
    assert len(mt.History.from_journal(path)) == 10


def test_lines_run_together_are_not_taken_for_a_torn_header(tmp_path):
    path = tmp_path / "run.jsonl"
    run(path, 8)
    path.write_bytes(saved := path.read_bytes().replace(b"\n", b" "))
    with pytest.raises(ValueError, match="not a journal"):
        run(path, 10)
    assert path.read_bytes() == saved
