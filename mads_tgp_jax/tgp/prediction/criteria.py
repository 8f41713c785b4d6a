"""From each draw's normal prediction to the posterior's: its moments, and EI with its ranking."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri
from jax.scipy.stats import norm, t
from jaxtyping import Array, Bool, Float

from mads_tgp_jax.tgp.link import Link, normal_cdf

_BISECTIONS = 32
_TAIL_WEIGHT = 1e-9
_TAIL = -6.0  # Below this many deviations, an asymptotic series takes over.


class Moments(NamedTuple):
    """Each draw's normal prediction, as (draws, points)."""

    mean: Any
    variance: Any  # of the function
    noise: Any  # what the nugget adds for an observation
    known_noise: Any = 0.0  # what the user's known noise adds, on average in the leaf
    freedom: Any = None  # of σ²'s posterior; this and the next only for `log_density`
    chi_square: Any = None  # the draw that gave σ²

    def observed(self, noise: Any = True) -> "Moments":
        """With the variance of an observation, if `noise` is set."""
        return self._replace(variance=self.variance + noise * (self.noise + self.known_noise))


def each_draw(moments: Moments, known: Float[Array, " points"]) -> Float[Array, "3 draws points"]:
    """The mean, the variance of the function, and that of the noise. See `log_density`."""
    noise = moments.noise + _given(moments, known).known_noise
    return jnp.stack([moments.mean, moments.variance, noise])


def mix(moments: Moments) -> Float[Array, "2 points"]:
    """The mixture's mean and variance."""
    variance = moments.variance.mean(axis=0) + moments.mean.var(axis=0)
    return jnp.stack([moments.mean.mean(axis=0), variance])


def responses(moments: Moments, link: Link) -> Moments:
    """Each draw's mean and variance, in the user's units."""
    mean, variance = link.moments(moments.mean.astype(float), moments.variance.astype(float))
    return Moments(mean, variance, None)


def mixture(moments: Moments, link: Link) -> Float[Array, "2 points"]:
    """The mixture's mean and variance, in the user's units."""
    if link.is_plain:
        return jnp.stack(link.moments(*mix(moments).astype(float)))
    mean, variance = mix(responses(moments, link))
    return jnp.stack([mean.clip(link.floor, link.ceiling), variance])


def bound(moments: Moments, link: Link, deviations: Array) -> Float[Array, " points"]:
    """The response so many standard deviations from the mean of the latent variable."""
    mean, variance = mix(moments).astype(float)
    return link(mean + deviations * deviation_of(variance))


def stretch(moments: Moments, link: Link) -> Float[Array, " points"]:
    """The response's variance over that of the scaled latent variable.

    It carries what is worked out for normals, such as Δσ², over to the user's units.
    """
    return mixture(moments, link)[1] / deviation_of(mix(moments)[1]) ** 2


def improvement(moments: Moments, link: Link, f_min: Array) -> Float[Array, " points"]:
    """EI in the user's units. A constant response has no uncertainty, and a sure improvement."""
    if not link.is_plain:
        mean, variance = moments.mean.astype(float), moments.variance.astype(float)
        return link.improvement(mean, variance, f_min).mean(axis=0)
    gap, varies = f_min - link.level, link.spread > 0
    scaled = (gap / jnp.where(varies, link.spread, 1.0)).astype(moments.mean.dtype)
    gain = link.spread * expected_improvement(moments, scaled).astype(float)
    return jnp.where(varies, gain, jnp.maximum(gap, 0.0))


def mix_jointly(mean: Float[Array, "draws points"], matrix: Array) -> Float[Array, "points points"]:
    """The mixture's covariance: the mean of the draws', plus that of their means."""
    apart = mean - mean.mean(axis=0)
    return matrix.mean(axis=0) + apart.T @ apart / len(mean)


def quantiles(moments: Moments, levels: Array) -> Float[Array, "levels points"]:
    return jax.lax.map(lambda level: _quantile(moments, level), levels)


def _quantile(moments: Moments, level: Array) -> Float[Array, " points"]:
    """By bisection: the mixture's quantile lies between the least and greatest of its parts'."""
    deviation = deviation_of(moments.variance)
    parts = moments.mean + deviation * ndtri(level).astype(deviation.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = normal_cdf((middle - moments.mean) / deviation).mean(axis=0) > level
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (parts.min(axis=0), parts.max(axis=0)))
    return (low + high) / 2


