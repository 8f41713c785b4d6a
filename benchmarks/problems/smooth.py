"""Smooth problems that are hard only by their conditioning, or by what the simulator prints.

Each is drawn from its seed, and has a least value of 0.

| kind | the solver sees |
|---|---|
| bowl | a rotated, ill-conditioned bowl in 20 variables |
| log, root, exp | that function of a smooth f in 2 variables; a run is judged in f |
| clipped | a sum of 6 variables, under two smooth limits that print 0 wherever they hold |
"""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.problems.problem import Problem, drawn

FLOOR = 1e-12  # A run on a funnel or under clipped limits ends at this gap.
_N = 20
_RAMP = np.linspace(0, 1, _N)

# The curvatures along the axes of each bowl, and the function of each coordinate.
_BOWLS = {
    "sphere": (np.ones(_N), np.square),
    "graded": (1e2**_RAMP, np.square),
    "steep": (1e4**_RAMP, np.square),
    "lopsided": (1e3**_RAMP, lambda z: 2 * (np.expm1(z / 4) - z / 4) * 16),
    "cigar": (np.where(_RAMP > 0, 1e3, 1), np.square),
    "discus": (np.where(_RAMP > 0, 1, 1e3), np.square),
    "split": (np.where(_RAMP > 0.5, 300, 1), np.square),
    "quartic": (1 + 500 * _RAMP**2, lambda z: z**2 + z**4 / 20),
    "hyperbolic": (1e3**_RAMP, lambda z: np.sqrt(9 + z**2) - 3),
}
_SURFACES = {
    "ellipse": lambda a, b: a**2 + 10 * b**2,
    "banana": lambda a, b: a**2 + 10 * (b - a**2 / 2) ** 2,
    "skewed": lambda a, b: np.expm1(a) - a + np.log1p(3 * b**2) + (a * b) ** 2,
    "saucer": lambda a, b: np.log(np.cosh(2 * a)) + np.log(np.cosh(a + 3 * b)),
    "twisted": lambda a, b: (a + np.sin(b)) ** 2 + 4 * (b - 0.3 * np.tanh(a)) ** 2,
    "pinched": lambda a, b: a**2 * (1 + b**2) + 3 * b**2 + a**4 / 2,
    "dimple": lambda a, b: -4 * np.expm1(-(a**2) / 2 - b**2) + (a - b) ** 2 / 4,
}
TRANSFORMS = {"log": lambda f: np.log(f + 1e-4), "root": np.sqrt, "exp": np.exp}
# Each limit falls as the variables x rise. The weights w are drawn.
_LIMITS = {
    "reciprocal": lambda x, w: w @ (1 / (x + 0.2)),
    "decay": lambda x, w: w @ np.exp(-3 * x),
    "ball": lambda x, w: w @ (1.2 - x) ** 2,
    "product": lambda x, w: np.exp(-w @ np.log(x + 0.1) / w.sum()),
    "softmax": lambda x, w: special.logsumexp(-3 * x - np.roll(x, 1), b=w),
    "roots": lambda x, w: -w @ np.sqrt(x + 0.3 * np.roll(x, 1) + 0.05),
    "cubic": lambda x, w: (w @ (1.1 - x) ** 3) ** 0.5,
}

BOWLS = [f"bowl {name}" for name in _BOWLS if name != "sphere"]
FUNNELS = {kind: [f"{kind} {name}" for name in _SURFACES] for kind in TRANSFORMS}
CLIPPED = [f"clipped {name}" for name in _LIMITS]
NAMES = ["bowl sphere", *BOWLS, *(name for each in FUNNELS.values() for name in each), *CLIPPED]
HELD_OUT = [*BOWLS[3:], *(name for each in FUNNELS.values() for name in each[3:]), *CLIPPED[3:]]


def load(name, seed):
    kind, shape = name.split()
    rng = np.random.default_rng([*shape.encode(), seed])
    if kind == "bowl":
        return _bowl(*_BOWLS[shape], rng)
    if kind == "clipped":
        return _clipped(_LIMITS[shape], rng)
    return _funnel(_SURFACES[shape], TRANSFORMS[kind], rng)


def _bowl(curvatures, function, rng):
    bounds, centre = [(-5.0, 5.0)] * _N, rng.uniform(-3, 3, _N)
    rotation = stats.ortho_group.rvs(_N, random_state=rng)

    def fun(x):
        return float(curvatures @ function((x - centre) @ rotation)), []

    return Problem(fun, bounds, 0, drawn(bounds, rng), best_known=0.0, end_gap=1e-8)


def _funnel(surface, transform, rng):
    bounds, centre = [(-1.5, 1.5)] * 2, rng.uniform(-0.7, 0.7, 2)
    rotation = stats.ortho_group.rvs(2, random_state=rng)

    def fun(x):
        return float(surface(*(x - centre) @ rotation)), []

    def printed(values):
        return transform(values.clip(0, 500))

    return Problem(fun, bounds, 0, best_known=0.0, end_gap=FLOOR, printed=printed)


def _clipped(limit, rng):
    """Each limit weighs three of the variables most, so both are active at the optimum."""
    bounds, middle = [(0.0, 1.0)] * 6, rng.uniform(0.35, 0.5, 6)
    weights = rng.uniform(0.5, 1, (2, 6)) * np.repeat([[1, 0.25], [0.25, 1]], 3, axis=1)

    def limits(x):
        return np.array([limit(x, w) - limit(middle, w) for w in weights])

    holding = {"type": "ineq", "fun": lambda x: -limits(x)}
    options = {"jac": np.ones_like, "bounds": bounds, "constraints": holding, "tol": 1e-15}
    least = optimize.minimize(np.sum, middle, method="SLSQP", **options).fun

    def fun(x):
        return x.sum() - least, limits(x)

    def printed(values):
        return np.append(values[0], values[1:].clip(0))

    return Problem(fun, bounds, 2, best_known=0.0, end_gap=FLOOR, printed=printed)
