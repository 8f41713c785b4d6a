"""LOCKWOOD, the paper's pump-and-treat problem, for a user who has the Bluebird simulator.

NOT RUN: the simulator could not be built here, so check the two file formats against your copy.
This assumes a driver called as `PROGRAM input.txt output.txt` in the folder with its data. The
input holds the number of wells and their rates, a line each. The output holds the cost and then
each plume's escape. The paper's best cost is 22,807.10.

`mads-tgp demo two-plumes` is a made-up problem of the same character that runs anywhere.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from simulators import optimize, parse_arguments

ALLOWED = 1e-3  # of each plume

args = parse_arguments(__doc__)
program = Path(args.program).resolve(strict=True)


def simulate(rates):
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder, "input.txt"), Path(folder, "output.txt")
        given.write_text("\n".join(map(str, [len(rates), *rates.tolist()])) + "\n")
        command = [program, given, written]
        subprocess.run(command, cwd=program.parent, capture_output=True, check=True, timeout=60)
        _, *escapes = map(float, written.read_text().split())
    return rates.sum(), np.array(escapes) - ALLOWED


optimize(simulate, args, bounds=[(0, 20_000)] * 6, n_initial=20)
