"""The quantile function of a distribution of SciPy or of NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution, biject_to
from scipy import special

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.device import float64, on_host

_NODES = 2**16 + 1  # at which a density is integrated
_REACH = 20.0  # The nodes span sinh of this, in interquartile ranges: 2e8 to either side.
_PILOT = 1024  # samples, which say where the nodes belong


def is_distribution(given: Any) -> bool:
    return any(hasattr(given, name) for name in ("ppf", "icdf", "log_prob", "rvs"))


def quantiles_of(given: Any, place: str) -> Callable[[Values], Values]:
    """`place` names the user's entry, for messages."""
    fault = f"{place} must be a distribution of one number, with valid parameters"
    advice = "For inputs that depend on each other, give a table of samples"
    try:
        if isinstance(given, Distribution):
            with on_host(), float64():
                quantiles = _integrated(given)
        else:
            quantiles = given.ppf if hasattr(given, "ppf") else given.icdf
        is_valid = np.shape(median := quantiles(np.array(0.5))) == () and np.isfinite(median)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(f"{fault} ({error}). {advice}") from error
    if not is_valid:
        raise ValueError(f"{fault}. {advice}")
    return quantiles


def _integrated(given: Distribution) -> Callable[[Values], Values]:
    """From its density, since many of NumPyro's distributions have no quantile function."""
    if given.shape():
        raise ValueError(f"it has the shape {given.shape()}")
    pilot, support = np.asarray(given.sample(jax.random.key(0), (_PILOT,)), float), given.support
    if not np.ptp(pilot) and not support.is_discrete:
        return lambda unit: np.full_like(unit, pilot[0])
    if support.is_discrete:
        x = np.rint(np.median(pilot)) + np.arange(_NODES) - _NODES // 2
        if pilot.min() < x[0] or pilot.max() > x[-1]:
            raise ValueError("it takes too many values, so give SciPy's version")
        x = x[np.asarray(support(x))]
        below = np.cumsum(special.softmax(np.asarray(given.log_prob(x.astype(int)))))
        return lambda unit: x[below.searchsorted(unit * below[-1])]
    # On the whole real line, the nodes are dense in the bulk and reach far into the tails.
    transform = biject_to(support)
    low, centre, high = np.quantile(transform.inv(pilot), [0.25, 0.5, 0.75], method="nearest")
    edges = centre + (high - low) * np.sinh(np.linspace(-_REACH, _REACH, _NODES))
    z = (edges[1:] + edges[:-1]) / 2
    x = np.asarray(transform(z))
    z = np.where(is_valid := np.isfinite(x) & np.asarray(support(x)), z, centre)  # Some overflow.
    logs = np.array(given.log_prob(x := transform(z)) + transform.log_abs_det_jacobian(z, x))
    logs[~(is_valid & np.isfinite(logs))] = -np.inf
    masses = special.softmax(logs + np.log(np.diff(edges)))
    # In the normal score of the probability, the quantiles of either tail are nearly straight.
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    values, is_inside = np.asarray(transform(edges[1:-1])), np.isfinite(scores)
    return lambda unit: np.interp(special.ndtri(unit), scores[is_inside], values[is_inside])
