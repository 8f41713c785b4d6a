"""NOMAD 4 (`PyNomadBBO`): with Mads-PIP for equalities, and DMultiMads for several objectives."""

import json
import select
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.problems.problem import drawn

_HANG_SECONDS = 30


def solve(counter, problem, seed):
    kinds = ["OBJ"] * problem.objectives + ["EQPB"] * problem.equalities
    kinds += [
        "EB" if j in problem.unrelaxable else "PB" for j in range(problem.equalities, problem.m)
    ]
    lines = [f"BB_OUTPUT_TYPE {' '.join(kinds)}"]
    if problem.n_initial:
        lines.append(f"LH_SEARCH {problem.n_initial} 0")
    if problem.equalities:
        lines.append("MADSPIP_OPTIMIZATION yes")
    if problem.objectives > 1:
        lines += ["DMULTIMADS_OPTIMIZATION yes", "DIRECTION_TYPE ORTHO 2N"]
    if problem.cheap:
        lines += ["EVAL_QUEUE_SORT SURROGATE"]
    x0 = problem.x0
    if x0 is None and not problem.n_initial:  # It needs a start.
        x0 = drawn(problem.bounds, np.random.default_rng(seed))
    _run(counter, x0, problem.bounds, counter.budget, seed, lines)


def _run(outputs, x0, bounds, budget, seed, lines):
    """`outputs(x)` returns an array or None. A NOMAD that crashes or hangs just ends its run."""
    parameters = [f"DIMENSION {len(bounds)}", *lines, f"MAX_BB_EVAL {budget}"]
    parameters += [f"SEED {seed + 1}", "DISPLAY_DEGREE 0"]
    for name, side in zip(("LOWER", "UPPER"), np.transpose(bounds), strict=True):
        words = (repr(float(value)) if np.isfinite(value) else "-" for value in side)
        parameters.append(f"{name}_BOUND ( {' '.join(words)} )")
    command = [sys.executable, Path(__file__).with_name("nomad_child.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, **pipes) as child:
        try:
            print(json.dumps([[] if x0 is None else x0.tolist(), parameters]), file=child.stdin)
            if child.stdout.readline() != "ready\n":
                raise RuntimeError("NOMAD did not start: install PyNomadBBO")
            while select.select([child.stdout], [], [], _HANG_SECONDS)[0]:
                if not (line := child.stdout.readline()):
                    break
                is_cheap, x = json.loads(line)
                values = outputs.cheap(x) if is_cheap else outputs(x)
                print(json.dumps(None if values is None else values.tolist()), file=child.stdin)
        finally:
            child.kill()
