"""Equations (2.3) and (2.5) for each draw, jitted. Everything here is in scaled units."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import map_draws
from mads_tgp_jax.tgp.likelihood import Covariance, Placed, membership, whitener
from mads_tgp_jax.tgp.parameters import Hyper
from mads_tgp_jax.tgp.sweep import Target


class Draws(NamedTuple):
    """Draws of the posterior, along each array's first axis. Given one, Z(x) is normal."""

    slot: Any  # (draws, p): the leaf of each data point
    boxes: Any  # (draws, 2, slots, n): the corners of each leaf
    hyper: Hyper
    sigma2: Any  # (draws, slots)
    weights: Any  # (draws, p): C⁻¹y


class Moments(NamedTuple):
    mean: Float[Array, "draws points"]
    variance: Float[Array, "draws points"]  # of the function
    noise: Float[Array, "draws points"]  # what the nugget adds for an observation


@partial(jax.jit, static_argnames="target")
def solve(target: Target, x: Array, y: Array, z: Array, slot: Array) -> tuple[Hyper, Array, Array]:
    """For each of one output's draws: its hyperparameters, C⁻¹y, and each leaf's yᵀC⁻¹y."""

    def one(draw: tuple[Array, Array]) -> tuple[Hyper, Array, Array]:
        z, slot = draw
        hyper, _, _ = target.parameters.evaluate(z)
        inverse = whitener(
            target.covariance.of_data(target.covariance.place(x, slot, hyper), hyper)
        )
        white = inverse @ y
        return hyper, white @ inverse, white**2 @ membership(slot, len(hyper.nugget))

    return map_draws(one, (z, slot), len(x) ** 2)


@partial(jax.jit, static_argnames="covariance")
def means(covariance: Covariance, x: Array, draws: Draws, points: Array) -> Array:
    """The posterior mean of several outputs, which lie along the first axis of each argument."""

    def of_output(x: Array, draws: Draws, points: Array) -> Array:
        def one(draw: Draws) -> Array:
            data = covariance.place(x, draw.slot, draw.hyper)
            return covariance.between(_place(covariance, draw, points), data) @ draw.weights

        return map_draws(one, draws, len(x) * len(points)).mean(axis=0)

    return jax.lax.map(lambda output: of_output(*output), (x, draws, points))


@partial(jax.jit, static_argnames="covariance")
def moments(covariance: Covariance, x: Array, draws: Draws, points: Array) -> Moments:
    def one(draw: Draws) -> Moments:
        (new,) = _condition(covariance, x, draw, points)
        sigma2 = draw.sigma2[new.at.slot]
        return Moments(new.mean, sigma2 * new.variance, sigma2 * draw.hyper.nugget[new.at.slot])

    return map_draws(one, draws, len(x) * max(len(x), len(points)))


@partial(jax.jit, static_argnames="covariance")
def variance_reduction(
    covariance: Covariance, x: Array, draws: Draws, points: Array, reference: Array, weight: Array
) -> Float[Array, " points"]:
    """Δσ²(x) = Σ_y weight(y) cov(x, y)² / var(x), averaged over the draws."""

    def one(draw: Draws) -> Array:
        new, old = _condition(covariance, x, draw, points, reference)
        # cov = K + basis·basisᵀ - white·whiteᵀ, with both low-rank terms in one product.
        left = jnp.hstack([new.at.basis, new.white])
        right = jnp.hstack([old.at.basis, -old.white])
        cov = covariance.kernel.matrix(new.at.scaled, old.at.scaled) + left @ right.T
        total = jnp.where(new.at.slot[:, None] == old.at.slot, cov**2, 0.0) @ weight
        observed = new.variance + draw.hyper.nugget[new.at.slot]
        return draw.sigma2[new.at.slot] * total / observed

    return map_draws(one, draws, max(len(x), len(points)) * len(reference)).mean(axis=0)


class _Conditioned(NamedTuple):
    at: Placed
    white: Float[Array, "points p"]  # L⁻¹k(x)
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]  # in units of the leaf's σ²


def _condition(covariance: Covariance, x: Array, draw: Draws, *sets: Array) -> list[_Conditioned]:
    data = covariance.place(x, draw.slot, draw.hyper)
    inverse = whitener(covariance.of_data(data, draw.hyper))
    conditioned = []
    for points in sets:
        at = _place(covariance, draw, points)
        cross = covariance.between(at, data)
        white = cross @ inverse.T
        variance = jnp.maximum(covariance.diagonal(at) - (white**2).sum(axis=1), 0.0)
        conditioned.append(_Conditioned(at, white, cross @ draw.weights, variance))
    return conditioned


def _place(covariance: Covariance, draw: Draws, points: Array) -> Placed:
    lower, upper = draw.boxes
    inside = ((lower < points[:, None]) & (points[:, None] <= upper)).all(axis=2)
    return covariance.place(points, inside.argmax(axis=1).astype(jnp.int32), draw.hyper)