def log_density(
    moments: Moments, y: Array, known: Array, side: Array | None = None
) -> Float[Array, " points"]:
    """Of an observation `y` at each point, whose `known` noise is NaN where it is the usual one.

    With σ² integrated out, a draw's prediction is a Student t. That and the normal estimate the
    same density, and a trace of the t serves far out in the tail, which no draw of σ² reaches.

    Where the `side` is -1 or 1, it is the log probability of a value below or above `y`.
    """
    deviation = deviation_of(_given(moments, known).observed().variance)
    normal = norm.logpdf(y, moments.mean, deviation)
    scale = deviation * jnp.sqrt(moments.chi_square / moments.freedom)
    tail = math.log(_TAIL_WEIGHT) + t.logpdf(y, moments.freedom, moments.mean, scale)
    if side is not None:
        beyond = log_cdf_and_gain(side * (moments.mean - y) / deviation)[0]
        normal = jnp.where(side == 0, normal, beyond)
        tail += jnp.where(side == 0, 0.0, jnp.log(scale))
    return logsumexp(jnp.logaddexp(normal, tail), axis=0) - math.log(len(normal))


def expected_improvement(moments: Moments, f_min: Array) -> Float[Array, " points"]:
    """Equation (2.4), averaged over the draws. `f_min` may differ between draws."""
    gap = jnp.reshape(f_min, (-1, 1)) - moments.mean
    deviation = deviation_of(moments.variance)
    z = jnp.clip(gap / deviation, -40, 40)
    return jnp.where(z < 40, deviation * jnp.maximum(_gain(z), 0.0), gap).mean(axis=0)


def log_cdf_and_gain(z: Array) -> tuple[Array, Array]:
    """log Φ(z), and log EI in units of the deviation. Both keep a slope far out in the tail."""
    body, tail = jnp.maximum(z, _TAIL), jnp.minimum(z, _TAIL)
    log_pdf, r = -(tail**2) / 2 - math.log(2 * math.pi) / 2, tail**-2
    series = (1 - r + 3 * r**2 - 15 * r**3) / -tail, r * (1 - 3 * r + 15 * r**2 - 105 * r**3)
    log_cdf, log_gain = (
        jnp.where(z < _TAIL, log_pdf, 0.0) + jnp.log(jnp.where(z < _TAIL, far, near))
        for far, near in zip(series, (normal_cdf(body), _gain(body)), strict=True)
    )
    return log_cdf, log_gain


def rank_by_improvement(
    moments: Moments,
    f_min: Array,
    eligible: Bool[Array, " points"],
    normals: Float[Array, "count draws"],
) -> Float[Array, "2 count"]:
    """The greedy ranking, and what each point adds; -1 once no eligible point is left.

    Each next point most raises the mean, over draws, of the best improvement among those chosen.
    A chosen point's value is drawn once a draw; what a candidate would add is then EI below it.
    The values are those that an evaluation would give, so they include the nugget.
    """
    moments = moments.observed()

    def choose(
        state: tuple[Array, Array], normal: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        best, eligible = state
        gain = jnp.where(eligible, expected_improvement(moments, best), -1.0)
        i = gain.argmax()
        value = moments.mean[:, i] + jnp.sqrt(moments.variance[:, i]) * normal
        return (jnp.minimum(best, value), eligible.at[i].set(False)), (i, gain[i])

    start = jnp.full(len(moments.mean), f_min), eligible
    return jnp.stack(jax.lax.scan(choose, start, normals)[1])


def _gain(z: Array) -> Array:
    """φ(z) + zΦ(z): the expected amount by which a standard normal is below z."""
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) + z * normal_cdf(z)


def _given(moments: Moments, known: Array) -> Moments:
    return moments._replace(known_noise=jnp.where(jnp.isnan(known), moments.known_noise, known))


def deviation_of(variance: Array) -> Array:
    """The floor keeps it, and the gradient of a quotient by it, finite."""
    return jnp.sqrt(variance + max(float(jnp.finfo(variance.dtype).tiny), 1e-120))
