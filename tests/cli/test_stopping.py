"""How the command's runs end: at a file's mesh or frame size, or on a signal."""

import json
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from nomad_files import program, run, write
from processes import has_ended, wait_for

import mads_tgp_jax as mt

BOWL = """awk '{printf "%.17g\\n", ($1 - 0.3)^2 + ($2 + 0.7)^2 + ($3 - 1)^2}' "$1\""""


def ending(folder, capsys, *lines, method="mads"):
    """The result, and the frame of the last evaluation."""
    program(folder, BOWL)
    path = write(folder, "BB_OUTPUT_TYPE OBJ", "MAX_BB_EVAL 600", *lines)
    assert run(path, "--json", f"--method={method}") == 0
    result = json.loads(capsys.readouterr().out)
    return result, mt.History.from_journal(result["journal"]).frame[-1]


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
def test_a_frame_size_ends_the_run_and_a_smaller_one_extends_it(folder, capsys, method):
    result, frame = ending(folder, capsys, "MIN_FRAME_SIZE * 0.1", method=method)
    assert (result["status"], frame[:2].max()) == (0, 0.1)
    again, _ = ending(folder, capsys, "MIN_FRAME_SIZE * 0.1", method=method)
    assert again["nfev"] == result["nfev"] < 300
    result, frame = ending(folder, capsys, "MIN_FRAME_SIZE * 0.05", method=method)
    assert (result["status"], frame[:2].max()) == (0, 0.05)


@pytest.mark.parametrize(
    ("line", "last_frame"),
    [
        ("MIN_POLL_SIZE r0.001", 0.01),
        ("MIN_MESH_SIZE * 1e-4", 0.01),  # From a first frame of 1, that is the frame 0.01's mesh.
        ("MIN_FRAME_SIZE ( 0.02 0.02 - )", 0.02),
        ("MIN_FRAME_SIZE * 1e-8", 1e-8),  # finer than where the run would end without it
        ("MIN_FRAME_SIZE * 50", 1),
    ],
)
def test_the_forms_of_a_stopping_size(folder, capsys, line, last_frame):
    lines = [line, "X0 ( 0.3 -0.7 1 )", "FIXED_VARIABLE 2"]  # At the optimum, every poll fails.
    result, frame = ending(folder, capsys, *lines)
    assert result["status"] == 0
    np.testing.assert_allclose(frame[:2], last_frame)


@pytest.mark.parametrize(
    ("arguments", "calls"),
    [(["check"], 1), (["run", "--method=mads"], 1), (["run", "--method=mads", "--workers=2"], 2)],
)
@pytest.mark.slow
@pytest.mark.usefixtures("default_signals")
def test_a_closed_terminal_ends_the_programs_in_flight(folder, arguments, calls):
    """Its shell and then the kernel each send a SIGHUP, so more of them must do no harm."""
    program(folder, 'sleep 0.2; sleep 60 & echo $! >> "$0.pids"; wait')
    pids = folder / "bb.sh.pids"
    pids.touch()
    script = "from mads_tgp_jax.cli import entry; entry()"
    with subprocess.Popen([sys.executable, "-c", script, *arguments, write(folder)]) as command:
        wait_for(lambda: pids.read_text().count("\n") == calls)
        children = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
        wait_for(lambda: all(map(has_ended, children)) or command.send_signal(signal.SIGHUP))
    assert command.returncode in (130, -signal.SIGHUP)  # the latter if one came after the run
    for journal in folder.glob("*.jsonl"):
        assert len(mt.History.from_journal(journal)) == 0  # They did not fail.
