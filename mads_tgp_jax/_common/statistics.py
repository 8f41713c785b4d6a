"""Means and standard errors over problems."""

import numpy as np
from numpy.typing import ArrayLike


def mean_and_error(values: ArrayLike) -> tuple[float, float]:
    """The mean of `values`, which has a row for each problem and a column for each seed.

    Runs of one problem are alike, so they are no independent evidence about other problems. Each
    row is averaged first, and the standard error is s / √P, for the sample standard deviation s
    of the P averages. With one problem, it is over that problem's seeds.
    """
    values = np.asarray(values, dtype=float)
    samples = values.mean(axis=1) if len(values) > 1 else values[0]
    error = samples.std(ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else np.nan
    return float(samples.mean()), float(error)


def geometric(logarithms: ArrayLike) -> str:
    """A geometric mean as text, with the factor that one standard error amounts to."""
    mean, factor = np.exp(mean_and_error(logarithms))
    return f"{mean:.2g} ×/÷ {factor:.2f}" if factor < 1.1 else f"{mean:.2g} ×/÷ {factor:.1f}"
