"""The held-out cliffs: discontinuous functions whose shapes had no part in tuning.

The cliffs for tuning, in `rough.py`, are quadratic bowls behind planes, balls and stairs. Each
shape here takes the number of variables and a random generator, and returns a function of z that
is 0 at z = 0 and positive elsewhere, as a sum of terms that are never negative. `load` puts that
minimum at a random point of the box, and rotates the function around it.
"""

import numpy as np
from scipy import stats

from benchmarks.problems.problem import Problem, drawn


def _log_cosh(z):
    """Quadratic near 0, and linear far from it."""
    return np.sum(np.log(np.cosh(4 * z))) / 4


def wavy_cliff(n, rng):
    """The ground falls towards a sinusoidal edge, and the minimum is at its foot."""
    amplitude, frequency, height = rng.uniform(0.05, 0.12), rng.uniform(8, 14), rng.uniform(0.3, 1)

    def function(z):
        beyond = z[0] - amplitude * np.sin(frequency * z[1])
        return _log_cosh(z[1:]) + (height + beyond if beyond > 0 else -beyond)

    return function


def saddle_cliff(n, rng):
    """The edge curves both ways. Beyond it the ground falls again, but never to the minimum."""
    curvatures, height = rng.uniform(1, 3, n - 1) * (-1) ** np.arange(n - 1), rng.uniform(0.3, 1)

    def function(z):
        beyond = z[0] - curvatures @ z[1:] ** 2
        across = height * (1 + np.exp(-5 * beyond)) if beyond > 0 else np.expm1(-beyond)
        return np.log1p(4 * z[1:] @ z[1:]) + across

    return function


def cone_tip(n, rng):
    """The low ground is the inside of a circular cone, and the minimum is at its tip."""
    opening, height = rng.uniform(1, 2), rng.uniform(0.3, 1)

    def function(z):
        is_inside = np.linalg.norm(z[1:]) <= opening * z[0]
        return z[1:] @ z[1:] + (z[0] if is_inside else height + np.abs(z[0]) / 2)

    return function


def trench(n, rng):
    """A narrow, bent trench in a wide bowl. Its floor tilts towards one of its two walls."""
    width, bend, depth = rng.uniform(0.06, 0.12), rng.uniform(-1, 1), rng.uniform(0.3, 1)

    def function(z):
        across = z[0] - bend * z[1] ** 2
        return _log_cosh(z[1:]) + (across if 0 <= across < width else depth + across**2)

    return function


def checkerboard(n, rng):
    """Alternate cells of a grid are raised. The minimum is at a corner, where four cells meet."""
    side, height = rng.uniform(0.15, 0.3), rng.uniform(0.2, 0.6)

    def function(z):
        is_raised = np.floor(z[:2] / side).sum() % 2
        return np.sqrt(z[:2] @ z[:2]) + _log_cosh(z[2:]) + height * is_raised

    return function


def mosaic(n, rng):
    """Twelve Voronoi cells, each at another level. The minimum is inside the lowest."""
    sites, levels = rng.uniform(-0.5, 0.5, (12, n)), rng.uniform(0.1, 1, 12)
    levels[np.linalg.norm(sites, axis=1).argmin()] = 0
    return lambda z: _log_cosh(z) + levels[np.linalg.norm(z - sites, axis=1).argmin()]


def spiral_ramp(n, rng):
    """One turn of a ramp around an axis. The minimum is at the foot of the drop where it closes."""
    radius, height = rng.uniform(0.15, 0.25), rng.uniform(0.5, 1.5)

    def function(z):
        position = complex(z[0] + radius, z[1])
        turns = np.angle(position) / (2 * np.pi) % 1
        return height * turns + 4 * (abs(position) - radius) ** 2 + _log_cosh(z[2:])

    return function


def penalty_plateau(n, rng):
    """Beyond a quartic edge the value is one large constant, as a simulator's penalty would be."""
    curvature, penalty = rng.uniform(2, 6), 10 ** rng.uniform(1, 3)

    def function(z):
        beyond = z[0] + curvature * np.sum(z[1:] ** 4)
        return penalty if beyond > 0 else _log_cosh(z[1:]) - beyond

    return function


# Each shape, and its number of variables.
SHAPES = {
    wavy_cliff: 3,
    saddle_cliff: 5,
    cone_tip: 4,
    trench: 3,
    checkerboard: 6,
    mosaic: 8,
    spiral_ramp: 2,
    penalty_plateau: 5,
}
NAMES = {f"{shape.__name__} {n}": shape for shape, n in SHAPES.items()}


def load(name, seed):
    """In [-5, 5]^n, from a random start that all solvers share."""
    shape = NAMES[name]
    n = SHAPES[shape]
    rng, bounds = np.random.default_rng([*name.encode(), seed]), [(-5.0, 5.0)] * n
    function, minimum = shape(n, rng), rng.uniform(-2, 2, n)
    rotation = stats.ortho_group.rvs(n, random_state=rng)

    def fun(x):
        return float(function((x - minimum) @ rotation / 10)), []

    # A plateau would set the median of all values, and make every gap look small.
    values = np.array([fun(drawn(bounds, rng))[0] for _ in range(500)])
    usual = float(np.median(values[values < values.max()]))
    return Problem(fun, bounds, 0, drawn(bounds, rng), best_known=0.0, usual_gap=usual)
