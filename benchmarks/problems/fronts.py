"""Problems with several objectives: COCO's bbob-biobj, and pymoo's designs and fronts in pieces."""

import numpy as np
from scipy import stats

from benchmarks.problems.problem import Problem, drawn

# ZDT3 and DTLZ7 have fronts in separate pieces, on a face of the box.
NAMES = [
    *(f"biobj {k} {(2, 3, 5, 3)[i % 4]}" for i, k in enumerate(range(1, 56, 4))),
    "zdt1 6",
    *("bnh", "tnk", "osy", "truss2d", "welded_beam", "srn", "carside", "ctp1", "c3dtlz4"),
    *("zdt3 6", "zdt3 10", "dtlz7 5"),
]

# In 4 variables. Ours are named by their shape and their number of objectives.
SMALL_HELD_OUT = ["wells 2", "wells 3", "waves 2", "valleys 3", "dtlz5 4", "four bars"]
SMALL = ["bowls 2", "bowls 3", "cones 2", "zdt2 4", "dtlz2 4", *SMALL_HELD_OUT]
# Each objective is such a function of its own rotated offset z from its own centre.
_SHAPES = {
    "bowls": lambda z: z**2 @ [1, 2, 4, 8],
    "cones": lambda z: np.sqrt(0.01 + z**2 @ [1, 1, 3, 3]) + 0.1 * np.sin(5 * z[0]),
    "wells": lambda z: -np.exp(-(z**2) @ [1, 2, 3, 5]),
    "waves": lambda z: z @ z + 0.05 * np.sin(7 * z + 1).sum(),
    "valleys": lambda z: z[:2] @ z[:2] + 5 * np.sum((z[2:] - z[:2] ** 2) ** 2),
}


def _four_bars(u):
    """The volume and the deflection of a truss of four bars (Stadler and Dauer, 1992)."""
    root = 2**0.5
    a = np.array([1, root, root, 1]) * (1 - u) + 3 * u
    return np.array([a @ [2, root, root, 1], (1 / a) @ [2, 2 * root, -2 * root, 2]])


def _drawn_objectives(shape, k):
    rng = np.random.default_rng([*shape.encode(), k])
    centres, rotations = rng.uniform(0.15, 0.85, (k, 4)), stats.ortho_group.rvs(4, k, rng)
    pairs = list(zip(centres, rotations, strict=True))
    return lambda u: np.array([_SHAPES[shape]((u - centre) @ turn) for centre, turn in pairs])


def load(name, seed):
    family, *sizes = name.split()
    if family in _SHAPES or name == "four bars":
        source = _drawn_objectives(family, int(sizes[0])) if family in _SHAPES else _four_bars
        bounds, objectives, m = [(0.0, 1.0)] * 4, len(source(np.zeros(4))), 0

        def fun(x):
            return source(x), []
    elif family == "biobj":
        import cocoex

        function, n = map(int, sizes)
        suite = cocoex.Suite("bbob-biobj", "instances: 1", f"dimensions: {n}")
        source = suite.get_problem_by_function_dimension_instance(function, n, 1)
        bounds, objectives, m = [(-5.0, 5.0)] * n, 2, 0

        def fun(x, suite=suite):  # The problem dies with its suite.
            return source(x), []
    else:
        from pymoo.problems import get_problem

        source = get_problem(family, n_var=int(sizes[0])) if sizes else get_problem(family)
        bounds = list(zip(source.xl.astype(float), source.xu.astype(float), strict=True))
        objectives, m = source.n_obj, source.n_ieq_constr

        def fun(x):
            return source.evaluate(x, return_values_of=["F", "G"])

    x0 = drawn(bounds, np.random.default_rng(seed))
    return Problem(fun, bounds, m, x0, objectives=objectives)
