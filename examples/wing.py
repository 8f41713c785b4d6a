"""The simplified wing (Tribes, Dubé and Trépanier, 2005), which the paper calls MDO.

Get it from https://github.com/bbopt/simplified_wing, build `unscaled`, and give the program's
path. It prints f, then 3 constraints. The paper's best f is -16.6101.
"""

from simulators import optimize, parse_arguments

import mads_tgp_jax as mt

BOUNDS = {
    "span": (30.0, 45.0),
    "root chord": (6.0, 12.0),
    "taper ratio": (0.28, 0.5),
    "angle of attack at the root": (-1.0, 3.0),
    "angle of attack at the tip": (-1.0, 3.0),
    "tube diameter": (1.6, 5.0),
    "tube thickness": (0.3, 0.79),
}

args = parse_arguments(__doc__)
optimize(
    mt.Executable(args.program, n_constraints=3, timeout=60),
    args,
    bounds=list(BOUNDS.values()),
    n_initial=20,
)
