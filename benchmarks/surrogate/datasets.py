"""Regression problems, each a function from a seed to (X, y, held-out X, held-out y).

The real data come with R, and are read from there: `mcycle` (Silverman, 1985) and `Boston`
(Harrison and Rubinfeld, 1978) from MASS, `ethanol` (Brinkman, 1981) from lattice, and
`airquality` (New York State Department of Conservation and National Weather Service, 1973).
"""

import functools
import io
import subprocess

import numpy as np


def friedman(x):
    a, b, c, d, e = x.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def branin(x):
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def cliff(x):
    return np.where(x[:, 0] < 0.6, np.sin(5 * x[:, 0]) * x[:, 1], 2 - x[:, 1] + 0.3 * x[:, -1])


def terraces(x):
    return (x[:, 0] > 0.45) * (1 + (x[:, 2] > 0.5)) + 0.5 * np.sin(3 * x[:, 1])


def one_regime(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2] + (x[:, 3] - 0.5) ** 2 + 0.5 * x[:, 4]


def four_regimes(x):
    a, b, c, d, e = x.T
    regimes = [np.sin(6 * c) + d, 3 + c * e, np.cos(4 * d) * e - 2, 1.5 + 4 * (c - 0.5) ** 2 - a]
    return np.choose(2 * (a > 0.5) + (b > 0.5), regimes)


def regime_data(function, p, seed):
    """In 5 inputs with a little noise, and 500 new points with their values free of noise."""
    rng = np.random.default_rng([p, seed])
    x, new = rng.random((p, 5)), rng.random((500, 5))
    return x, function(x) + 0.05 * rng.standard_normal(p), new, function(new)


def synthetic(function, n, p, deviation=lambda x: 0.0):
    def make(seed):
        rng = np.random.default_rng([n, p, seed])
        x = rng.random((p + 300, n))
        y = function(x) + deviation(x) * rng.standard_normal(len(x))
        return x[:p], y[:p], x[p:], y[p:]

    return make


@functools.cache
def from_r(table):
    command = f"write.table(na.omit({table}), row.names = FALSE, col.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", command], check=True, capture_output=True).stdout
    return np.loadtxt(io.BytesIO(text))


def real(table, p):
    """The response is the table's last column."""

    def make(seed):
        rows = np.random.default_rng(seed).permutation(from_r(table))
        return rows[:p, :-1], rows[:p, -1], rows[p:, :-1], rows[p:, -1]

    return make


SYNTHETIC = {
    "smooth, 2 inputs": synthetic(branin, 2, 30),
    "smooth, 5 inputs": synthetic(friedman, 5, 60),
    "a cliff": synthetic(cliff, 2, 60),
    "noisy steps": synthetic(terraces, 5, 100, lambda x: 0.05),
    "noisy, 10 inputs": synthetic(friedman, 10, 100, lambda x: 1.0),
    "varying noise": synthetic(branin, 2, 100, lambda x: 1 + 25 * x[:, 0] ** 2),
}
REAL = {
    "mcycle": real("MASS::mcycle", 90),
    "ethanol": real("lattice::ethanol[c('C', 'E', 'NOx')]", 60),
    "airquality": real("airquality[c('Solar.R', 'Wind', 'Temp', 'Ozone')]", 75),
    "Boston": real("MASS::Boston[c('crim', 'nox', 'rm', 'dis', 'lstat', 'medv')]", 100),
}
DATASETS = SYNTHETIC | REAL
