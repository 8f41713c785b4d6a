"""Kills `mads-tgp run` at random moments, and checks its journal against the program's own log."""

import json
import random
import subprocess
import sys
import time
from collections import Counter

_PROGRAM = """#!/bin/sh
cat "$1" >> calls.txt
awk '{print ($1 - 0.3)^2 + ($2 + 0.7)^2 + ($3 - $4)^2 + $5^2, $1 + $2}' "$1"
"""
_PARAMETERS = """DIMENSION 5
BB_EXE bb.sh
BB_OUTPUT_TYPE OBJ PB
LOWER_BOUND * -9
UPPER_BOUND * 9
MIN_MESH_SIZE * 1e-90
HISTORY_FILE history.txt
TMP_DIR scratch
"""


def check_kills(folder, kills, workers, method="mads", seed=0, lifetime=0.1):
    """Each kill comes within `lifetime` seconds of the run's first call."""
    (folder / "bb.sh").write_text(_PROGRAM)
    (folder / "bb.sh").chmod(0o755)
    (folder / "param.txt").write_text(_PARAMETERS)
    journal, calls, rng = (
        folder / "param.0.journal.jsonl",
        folder / "calls.txt",
        random.Random(seed),
    )
    calls.touch()
    command = [sys.executable, "-m", "mads_tgp_jax", "run", "param.txt", "--json"]
    command += [f"--method={method}", f"--workers={workers}"]

    def points(path):
        return [tuple(map(float, line.split()[:5])) for line in path.read_text().splitlines()]

    def journaled():
        lines = journal.read_text().split("\n")[1:-1] if journal.exists() else []
        return [tuple(json.loads(line)["x"]) for line in lines]

    def check(before, called):
        assert journaled()[: len(before)] == before, "an evaluation was lost"
        assert not set(before) & set(points(calls)[called:]), "an evaluation was repeated"

    for _ in range(kills):
        before, called = journaled(), len(points(calls))
        with subprocess.Popen([*command, "--max-evals=100000"], cwd=folder, stderr=-3) as process:
            while len(points(calls)) == called:
                assert process.poll() is None, "the run ended by itself"
                time.sleep(0.002)
            time.sleep(rng.uniform(0, lifetime))
            process.kill()
        time.sleep(0.2)  # Its programs outlive it by a moment.
        check(before, called)
        assert len(set(points(calls)[called:]) - set(journaled())) <= workers
    before, called = journaled(), len(points(calls))
    budget = len(before) + 20
    done = subprocess.run([*command, f"--max-evals={budget}"], cwd=folder, capture_output=True)
    check(before, called)
    assert json.loads(done.stdout)["nfev"] == len(set(journaled())) == budget
    assert points(folder / "history.0.txt") == journaled()
    redone = Counter(points(calls)) - Counter(journaled())
    return {"evaluations": budget, "redone": redone.total()}
