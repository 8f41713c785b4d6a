"""Problems with labels and numbers: designs, and COCO's bbob-mixint with integers as labels.

Each seed shuffles what every label means, and draws a start that all solvers share.
"""

import itertools

import numpy as np
from scipy import optimize

from benchmarks.problems.mixed_designs import DESIGNS
from benchmarks.problems.problem import Problem, coco_least, drawn, reference

MIXINT = [f"mixint {k}" for k in range(1, 25)]


def _mixint(function, seed):
    import cocoex

    every = cocoex.Suite("bbob-mixint", f"instances: {1 + seed}", "dimensions: 5")
    p = every.get_problem_by_function_dimension_instance(function, 5, 1 + seed)
    counts = (p.upper_bounds[:4] + 1).astype(int).tolist()
    return lambda x, every=every: (p(x), []), counts, [(-5.0, 5.0)], coco_least(p)


def _least(name):
    """By SLSQP from a few starts, under every choice of labels."""
    (fun, counts, bounds), rng, least = DESIGNS[name], np.random.default_rng(0), np.inf
    lower, upper = np.transpose(bounds)
    for labels, _ in itertools.product(itertools.product(*map(range, counts)), range(3)):

        def outputs(u, labels=labels):
            return np.append(*fun(np.append(labels, lower + u * (upper - lower))))

        limits = {"type": "ineq", "fun": lambda u: -np.arcsinh(outputs(u)[1:])}
        given = {"bounds": [(0, 1)] * len(bounds), "constraints": limits, "tol": 1e-10}
        u = optimize.minimize(lambda u: np.log(outputs(u)[0]), rng.random(len(bounds)), **given).x
        least = min(least, outputs(u)[0]) if (outputs(u)[1:] < 1e-7).all() else least
    return least


def load(name, seed):
    if name in DESIGNS:
        (fun, counts, bounds), least = DESIGNS[name], reference(name, lambda: _least(name))
    else:
        fun, counts, bounds, least = _mixint(int(name.split()[1]), seed)
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(count) for count in counts]

    def shuffled(x):
        labels = [order[int(i)] for order, i in zip(orders, x, strict=False)]
        return fun(np.append(labels, x[len(counts) :]))

    x0 = np.append(rng.integers(counts), drawn(bounds, rng))
    bounds = [(0, count - 1) for count in counts] + list(bounds)
    m = len(shuffled(x0)[1])
    return Problem(shuffled, bounds, m, x0, best_known=least, labels=tuple(counts))
