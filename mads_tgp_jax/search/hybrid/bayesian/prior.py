"""The treed GP that the search fits, unless the user gives one."""

import math

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from mads_tgp_jax.tgp.model import TreedGP

# The median of each log-normal prior, and the deviation of its logarithm.
_LENGTHSCALE = (0.3, 1.3)  # The median is times √n, as distances are (Hvarfner and others, 2024).
_NUGGET = (1e-5, 3.0)
_COEFFICIENT_VARIANCE = (1.0, 2.0)
_VARIANCE_SCALE = (0.1, 2.5)
_VARIANCE_SHAPE = 3.0


def prior(n_inputs: int) -> None:
    """It is narrower than the prior "wide", since a search must act on a handful of points."""
    with_nugget(n_inputs, _NUGGET)


def with_nugget(n_inputs: int, nugget: tuple[float, float]) -> None:
    def log_normal(median: float, deviation: float) -> dist.LogNormal:
        return dist.LogNormal(math.log(median), deviation)

    median, deviation = _LENGTHSCALE
    numpyro.sample("lengthscale", log_normal(median * n_inputs**0.5, deviation).expand([n_inputs]))
    numpyro.sample("nugget", log_normal(*nugget))
    numpyro.sample("coefficient_variance", log_normal(*_COEFFICIENT_VARIANCE))
    numpyro.deterministic("variance_shape", _VARIANCE_SHAPE)
    numpyro.sample("variance_scale", log_normal(*_VARIANCE_SCALE), infer={"shared": True})


def bowl(x: Array) -> Array:
    """The mean's regressors: a plane, and a curvature that all variables share.

    With a level mean, the corners of the box would always look as if they might hold the best.
    """
    return jnp.hstack([1.0, x, x @ x])


# The chains carry over from fit to fit, so a few draws serve. A regime may have only three points.
MODEL = TreedGP(
    prior=prior, kernel="matern52", mean=bowl, min_leaf=3, max_leaves=4, draws=4, chains=2, thin=2
)
NOISY_MODEL = TreedGP(
    kernel="separable", mean="constant", max_leaves=3, oblique=0, draws=4, chains=2, thin=2
)
