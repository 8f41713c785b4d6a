"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from the user's folder.

The files, such as Misra1a.dat, are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
from pathlib import Path

import numpy as np
from numpy import exp, pi
from numpy.polynomial.polynomial import polyval


def _rational(b, x):
    above = len(b) // 2 + 1
    return polyval(x, b[:above]) / polyval(x, [1, *b[above:]])


def _gauss(b, x):
    peaks = sum(height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + peaks


def _enso(b, x):
    cycles = ((2 * pi * x / period, c, s) for period, c, s in ((12, *b[1:3]), b[3:6], b[6:]))
    return b[0] + sum(c * np.cos(angle) + s * np.sin(angle) for angle, c, s in cycles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **{f"Lanczos{k}": lambda b, x: exp(-np.outer(x, b[1::2])) @ b[::2] for k in (1, 2, 3)},
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}


def read(folder, name):
    """The function that gives the residuals, NIST's second start, and the certified solution."""
    text = Path(folder, f"{name}.dat").read_text()
    _, start, solution, _ = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)).T
    y, *predictors = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return lambda b: MODELS[name](b, *predictors) - y, start, solution
