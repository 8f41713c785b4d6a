"""Griewank's function of two variables: a wide bowl covered in local minima."""

import numpy as np

from mads_tgp_jax._common.arrays import Point

BOUNDS = [(-600.0, 600.0)] * 2
# Off the centre of the box, which many solvers try first.
OPTIMUM = np.array([137.31, -251.77])


def evaluate(x: Point) -> float:
    z = x - OPTIMUM
    return float(1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt([1, 2]))))
