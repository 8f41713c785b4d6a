"""The least-squares problems of Moré and Wild (2009), each at one size, from its standard start.

Most are from Moré, Garbow and Hillstrom (1981). Three more of theirs are among NIST's problems.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander


def linear(x):
    return np.append(x, np.zeros(36)) - 2 * x.sum() / 45 - 1


def rank_one(x):
    return np.arange(1, 36) * (np.arange(1, 8) @ x) - 1


def rank_one_with_zeros(x):
    return np.append(np.arange(34) * (np.arange(2, 7) @ x[1:-1]), 0) - 1


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def powell_singular(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def freudenstein_roth(x):
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = np.arange(1, 16)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def watson(x):
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.append(slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def box(x):
    t = np.arange(1, 11) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def chebyquad(x):
    integrals = [0 if i % 2 else 1 / (1 - i * i) for i in range(1, len(x) + 1)]
    return chebvander(2 * x - 1, len(x)).mean(axis=0)[1:] - integrals


def brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


_OSBORNE = """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724
649 649 694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672
708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"""


def osborne_2(x):
    t = np.arange(65) / 10
    peaks = np.exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return np.array(_OSBORNE.split(), float) / 1000 - x[0] * np.exp(-t * x[4]) - peaks


def bdqrtic(x):
    return np.append(3 - 4 * x[:-4], np.correlate(x[:-1] ** 2, [1, 2, 3, 4]) + 5 * x[-1] ** 2)


def cube(x):
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def mancino(x):
    i = np.arange(1, len(x) + 1)
    v = np.sqrt(x[:, None] ** 2 + i[:, None] / i)
    waves = v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5)
    return 1400 * x + (i - 50) ** 3 + waves.sum(axis=1)


def heart(x):
    """The moments of two dipoles, as four complex equations."""
    moments = np.vander(x[4:6] + 1j * x[6:], 4, increasing=True).T @ (x[:2] + 1j * x[2:4])
    misfit = moments + np.array([0.69 + 0.044j, 1.57 + 1.31j, 2.65 - 2j, 12.6 - 9.48j])
    return np.append(misfit.real, misfit.imag)


STARTS = {
    linear: np.ones(9),
    rank_one: np.ones(7),
    rank_one_with_zeros: np.ones(7),
    rosenbrock: [-1.2, 1],
    helical_valley: [-1, 0, 0],
    powell_singular: [3, -1, 0, 1],
    freudenstein_roth: [0.5, -2],
    bard: np.ones(3),
    watson: np.full(6, 0.5),
    box: [0, 10, 20],
    jennrich_sampson: [0.3, 0.4],
    brown_dennis: [25, 5, -5, -1],
    chebyquad: np.arange(1, 7) / 7,
    brown_almost_linear: np.full(10, 0.5),
    osborne_2: [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
    bdqrtic: np.ones(8),
    cube: np.full(5, 0.5),
    mancino: -8.710996e-4 * mancino(np.zeros(5)),
    heart: [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5],
}
