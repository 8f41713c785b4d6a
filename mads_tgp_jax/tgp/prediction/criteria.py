"""From each draw's normal prediction to the posterior's: its moments, and EI with its ranking."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, logsumexp, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from mads_tgp_jax.tgp.prediction.kriging import Moments

_BISECTIONS = 32


@jax.jit
def mix(moments: Moments, noise: Array | bool) -> Float[Array, "2 points"]:
    """The mixture's mean and variance."""
    variance = _variance(moments, noise).mean(axis=0) + moments.mean.var(axis=0)
    return jnp.stack([moments.mean.mean(axis=0), variance])


@jax.jit
def quantile(moments: Moments, level: Array, noise: Array | bool) -> Float[Array, " points"]:
    """By bisection: the mixture's quantile lies between the least and greatest of its parts'."""
    deviation = _deviation(_variance(moments, noise))
    own = moments.mean + deviation * ndtri(level).astype(deviation.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = _normal_cdf((middle - moments.mean) / deviation).mean(axis=0) > level
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (own.min(axis=0), own.max(axis=0)))
    return (low + high) / 2


@jax.jit
def log_density(moments: Moments, y: Float[Array, " points"]) -> Float[Array, " points"]:
    """Of an observation `y` at each point."""
    parts = norm.logpdf(y, moments.mean, _deviation(_variance(moments, True)))
    return logsumexp(parts, axis=0) - math.log(len(parts))


@jax.jit
def expected_improvement(moments: Moments, f_min: Array) -> Float[Array, " points"]:
    """Equation (2.4), averaged over the draws. `f_min` may differ between draws."""
    gap = jnp.reshape(f_min, (-1, 1)) - moments.mean
    deviation = _deviation(moments.variance)
    z = jnp.clip(gap / deviation, -40, 40)
    return jnp.maximum(gap * _normal_cdf(z) + deviation * norm.pdf(z), 0.0).mean(axis=0)


@jax.jit
def rank_by_improvement(
    moments: Moments,
    f_min: Array,
    eligible: Bool[Array, " points"],
    normals: Float[Array, "count draws"],
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The greedy ranking, and what each point adds; -1 once no eligible point is left.

    Each next point most raises the mean, over draws, of the best improvement among those chosen.
    A chosen point's value is drawn once a draw; what a candidate would add is then EI below it.
    The values are those that an evaluation would give, so they include the nugget.
    """
    moments = moments._replace(variance=_variance(moments, True))

    def choose(
        state: tuple[Array, Array], normal: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        best, eligible = state
        gain = jnp.where(eligible, expected_improvement(moments, best), -1.0)
        i = gain.argmax()
        value = moments.mean[:, i] + jnp.sqrt(moments.variance[:, i]) * normal
        return (jnp.minimum(best, value), eligible.at[i].set(False)), (i, gain[i])

    start = jnp.full(len(moments.mean), f_min), eligible
    return jax.lax.scan(choose, start, normals)[1]


def _variance(moments: Moments, noise: Array | bool) -> Array:
    return moments.variance + noise * moments.noise


def _deviation(variance: Array) -> Array:
    return jnp.sqrt(variance + jnp.finfo(variance.dtype).tiny)


def _normal_cdf(z: Array) -> Array:
    return erfc(-z / math.sqrt(2)) / 2
