"""Responses with a floor or a ceiling, over many decades, or that only look so.

    python -m benchmarks.surrogate.responses [SEEDS] [NAME ...]

The default is beside `response="linear", floor=None, ceiling=None`, which models y as it is.
Nothing was tuned on the problems in `HELD_OUT`.
"""

import numpy as np

from benchmarks.surrogate.datasets import branin
from benchmarks.surrogate.surfaces import winding_ridge


def leak(x):
    return np.maximum(
        1.6 - x @ [1.2, 0.9, 0.6, 0.4, 0.1, 0] + 0.4 * np.sin(4 * x[:, 0]) * x[:, 1], 0
    )


def island(x):
    return np.maximum(np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1]) - 0.1, 0)


# Each with its numbers of inputs and of points.
TUNED = {
    "islands": (island, 2, 60),
    "leak": (leak, 6, 60),
    "smooth onset": (lambda x: island(x) ** 2, 2, 60),
    "saturation": (lambda x: np.clip(branin(x), 15, 90), 2, 60),
    "cliff to 0": (lambda x: (x[:, 0] < 0.55) * (2 + np.sin(4 * x[:, 1]) * x[:, 0]), 2, 60),
    "slanted cliff": (lambda x: (x @ [1, 0.7] < 0.9) * (1 + x[:, 0] * x[:, 1]), 2, 60),
    "decay": (lambda x: np.exp(-23 * x[:, 0] + x[:, 1]), 2, 60),
    "printed decay": (lambda x: np.exp(-23 * x[:, 0] + np.sin(3 * x[:, 1])).round(7), 2, 60),
    "ridge": (winding_ridge, 2, 60),
    "bowl": (lambda x: ((x - 0.4) ** 2).sum(axis=1), 2, 60),
    "Branin": (branin, 2, 60),
}
