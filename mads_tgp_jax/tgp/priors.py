"""The priors that ship. A leaf prior is a NumPyro model of one leaf; see docs/surrogate.md.

The inputs are scaled to a unit box, and the response to mean 0 and range 1.
"""

import math

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

_SHARED = {"shared": True}


def wide(n_inputs: int) -> None:
    """Long lengthscales and tiny nuggets are in reach, as a deterministic simulator needs."""
    log_median = jnp.full(n_inputs, math.log(0.5 * math.sqrt(n_inputs)))
    numpyro.sample("lengthscale", dist.LogNormal(log_median, 1.25))
    numpyro.sample("nugget", dist.LogNormal(math.log(1e-4), 4.0))
    numpyro.deterministic("variance_shape", 3.0)
    numpyro.sample("variance_scale", dist.LogNormal(math.log(0.1), 2.5), infer=_SHARED)


def tgp(n_inputs: int) -> None:
    """The defaults of R's tgp, whose correlation is exp(-distance² / d)."""
    halves = dist.Categorical(jnp.array([0.5, 0.5]))
    wiggly_or_smooth = dist.Gamma(jnp.array([1.0, 10.0]), jnp.array([20.0, 10.0]))
    d = numpyro.sample("d", dist.MixtureSameFamily(halves, wiggly_or_smooth).expand([n_inputs]))
    numpyro.deterministic("lengthscale", jnp.sqrt(d / 2))
    numpyro.sample("nugget", dist.Exponential(1.0))
    numpyro.sample("variance_shape", dist.Exponential(0.2), infer=_SHARED)
    numpyro.sample("variance_scale", dist.Exponential(10.0), infer=_SHARED)


def split_probability(depth: int) -> float:
    """The tree prior of Chipman, George and McCulloch (1998), with tgp's values."""
    return 0.5 * (1 + depth) ** -2


PRIORS = {"wide": wide, "tgp": tgp}
