"""The priors that ship. A leaf prior is a NumPyro model of one leaf; see docs/priors.md.

The inputs are scaled to [-½, ½], and the response to mean 0 and range 1.
"""

import math

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

_SHARED = {"shared": True}


def wide(n_inputs: int) -> None:
    """Long lengthscales and tiny nuggets are in reach, as a deterministic simulator needs."""
    log_median = jnp.full(n_inputs, math.log(0.7 * math.sqrt(n_inputs)))
    numpyro.sample("lengthscale", dist.LogNormal(log_median, 2.0))
    numpyro.sample("nugget", dist.LogNormal(math.log(1e-4), 4.0))
    # It is learnt, so that inputs without effect do not each cost a slope.
    numpyro.sample("coefficient_variance", dist.LogNormal(math.log(0.1), 4.0))
    _learned_variance()


def tgp(n_inputs: int) -> None:
    """The defaults of R's tgp, whose correlation is exp(-distance² / d)."""
    halves = dist.Categorical(jnp.array([0.5, 0.5]))
    wiggly_or_smooth = dist.Gamma(jnp.array([1.0, 10.0]), jnp.array([20.0, 10.0]))
    d = numpyro.sample("d", dist.MixtureSameFamily(halves, wiggly_or_smooth).expand([n_inputs]))
    numpyro.deterministic("lengthscale", jnp.sqrt(d / 2))
    numpyro.sample("nugget", dist.Exponential(1.0))
    numpyro.sample("variance_shape", dist.Exponential(0.2), infer=_SHARED)
    numpyro.sample("variance_scale", dist.Exponential(10.0), infer=_SHARED)


def lognormal(n_inputs: int) -> None:
    """Lengthscales that grow with the dimension (Hvarfner, Hellsten and Nardi, 2024)."""
    log_median = jnp.full(n_inputs, math.sqrt(2) + math.log(n_inputs) / 2)
    numpyro.sample("lengthscale", dist.LogNormal(log_median, math.sqrt(3)))
    numpyro.sample("nugget", dist.LogNormal(-4.0, 1.0))
    _learned_variance()


def saas(n_inputs: int) -> None:
    """Few inputs matter: sparse axis-aligned subspaces (Eriksson and Jankowiak, 2021)."""
    shrinkage = numpyro.sample("shrinkage", dist.HalfCauchy(0.1), infer=_SHARED)
    relevance = numpyro.sample("relevance", dist.HalfCauchy(jnp.ones(n_inputs)))
    numpyro.deterministic("lengthscale", (shrinkage * relevance) ** -0.5)
    numpyro.sample("nugget", dist.LogNormal(math.log(1e-4), 4.0))
    _learned_variance()


def _learned_variance() -> None:
    numpyro.deterministic("variance_shape", 3.0)
    numpyro.sample("variance_scale", dist.LogNormal(math.log(0.1), 2.5), infer=_SHARED)


# The sites that built-in kernels take, each of which is added to any prior that lacks it.
KERNEL_SITES = {
    # Below 0.1 the "adaptive" kernel is nearly Matérn's, and above 30 nearly the Gaussian.
    "smoothness": lambda: dist.LogNormal(0.5, 2.0),
    "rho": lambda: dist.Normal(1.0, 1.0),
    "discrepancy_variance": lambda: dist.LogNormal(math.log(0.05), 3.0),
    "discrepancy_lengthscale": lambda: dist.LogNormal(0.0, 1.0),
}


def split_probability(depth: int) -> float:
    """The tree prior of Chipman, George and McCulloch (1998), with tgp's values."""
    return 0.5 * (1 + depth) ** -2


PRIORS = {"wide": wide, "tgp": tgp, "lognormal": lognormal, "saas": saas}
