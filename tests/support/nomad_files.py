"""A small NOMAD problem, for the tests of its files and of the command."""

from mads_tgp_jax.cli import main

PROGRAM = """#!/bin/sh
echo "Solver 2.1"
awk '$1 > 4 {print "ERROR 14"; next}
  {printf "%.17g 7.0D+00 %.17g\\n", 1 - $1, $1^2 + $2^2 + $3}' "$1"
"""
CLEAN = """# une café
DIMENSION 3
BB_EXE bb.sh
BB_OUTPUT_TYPE PB EXTRA_O OBJ
BB_INPUT_TYPE ( R R I )
X0 ( 2 2 3 )  # the start
LOWER_BOUND * -5
UPPER_BOUND ( 5 5 9 )
MAX_BB_EVAL 40
SEED 3
"""


def program(folder, body):
    """Replace the problem's program by this shell script."""
    (folder / "bb.sh").write_text(f"#!/bin/sh\n{body}\n")


def write(folder, *lines):
    """The clean file, with these lines in place of those with their keywords."""
    keywords = {line.split()[0] for line in lines}
    kept = [line for line in CLEAN.splitlines() if line.split()[0] not in keywords]
    (folder / "param.txt").write_text("\n".join([*kept, *lines]) + "\n", encoding="utf-8")
    return folder / "param.txt"


def run(path, *flags):
    return main(["run", str(path), "--method=mads", *flags])
