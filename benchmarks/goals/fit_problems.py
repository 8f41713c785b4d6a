"""Fits to data: the published problems within bounds, and harder forms of them.

The bounds follow one rule. A parameter's *size* is the larger of its value at the solution and its
distance from the standard start. Its range is twice that, and the solution lies from 15 to 35% of
the way from one end, drawn anew for each seed. If the start and the solution share a sign, the
range is shrunk about the solution until it ends no nearer to 0 than a tenth of the solution.
"""

import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.goals import more_wild, nist

_T = np.linspace(0, 10, 60)


def _with_data(model, truth):
    y = model(np.array(truth, float))
    y = y + 0.03 * y.std() * np.random.default_rng(0).normal(size=len(y))
    return lambda b: model(b) - y, truth, truth


def _peaks(b):
    return (b[::2] / (1 + ((_T[:, None] - b[1::2]) / [0.3, 0.6]) ** 2)).sum(axis=1)


# Models with a frequency or a place to find, whose sums of squares have several basins.
BASINS = {
    "ringing": (lambda b: b[0] * np.exp(-b[1] * _T) * np.cos(b[2] * _T + b[3]), [2, 0.15, 3, 1]),
    "two peaks": (_peaks, [1, 3, 0.7, 5.5]),
    "beats": (lambda b: np.sin(b[0] * _T) + b[2] * np.sin(b[1] * _T), [1.3, 2.1, 0.6]),
    "chirp": (lambda b: b[0] * np.sin(b[1] * _T + b[2] * _T**2), [1, 1.2, 0.1]),
    "echo": (lambda b: b[0] * np.sinc(b[1] * (_T - b[2])) + b[3], [1, 1.2, 4, 0.3]),
    "orbit": (lambda b: b[0] * np.cos(b[1] * _T + b[2] * np.sin(b[1] * _T)), [3, 2, 0.5]),
}
_MORE_WILD = {function.__name__.replace("_", " "): function for function in more_wild.STARTS}
PUBLISHED = [*_MORE_WILD, *nist.MODELS]
# About every third was set aside before any tuning, together with its near relatives.
HELD_OUT = {
    *("rank one", "rank one with zeros", "powell singular", "watson", "brown dennis"),
    *("osborne 2", "mancino", "Chwirut1", "Chwirut2", "Eckerle4", "MGH09", "Nelson"),
    *("Rat42", "Rat43", "Roszman1", "beats", "orbit"),
}
# The problems that also come with kinks, with noise and with failed calls.
_VARIED = ["bard", "Misra1a", "MGH17", "Kirby2", "watson", "Chwirut2", "MGH09", "Rat43"]
KINDS = {
    "smooth": PUBLISHED,
    "kinks": _VARIED,
    "basins": list(BASINS),
    "noise": _VARIED,
    "failures": _VARIED,
}


class Fit(NamedTuple):
    call: Callable  # the residuals as a solver gets them; NaN if the call fails
    exact: Callable  # the same without noise or failures
    lower: np.ndarray
    upper: np.ndarray
    target: float  # the sum of squares that counts as solved


@cache
def _solved(name, folder):
    if name in nist.MODELS:
        return nist.read(folder, name)
    if name in BASINS:
        residuals, start, _ = _with_data(*BASINS[name])
    else:
        residuals, start = _MORE_WILD[name], more_wild.STARTS[_MORE_WILD[name]]
    found = least_squares(residuals, start, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return residuals, np.array(start, float), found.x.round(12)


def load(kind, name, seed, folder):
    """A fit is solved within 1% of the least sum; or, if that is 0, at 1e-7 of the centre's."""
    smooth, start, solution = _solved(name, folder)
    rng, n = np.random.default_rng([seed, zlib.crc32(name.encode())]), len(solution)
    place = 0.5 + rng.choice([-1, 1], n) * rng.uniform(0.15, 0.35, n)
    size = np.maximum(np.abs(solution), np.abs(start - solution))
    width = 2 * np.where(size > 1e-6 * (name in _MORE_WILD), size, 1.0)
    towards_zero = np.where(solution > 0, place, 1 - place)
    keeps_sign = (start * solution > 0) & (np.abs(solution) > 1e-3 * np.abs(start))
    width = np.where(keeps_sign, np.minimum(width, 0.9 * np.abs(solution) / towards_zero), width)
    lower, upper = solution - place * width, solution + (1 - place) * width
    least = np.sum(smooth(solution) ** 2)
    slack = 0.01 * least if least > 1e-15 else 1e-7 * np.sum(smooth((lower + upper) / 2) ** 2)
    kinks = solution + width * rng.uniform(-0.02, 0.02, n)

    def exact(x):
        if kind == "kinks":  # Past a kink near the solution, a parameter has a third of its effect.
            x = x - 2 / 3 * np.where(
                kinks > solution, (x - kinks).clip(0), (x - kinks).clip(None, 0)
            )
        with np.errstate(all="ignore"):
            return smooth(x)

    normal = rng.normal(size=n) / width

    def call(x):
        residuals = exact(x)
        if kind == "noise":  # It moves the best fit of one call by a quarter of the slack.
            return residuals + np.sqrt(slack / (4 * n)) * rng.normal(size=len(residuals))
        # A tenth of the calls fail anywhere, and so do all beyond a plane near the solution.
        is_beyond = (x - solution) @ normal > 0.05 * np.linalg.norm(normal * width)
        fails = kind == "failures" and (is_beyond or zlib.crc32(x.tobytes()) % 10 == 0)
        return residuals * np.nan if fails else residuals

    return Fit(call, exact, lower, upper, float(least + slack))
