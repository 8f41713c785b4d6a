"""Problems with a cheap simulator beside the true one, at a twentieth of its cost.

| kind | the cheap outputs |
|---|---|
| good | are those of a point 2% of the box away, times 0.8, plus a smooth bias |
| patchy | are as good, but are noise in one quarter of the box and missing in another |
| useless | are a smooth function that has nothing to do with the truth |
"""

import numpy as np
from scipy import optimize

from benchmarks.problems import few_rounds
from benchmarks.problems.problem import Problem, reference

KINDS = ("good", "patchy", "useless")
NAMES = [
    *("branin 2 2", "hartmann 3 3", "goldstein 2 2"),
    *("rosenbrock 4 4", "hartmann 6 6", "styblinski 4 4"),
    *("vessel 4 4", "levy 5 5", "ackley 3 3"),
]
_SHIFT, _BIAS = 0.02, 0.1  # of the box; of each output's usual size


# Pairs from the literature, as the package mf2 has them. It states two for maximizing.
PUBLISHED = [
    *("forrester", "bohachevsky", "booth", "branin", "currin", "himmelblau"),
    *("six_hump_camelback", "park91a", "hartmann6", "borehole"),
]
_MAXIMIZED = ("currin", "park91a")


def published(name):
    import mf2

    pair, sign = getattr(mf2, name), -1 if name in _MAXIMIZED else 1
    bounds = list(zip(pair.l_bound, pair.u_bound, strict=True))
    least = reference(f"published {name}", lambda: _least(lambda x: sign * pair.high(x), bounds))
    sample = np.random.default_rng(0).uniform(pair.l_bound, pair.u_bound, (500, len(bounds)))
    return Problem(
        lambda x: (sign * pair.high(x).item(), []),
        bounds,
        0,
        best_known=least,
        usual_gap=float(np.median(sign * pair.high(sample)) - least),
        cheap=lambda x: (sign * pair.low(x).item(), []),
    )


def _least(function, bounds):
    runs = (
        optimize.differential_evolution(lambda x: function(x).item(), bounds, tol=1e-9, rng=seed)
        for seed in range(5)
    )
    return float(min(run.fun for run in runs))


def load(kind, name, seed):
    problem = few_rounds.load(name, seed)
    n, rng = len(problem.bounds), np.random.default_rng([7, seed])

    def outputs(x):
        return np.append(*problem.fun(x.clip(0, 1)))

    sizes = np.median(np.abs([outputs(x) for x in rng.random((200, n))]), axis=0)
    shift, first, second = _SHIFT * rng.choice([-1, 1], n), *rng.permutation(n)[:2]
    waves, phases = rng.normal(size=(3, len(sizes), n)) / n**0.5, rng.uniform(0, 7, (3, len(sizes)))

    def wave(x, frequency):
        return sizes * np.sin(frequency * waves @ x + phases).sum(axis=0) / 3**0.5

    def cheap(x):
        values = 0.8 * outputs(x + shift) + _BIAS * wave(x, 2)
        if kind == "useless":
            values = wave(x, 6)
        elif kind == "patchy" and x[first] > 0.5:
            if x[second] > 0.5:
                return None
            values = wave(x, 300)
        return values[0], values[1:]

    return problem._replace(cheap=cheap)
