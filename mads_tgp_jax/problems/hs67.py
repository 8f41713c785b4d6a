"""Problem 67 of Hock and Schittkowski: 3 variables, 14 constraints, two fixed-point loops."""

import math

import numpy as np

from mads_tgp_jax._common.arrays import Point

BOUNDS = [(1e-5, 2000.0), (1e-5, 16000.0), (1e-5, 120.0)]

_Y_LOWER = np.array([0, 0, 85, 90, 3, 0.01, 145])
_Y_UPPER = np.array([5000, 2000, 93, 95, 12, 4, 162])
_TOLERANCE = 1e-4
_MAX_ROUNDS = 1000


def evaluate(x: Point) -> tuple[float, np.ndarray] | None:
    """None where a loop does not converge."""
    x1, x2, x3 = map(float, x)

    y2 = 1.6 * x1
    for _ in range(_MAX_ROUNDS):
        y3 = 1.22 * y2 - x1
        y6 = (x2 + y3) / x1
        following = 0.01 * x1 * (112 + 13.167 * y6 - 0.6667 * y6 * y6)
        if not math.isfinite(following):
            return None
        if abs(following - y2) <= _TOLERANCE:
            break
        y2 = following
    else:
        return None

    y4 = 93.0
    for _ in range(_MAX_ROUNDS):
        y5 = 86.35 + 1.098 * y6 - 0.038 * y6 * y6 + 0.325 * (y4 - 89)
        y8 = 3 * y5 - 133
        y7 = 35.82 - 0.222 * y8
        following = 98000 * x3 / (y2 * y7 + 1000 * x3)
        if abs(following - y4) <= _TOLERANCE:
            break
        y4 = following
    else:
        return None

    y = np.array([y2, y3, y4, y5, y6, y7, y8])
    f = -0.063 * y2 * y5 + 5.04 * x1 + 3.36 * y3 + 0.035 * x2 + 10 * x3
    return f, np.concatenate([_Y_LOWER - y, y - _Y_UPPER])
