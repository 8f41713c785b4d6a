"""Limit states of structural reliability. Inputs are standard normal, and a negative value fails.

Those with a source are the field's own. The others were written for this benchmark.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class LimitState(NamedTuple):
    function: Callable
    n: int
    kind: str
    is_held_out: bool = False


def oscillator(u):
    """Undamped, under a rectangular pulse (Echard, Gayton and Lemaire, 2011)."""
    m, c1, c2, r, force, t = ([1, 1, 0.1, 0.5, 1, 1] + u * [0.05, 0.1, 0.01, 0.05, 0.2, 0.2]).T
    omega = np.sqrt((c1 + c2) / m)
    return 3 * r - np.abs(2 * force / (m * omega**2) * np.sin(omega * t / 2))


def multimodal(u):
    """Bichon and others, 2008."""
    a, b = (u + np.array([1.5, 2.5])).T
    return np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20


def cubic(u):
    """Kaymaz, 2005."""
    return (10 + 5 * u[:, 0]) ** 3 + (9.9 + 5 * u[:, 1]) ** 3 - 18


def short_column(u):
    """Under bending and an axial load (Kuschel and Rackwitz, 1997), with independent inputs."""
    load, moment, strength = 500 + 100 * u[:, 0], 2000 + 400 * u[:, 1], 5 * np.exp(0.1 * u[:, 2])
    return 1 - 4 * moment / (8.6 * 25**2 * strength) - (load / (8.6 * 25 * strength)) ** 2


def four_branches(u):
    """Waarts, 2000."""
    along, across = (u[:, 0] + u[:, 1]) / 2**0.5, u[:, 0] - u[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 6 / 2**0.5 - np.abs(across))


def series(u):
    """Au and Beck, 1999, with c = 3."""
    a, b = u.T
    return np.minimum(2 - b + np.exp(-(a**2) / 10) + (a / 5) ** 4, 4.5 - a * b)


def three_modes(u):
    a, b, c = u.T
    modes = 2.6 - a + 0.1 * b * c, 5 - 1.2 * b - 1.4 * c - 0.1 * a**2, 2.9 + c - 0.3 * np.sin(a)
    return np.min(modes, axis=0)


def step(u):
    a, b = u.T
    return 2.5 - 0.9 * b + 0.3 * np.sin(a) - 3.5 * (a > 1.9)


def slanted(u):
    a, b, c = u.T
    return 2.8 + c - 0.1 * a * b - 4 * (0.8 * a + 0.6 * b > 2)


def curved(u):
    a, b = u.T
    return 3 + 1.1 * a + 0.05 * b**2 - 7 * (b > 2.3 - 0.12 * a**2)


def slipping(u):
    """A joint holds by friction until it slips, and its bolts then take the load in shear."""
    load, friction, preload, bolt = ([10, 0.4, 38, 9] + u * [1.5, 0.04, 3, 1]).T
    return np.where(
        load < friction * preload, 1 - load / (bolt + 0.15 * preload), 0.6 - load / bolt
    )


def snapping(u):
    a, b = u.T
    return np.where(a - 0.5 * b < 2.1, 2.4 + b + 0.1 * a**2, -1.5 + 0.6 * b + 0.2 * np.cos(a))


LIMIT_STATES = {
    "oscillator": LimitState(oscillator, 6, "smooth"),
    "multimodal": LimitState(multimodal, 2, "smooth"),
    "cubic": LimitState(cubic, 2, "smooth"),
    "short column": LimitState(short_column, 3, "smooth", True),
    "four branches": LimitState(four_branches, 2, "kinks"),
    "series": LimitState(series, 2, "kinks"),
    "three modes": LimitState(three_modes, 3, "kinks", True),
    "step": LimitState(step, 2, "jumps"),
    "slanted": LimitState(slanted, 3, "jumps"),
    "curved": LimitState(curved, 2, "jumps"),
    "slipping": LimitState(slipping, 4, "jumps", True),
    "snapping": LimitState(snapping, 2, "jumps", True),
}
