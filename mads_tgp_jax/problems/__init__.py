"""Built-in problems, for demos and for `compare_optimizers`.

`PROBLEMS` maps each name to a `Problem`. "griewank" and "hs67" are the paper's (section 4.1), and
"two-plumes" is ours. Each of these also has a submodule, `griewank`, `hs67` and `two_plumes`, with
its function `evaluate` and its `BOUNDS`. "branin", "hartmann3", "hartmann6", "rosenbrock" and
"wavy-edge" are usual tests of Bayesian optimization, and "cliff" and "two-regimes" have jumps.
"""

from typing import NamedTuple

from scipy.optimize import rosen

from mads_tgp_jax.blackbox.function import Blackbox
from mads_tgp_jax.problems import griewank, hs67, textbook, two_plumes


class Problem(NamedTuple):
    """A `fun` and `bounds` for `minimize`, and the least feasible objective that is known."""

    fun: Blackbox
    bounds: list[tuple[float, float]]
    best_known: float


PROBLEMS = {
    "griewank": Problem(griewank.evaluate, griewank.BOUNDS, 0.0),
    "hs67": Problem(hs67.evaluate, hs67.BOUNDS, -1162.036326),
    "two-plumes": Problem(two_plumes.evaluate, two_plumes.BOUNDS, 1503.02),
    "branin": Problem(textbook.branin, [(-5, 10), (0, 15)], 0.3978873),
    "hartmann3": Problem(textbook.hartmann, [(0, 1)] * 3, -3.86278),
    "hartmann6": Problem(textbook.hartmann, [(0, 1)] * 6, -3.32237),
    "rosenbrock": Problem(rosen, [(-2, 2)] * 4, 0.0),
    "wavy-edge": Problem(textbook.wavy_edge, [(0, 1)] * 2, 0.599788),
    "cliff": Problem(textbook.cliff, [(0, 1)] * 3, 0.04),
    "two-regimes": Problem(textbook.two_regimes, [(0, 1)] * 2, 0.0),
}
