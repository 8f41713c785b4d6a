"""Rough and smooth functions on the unit cube, without noise.

The named ones are from the literature on computer experiments: Gramacy and Lee (2009), Genz (1984),
Franke (1979), Ishigami and Homma (1990), and the piston, borehole, circuit and robot arm that
Surjanovic and Bingham collect. Nothing was tuned on those in `HELD_OUT`.
"""

import numpy as np
from scipy.stats import qmc

from benchmarks.surrogate.datasets import branin, friedman


def within(x, *bounds):
    """The columns of `x`, each stretched to its bounds."""
    return qmc.scale(x, *np.transpose(bounds)).T


def cone(x):
    return np.linalg.norm(x - 0.4, axis=1)


def winding_ridge(x):
    return np.exp(-(((x[:, 1] - 0.5 - 0.25 * np.sin(6 * x[:, 0])) / 0.05) ** 2))


def gramacy_lee(x):
    return np.exp(np.sin((0.9 * (x[:, 0] + 0.48)) ** 10)) + x[:, 1] * x[:, 2] + x[:, 3]


def piston(x):
    bounds = (30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)
    mass, area, volume, spring, pressure, outside, inside = within(x, *bounds)
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * outside / inside
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / filled**2))


def borehole(x):
    bounds = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110)]
    bounds += [(63.1, 116), (700, 820), (1120, 1680), (9855, 12045)]
    radius, reach, upper, head, lower, foot, length, conductivity = within(x, *bounds)
    log = np.log(reach / radius)
    loss = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (log * loss)


def chirp(x):
    return np.sin(14 * x[:, 0] ** 2) * np.cos(3 * x[:, 1])


def franke(x):
    a, b = 9 * x.T
    hills = 0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
    hills += 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
    hills += 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
    return hills - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)


def creases(x):
    return np.exp(-np.abs(x - [0.3, 0.55, 0.7]) @ [3, 2, 1])


def ackley(x):
    u = 6 * x - 2.5
    bowl = -20 * np.exp(-0.2 * np.sqrt((u**2).mean(axis=1)))
    return bowl - np.exp(np.cos(2 * np.pi * u).mean(axis=1))


def highest_plane(x):
    return np.max([x[:, 0] + x[:, 1], 1.5 - 2 * x[:, 2], 2 * x[:, 1] - x[:, 0]], axis=0)


def corner_peak(x):
    return (1 + x @ [1.2, 0.8, 0.5, 0.3]) ** -5


def ishigami(x):
    a, b, c = within(x, *[(-np.pi, np.pi)] * 3)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def robot_arm(x):
    angles, lengths = 2 * np.pi * x[:, :4].cumsum(axis=1), x[:, 4:]
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=1))


def circuit(x):
    bounds = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    first, second, feedback, load, emitter, gain = within(x, *bounds)
    base, path = 12 * second / (first + second), gain * (emitter + 9)
    voltages = (base + 0.74) * path + 11.35 * feedback + 0.74 * feedback * path / load
    return voltages / (path + feedback)


def product_of_kinks(x):
    weights = np.array([0, 1, 4.5, 9])
    return ((np.abs(4 * x - 2) + weights) / (1 + weights)).prod(axis=1)


def cusp(x):
    return np.sqrt(np.abs(x[:, 0] - 0.6 * x[:, 1] - 0.2)) + x[:, 1] ** 2


def product_peak(x):
    return (1 / (np.array([4.0, 3, 2]) ** -2 + (x - [0.35, 0.6, 0.5]) ** 2)).prod(axis=1)


def waves(x):
    return np.cos(1 + x @ [4.0, 3, 2.5, 1.5, 1])


def soft_front(x):
    return np.tanh(15 * (x[:, 0] ** 2 + x[:, 1] - 0.8)) + 0.3 * x[:, 2]


# Each with its numbers of inputs and of points.
TUNED = {
    "cone": (cone, 4, 200),
    "winding ridge": (winding_ridge, 2, 200),
    "Gramacy and Lee": (gramacy_lee, 6, 500),
    "creases": (creases, 3, 150),
    "Ackley": (ackley, 2, 150),
    "highest plane": (highest_plane, 3, 100),
    "robot arm": (robot_arm, 8, 200),
    "piston": (piston, 7, 500),
    "borehole": (borehole, 8, 80),
    "chirp": (chirp, 2, 100),
    "Franke": (franke, 2, 60),
    "corner peak": (corner_peak, 4, 120),
    "Branin": (branin, 2, 30),
    "Friedman": (friedman, 10, 100),
}
HELD_OUT = {
    "product of kinks": (product_of_kinks, 4, 200),
    "cusp": (cusp, 2, 120),
    "soft front": (soft_front, 3, 250),
    "Ishigami": (ishigami, 3, 150),
    "circuit": (circuit, 6, 60),
    "product peak": (product_peak, 3, 300),
    "waves": (waves, 5, 100),
}
SURFACES = TUNED | HELD_OUT


def surface_data(name, seed):
    """A Latin hypercube and its values, and then 2,000 random points and theirs."""
    function, n, p = SURFACES[name]
    x, new = (
        qmc.LatinHypercube(n, rng=seed).random(p),
        np.random.default_rng(seed).random((2000, n)),
    )
    return x, function(x), new, function(new)
