"""Problems with several objectives: COCO's bbob-biobj, and pymoo's designs and fronts in pieces."""

import numpy as np

from benchmarks.problems.problem import Problem, drawn

# ZDT3 and DTLZ7 have fronts in separate pieces, on a face of the box.
NAMES = [
    *(f"biobj {k} {(2, 3, 5, 3)[i % 4]}" for i, k in enumerate(range(1, 56, 4))),
    "zdt1 6",
    *("bnh", "tnk", "osy", "truss2d", "welded_beam", "srn", "carside", "ctp1", "c3dtlz4"),
    *("zdt3 6", "zdt3 10", "dtlz7 5"),
]


def load(name, seed):
    family, *sizes = name.split()
    if family == "biobj":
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
