"""The paper's two analytic problems (section 4.1) and one of ours, for demos and benchmarks.

`PROBLEMS` maps "griewank", "hs67" and "two-plumes" to a `Problem`. Each also has a submodule,
`griewank`, `hs67` and `two_plumes`, with its function `evaluate` and its `BOUNDS`.
"""

from typing import NamedTuple

from mads_tgp_jax.blackbox.function import Blackbox
from mads_tgp_jax.problems import griewank, hs67, two_plumes


class Problem(NamedTuple):
    """A `fun` and `bounds` for `minimize`, and the least feasible objective that is known."""

    fun: Blackbox
    bounds: list[tuple[float, float]]
    best_known: float


PROBLEMS = {
    "griewank": Problem(griewank.evaluate, griewank.BOUNDS, 0.0),
    "hs67": Problem(hs67.evaluate, hs67.BOUNDS, -1162.036326),
    "two-plumes": Problem(two_plumes.evaluate, two_plumes.BOUNDS, 1503.02),
}
