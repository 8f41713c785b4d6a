"""Small, quick problems on which to compare optimizers: the field's usual ones, and two jumps."""

import numpy as np

from mads_tgp_jax._common.arrays import Point

_HARTMANN = {  # Dixon and Szegö (1978): the basins' widths and their centres.
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}


def branin(x: Point) -> float:
    """A curved valley with three equal minima."""
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def hartmann(x: Point) -> float:
    """Four basins in a plateau, in 3 or 6 variables."""
    widths, centres = map(np.array, _HARTMANN[len(x)])
    return -np.exp(-(widths * (x - 1e-4 * centres) ** 2).sum(axis=1)) @ [1.0, 1.2, 3.0, 3.2]


def wavy_edge(x: Point) -> tuple[float, list[float]]:
    """A plane under a sinusoidal constraint (Gramacy and others, 2016)."""
    wave = 1.5 - x[0] - 2 * x[1] - np.sin(2 * np.pi * (x[0] ** 2 - 2 * x[1])) / 2
    return x.sum(), [wave, x @ x - 1.5]


def cliff(x: Point) -> float:
    """A bowl whose centre lies beyond a slanted step. The least value is at the step's foot."""
    z = x - [0.6, 0.7, 0.4]
    return z @ z + float(z @ [2, 2, 1] > -0.6)  # The foot is 0.6 / 3 from the centre.


def two_regimes(x: Point) -> float:
    """A wide bowl, and in one corner a steep one that goes lower."""
    if x[0] > 0.6 and x[1] < 0.4:
        return 30 * np.sum((x - [0.83, 0.14]) ** 2)
    return 1 + 2 * np.sum((x - [0.3, 0.65]) ** 2)
