"""The spectra of the built-in kernels, for random Fourier features (Rahimi and Recht, 2007)."""

import functools
import math
from typing import Any

import numpy as np
from scipy import special, stats

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Kernel, adaptive_stretch

FREQUENCIES = 256
_RAREST = 1e-14  # the share of the spectrum beyond the highest frequency
_HIGHEST = 1e6
_NODES = 96  # of each quadrature

# Between close data, all the uncertainty lies in the far tail of the spectrum. So half of the
# frequencies are spread evenly over the logarithm of the tail's mass, with importance weights.
_MIDDLES = (np.arange(FREQUENCIES // 2) + 0.5) / (FREQUENCIES // 2)
_BEYOND = np.append(_MIDDLES, _RAREST**_MIDDLES)  # the share of the spectrum beyond each one
_SHARES = 1 / (1 - 1 / (_BEYOND * math.log(_RAREST)))


def spectrum(kernel: Kernel, sites: dict[str, Any], dimension: int) -> tuple[Values, Values]:
    """The norms of the frequencies, and their shares of the variance, in a leaf with `sites`."""
    if kernel == KERNELS["adaptive"]:
        squares = _of_adaptive(float(sites["smoothness"]), dimension)
    else:
        squares = _of_matern(kernel.smoothness or math.inf, dimension)
    return np.sqrt(squares).clip(max=_HIGHEST), _SHARES / _SHARES.sum()


@functools.lru_cache(maxsize=16)
def _of_matern(order: float, dimension: int) -> Values:
    """The squared norms of the frequencies, which have a Student t with 2ν degrees of freedom."""
    if order == math.inf:
        return stats.chi2.isf(_BEYOND, dimension)
    return 2 * order * (1 / stats.beta.ppf(_BEYOND, order, dimension / 2) - 1)


def _of_adaptive(smoothness: float, dimension: int) -> Values:
    """The squared norms of the frequencies, by quadrature.

    The kernel is a mixture of the Gaussians exp(-stretch·r² / 4t), where log t has the density
    t^(5/2)·exp(-t - c² / 4t).
    """
    c = smoothness
    # Where that density is over about exp(-45) of its peak.
    highest = (c + 50 + math.sqrt((c + 50) ** 2 - c**2)) / 2
    t = np.geomspace(max(c**2 / 4 / highest, 1e-8), highest, _NODES)
    weights = special.softmax(2.5 * np.log(t) - t - c**2 / 4 / t)
    variances = adaptive_stretch(c) / (2 * t)  # of each Gaussian's frequencies
    of_gaussian = _of_matern(math.inf, dimension)
    squares = np.geomspace(of_gaussian.min() / 100, of_gaussian.max() * variances.max(), 2 * _NODES)
    beyond = special.chdtrc(dimension, squares[:, None] / variances) @ weights
    # In the logarithm of the odds, both ends of the distribution are nearly straight.
    odds = special.logit(beyond.clip(1e-300, 1 - 1e-16))
    return np.exp(np.interp(-special.logit(_BEYOND), -odds, np.log(squares)))
