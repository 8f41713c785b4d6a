"""From each draw's normal prediction to the posterior's: its moments, and EI with its ranking."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from mads_tgp_jax.tgp.kriging import Moments


@jax.jit
def mix(moments: Moments) -> Float[Array, "3 points"]:
    """The mixture's mean, its variance, and the mean noise."""
    variance = moments.variance.mean(axis=0) + moments.mean.var(axis=0)
    return jnp.stack([moments.mean.mean(axis=0), variance, moments.noise.mean(axis=0)])


@jax.jit
def expected_improvement(moments: Moments, f_min: Array) -> Float[Array, " points"]:
    """Equation (2.4), averaged over the draws. `f_min` may differ between draws."""
    gap = jnp.reshape(f_min, (-1, 1)) - moments.mean
    deviation = jnp.sqrt(moments.variance + 1e-200)
    z = jnp.clip(gap / deviation, -40, 40)
    below, density = erfc(-z / jnp.sqrt(2)) / 2, jnp.exp(-(z**2) / 2) / jnp.sqrt(2 * jnp.pi)
    return jnp.maximum(gap * below + deviation * density, 0.0).mean(axis=0)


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
    moments = moments._replace(variance=moments.variance + moments.noise)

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
