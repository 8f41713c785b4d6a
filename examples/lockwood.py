"""LOCKWOOD, the paper's pump-and-treat problem, for a user who has the Bluebird simulator.

NOT RUN: the simulator could not be built here, so check the two file formats against your copy.
The driver is called as `RunLock input.tst output.tst 1`, in the folder with its data, where it
leaves those two files. The input holds the number of wells and their rates, a line each. The output
holds the cost and then each plume's escape, of either sign.
The paper's best cost is 22,807.10.

`mads-tgp demo two-plumes` is a made-up problem of the same character that runs anywhere.
"""

import subprocess
from pathlib import Path

import numpy as np
from simulators import optimize, parse_arguments

ALLOWED = 1e-3  # of each plume

args = parse_arguments(__doc__)
program = Path(args.program).resolve(strict=True)


def simulate(rates):
    given, written = program.with_name("input.tst"), program.with_name("output.tst")
    given.write_text("\n".join(map(str, [len(rates), *rates.tolist()])) + "\n")
    written.unlink(missing_ok=True)  # A call that writes nothing must not get the last result.
    command = [program, given.name, written.name, "1"]
    subprocess.run(command, cwd=program.parent, capture_output=True, check=True, timeout=60)
    _, *escapes = map(float, written.read_text().split())
    return rates.sum(), np.abs(escapes) - ALLOWED


optimize(simulate, args, bounds=[(0, 20_000)] * 6, n_initial=20)
