"""Problems for a budget of a few dozen evaluations: basins, plateaus, inert variables, constraints.

The functions are the textbook ones of Bayesian optimization, on the unit cube. Each seed shuffles
and mirrors the variables. An optimum at the centre is moved, since some solvers start there.
"""

import numpy as np
from scipy import optimize, stats

from benchmarks.problems import designs, rough
from benchmarks.problems.problem import Problem
from mads_tgp_jax.problems import PROBLEMS


def branin(n, rng):
    fun, _, least = PROBLEMS["branin"]
    return lambda u: (fun(15 * u - [5, 0]) - least, [])


def hartmann(n, rng):
    fun, _, least = PROBLEMS[f"hartmann{n}"]
    return lambda u: (fun(u) - least, [])


def goldstein(n, rng):
    """Goldstein and Price's function, whose values span six decades."""

    def function(u):
        a, b = 4 * u - 2
        first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
        second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
        return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second) - 3, []

    return function


def ackley(n, rng):
    """A funnel in a plateau."""
    funnel = rough.funnel(n, rng, width=30)
    return lambda u: (funnel(u), [])


def rosenbrock(n, rng):
    return lambda u: (optimize.rosen(4 * u - 2), [])


def levy(n, rng):
    centre = rng.uniform(0.2, 0.8, n)

    def function(u):
        w = 1 + 5 * (u - centre)
        middle = (w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)
        last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
        return np.sin(np.pi * w[0]) ** 2 + middle.sum() + last, []

    return function


def styblinski(n, rng):
    """Styblinski and Tang's function, with two basins in each variable."""

    def function(u):
        z = 10 * u - 5
        return np.sum(z**4 - 16 * z**2 + 5 * z) / 2 + 39.1661657 * n, []

    return function


def ellipsoid(n, rng):
    centre = rng.uniform(0.2, 0.8, n)
    turn = stats.ortho_group.rvs(n, random_state=rng) * np.logspace(0, 1, n)
    return lambda u: (np.sum(((u - centre) @ turn) ** 2), [])


def mesa(n, rng):
    """A bowl that is cut off level over some two thirds of the box."""
    bowl = ellipsoid(n, rng)
    level = np.quantile([bowl(u)[0] for u in rng.random((300, n))], 0.3)
    return lambda u: (min(bowl(u)[0], level), [])


def terraces(n, rng):
    """A bowl in level steps, with a slight slope towards its least value."""
    centre, weights = rng.uniform(0.2, 0.8, n), np.logspace(0, 1, n)

    def function(u):
        z = 10 * (u - centre)
        return weights @ np.round(z) ** 2 + 0.05 * z @ z, []

    return function


def wavy_edge(n, rng):
    fun, _, least = PROBLEMS["wavy-edge"]
    return lambda u: (fun(u)[0] - least, fun(u)[1])


def shekel(n, rng):
    """Shekel's function with five narrow wells, in 4 variables."""
    wells = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])
    widths = np.array([0.1, 0.2, 0.2, 0.4, 0.4])
    return lambda u: (10.1532 - np.sum(1 / (((10 * u - wells) ** 2).sum(axis=1) + widths)), [])


def michalewicz(n, rng):
    """Steep valleys in a plateau, in 5 variables."""

    def function(u):
        valleys = np.sin(np.arange(1, 6) * np.pi * u**2) ** 20
        return 4.6876582 - np.sin(np.pi * u) @ valleys, []

    return function


def eggholder(n, rng):
    """Many deep basins in 2 variables. The best one is on a bound."""

    def function(u):
        a, b = 1024 * u - [512, 465]
        return 959.6407 - b * np.sin(abs(b + a / 2) ** 0.5) - a * np.sin(abs(a - b) ** 0.5), []

    return function


def dixon_price(n, rng):
    def function(u):
        z = 20 * u - 10
        return (z[0] - 1) ** 2 + np.arange(2, n + 1) @ (2 * z[1:] ** 2 - z[:-1]) ** 2, []

    return function


def zakharov(n, rng):
    def function(u):
        z = 15 * u - 5
        weighted = np.arange(1, n + 1) @ z / 2
        return z @ z + weighted**2 + weighted**4, []

    return function


def powell(n, rng):
    """Powell's function in 4 variables, whose Hessian is singular at the minimum."""

    def function(u):
        a, b, c, d = 9 * u - 4
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4, []

    return function


def islands(n, rng):
    """Two small feasible regions, in 2 variables. The minimum is at (3π/2, arcsin 0.95)."""

    def function(u):
        a, b = 6 * u
        return np.sin(a) + 1 + b - np.arcsin(0.95), [np.sin(a) * np.sin(b) + 0.95]

    return function


def _design(name):
    fun, bounds, least = designs.DESIGNS[name]
    lower, upper = np.transpose(bounds)

    def function(u):
        f, c = fun(lower + u * (upper - lower))
        return f - least, c

    return lambda n, rng: function


MAKERS = {
    maker.__name__: maker
    for maker in (branin, hartmann, goldstein, ackley, rosenbrock, levy, styblinski, ellipsoid)
}
MAKERS |= {maker.__name__: maker for maker in (mesa, terraces, wavy_edge)}
MAKERS |= {
    maker.__name__: maker
    for maker in (shekel, michalewicz, eggholder, dixon_price, zakharov, powell, islands)
}
MAKERS |= {"vessel": _design("pressure vessel"), "reducer": _design("speed reducer")}

# A function, how many variables matter, and how many there are.
NEVER_TUNED = [
    *("shekel 4 4", "michalewicz 5 5", "eggholder 2 2", "dixon_price 6 6"),
    *("zakharov 5 5", "powell 4 12", "islands 2 2"),
]
NAMES = [
    *("branin 2 2", "hartmann 6 6", "goldstein 2 2"),
    *("ackley 5 5", "rosenbrock 4 4", "styblinski 6 6"),
    *("levy 10 10", "mesa 4 4", "terraces 8 8"),
    *("hartmann 3 10", "ellipsoid 20 20", "levy 4 20"),
    *("wavy_edge 2 2", "vessel 4 4", "reducer 7 7"),
    *NEVER_TUNED,
]
MOSTLY_INERT = ["branin 2 100", "hartmann 6 100", "rosenbrock 4 100"]


def load(name, seed):
    maker, *sizes = name.split()
    active, n = map(int, sizes)
    rng = np.random.default_rng([active, n, seed])
    function = MAKERS[maker](active, rng)
    columns, mirrored = rng.permutation(n)[:active], rng.random(active) < 0.5

    def fun(x):
        return function(np.where(mirrored, 1 - x[columns], x[columns]))

    sample = [fun(x) for x in rng.random((500, n))]
    usual = float(np.median([abs(f) for f, _ in sample]))
    return Problem(fun, [(0.0, 1.0)] * n, len(sample[0][1]), best_known=0.0, usual_gap=usual)
