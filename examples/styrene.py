"""STYRENE, a styrene production process (Audet, Béchard and Le Digabel, 2008).

Get it from https://github.com/bbopt/styrene, build `blackbox/truth`, and give the program's path.
It prints 4 unrelaxable constraints, 7 relaxable ones, then f. The best known f is -33,713,700.
"""

from simulators import optimize, parse_arguments

import mads_tgp_jax as mt

args = parse_arguments(__doc__)
optimize(
    mt.Executable(args.program, n_constraints=11, objective_index=-1, timeout=60),
    args,
    x0=[54, 66, 86, 8, 29, 51, 32, 15],  # the published start: f = -10,942,600
    bounds=[(0, 100)] * 8,
    n_initial=0,
    unrelaxable=[0, 1, 2, 3],
)
