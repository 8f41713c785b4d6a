"""No program outlives its run, whenever and however that ends."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor

import psutil
import pytest
from processes import has_ended, wait_for

import mads_tgp_jax as mt

HANGS = ["sh", "-c", "exec sleep 60"]


@pytest.mark.usefixtures("default_signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_during_the_launch_ends_the_program(monkeypatch, workers):
    programs, popen = [], subprocess.Popen.__init__

    def launch(self, command, **options):
        popen(self, command, **options)
        if HANGS[-1] in command:
            programs.append(psutil.Process(self.pid))
            if len(programs) == 1:
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.1)  # The handler runs before `Popen` returns.

    monkeypatch.setattr(subprocess.Popen, "__init__", launch)
    with pytest.raises(SystemExit) as stop:
        mt.minimize(mt.Executable(HANGS), [0], method="mads", workers=workers)
    result = stop.value.result
    assert (result.status, result.nfev) == (4, 0)
    assert programs
    assert all(map(has_ended, programs))


@pytest.mark.usefixtures("default_signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_that_reaches_another_thread_ends_the_program(tmp_path, workers):
    """The system may give a signal to any thread, and only that one is woken."""
    script = 'echo $$ >> "$0/pids"; sleep 30; touch "$0/finished"'
    (pids := tmp_path / "pids").touch()

    def take_the_signal():
        wait_for(lambda: pids.read_text().count("\n") == workers)
        time.sleep(0.2)  # By now the run waits for its programs.
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

    threading.Thread(target=take_the_signal).start()
    program = mt.Executable(["sh", "-c", script, tmp_path])
    with pytest.raises(SystemExit) as stop:
        mt.minimize(program, [0], method="mads", workers=workers)
    assert (stop.value.result.status, stop.value.result.nfev) == (4, 0)
    assert not (tmp_path / "finished").exists()


def test_a_block_that_is_taken_up_after_the_run_starts_no_program(tmp_path):
    class Late(Executor):
        def submit(self, task, points):
            self.work = lambda: task(points)
            raise KeyboardInterrupt  # with the block in its queue

    program = mt.Executable(["sh", "-c", 'touch "$0"', tmp_path / "ran"])
    mt.minimize(program, [0], method="mads", executor=(late := Late()), workers=1)
    assert "before it started" in late.work()[0].error
    assert not (tmp_path / "ran").exists()


WITHOUT_A_GUARDIAN = """
import mads_tgp_jax as mt
from mads_tgp_jax.blackbox import guardian
guardian._report = lambda: None  # as when it is killed too, or off Linux
deck = mt.Deck("sh sim.sh", templates="sim.sh", scratch="runs")
mt.minimize(deck, [[0.25], [0.5]], {"w": (0, 1)}, objectives="cost", method="mads", workers=2,
            journal="j")
"""


@pytest.mark.slow
def test_a_folder_that_finished_after_a_kill_is_used_and_no_other(tmp_path):
    (tmp_path / "sim.sh").write_text(
        "echo cost = {{w}}; echo {{w}} $$ >> ../../calls\n"
        "until [ -e ../../go ]; do sleep 0.05; done"
    )
    (calls := tmp_path / "calls").touch()
    with subprocess.Popen([sys.executable, "-c", WITHOUT_A_GUARDIAN], cwd=tmp_path) as run:
        try:
            wait_for(lambda: calls.read_text().count("\n") == 2)
        finally:
            run.kill()
    pids = dict(line.split() for line in calls.read_text().splitlines())
    parents = [psutil.Process(int(pid)).parent() for pid in pids.values()]
    os.kill(int(pids["0.5"]), signal.SIGKILL)  # It has printed its output, but has not finished.
    (tmp_path / "go").touch()
    wait_for(lambda: all(map(has_ended, parents)))
    deck = mt.Deck("sh sim.sh", templates="sim.sh", folder=tmp_path, scratch="runs")
    options = {"objectives": "cost", "method": "mads", "max_evals": 2, "journal": tmp_path / "j"}
    result = mt.minimize(deck, [[0.25], [0.5]], {"w": (0, 1)}, **options)
    assert mt.History.from_journal(tmp_path / "j").f.tolist() == [0.25, 0.5]
    assert sorted(calls.read_text().split()[::2]) == ["0.25", "0.5", "0.5"]
    assert result.folder.is_dir()


KILLED_IN_THE_LAUNCH = """
import os, pathlib, subprocess, time
popen = subprocess.Popen.__init__
def launch(self, command, **options):
    popen(self, command, **options)
    if "bb.sh" in command:
        time.sleep(600)
subprocess.Popen.__init__ = launch
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there has a run a guardian")
@pytest.mark.parametrize(("workers", "prelude"), [(1, ""), (2, ""), (1, KILLED_IN_THE_LAUNCH)])
def test_programs_and_their_children_end_with_a_killed_run(tmp_path, workers, prelude):
    (tmp_path / "bb.sh").write_text(
        "echo $$ $(setsid sleep 600 >/dev/null & echo $!) >> pids; sleep 600"
    )
    script = f"""{prelude}
import mads_tgp_jax as mt
program = mt.Executable(["sh", "bb.sh"], timeout=500, scratch=".")
mt.minimize(program, [0], method="mads", workers={workers})
"""
    (pids := tmp_path / "pids").touch()
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as run:
        try:
            wait_for(lambda: pids.read_text().count("\n") == workers)
            programs = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
        finally:
            run.kill()
    wait_for(lambda: all(map(has_ended, programs)))
