"""Griewank's function of two variables: a wide bowl covered in local minima."""

import numpy as np

from mads_tgp_jax._common.arrays import Point

BOUNDS = [(-600.0, 600.0)] * 2
# The optimum is moved off the centre of the box, since many solvers try the centre first.
OPTIMUM = np.array([137.31, -251.77])


def evaluate(x: Point) -> float:
    z = x - OPTIMUM
    return float(1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt([1, 2]))))
