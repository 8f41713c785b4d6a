"""Equations (2.3) and (2.5) for each draw, jitted. Everything here is in scaled units."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import map_draws, sizes
from mads_tgp_jax.tgp.leaves.likelihood import Covariance, Placed, membership, of_points, whitener
from mads_tgp_jax.tgp.leaves.parameters import Hyper


class Draws(NamedTuple):
    """Draws of the posterior, along each array's first axis. Given one, Z(x) is normal."""

    slot: Any  # (draws, p): the leaf of each data point
    boxes: Any  # (draws, 2, slots, n): the corners of each leaf
    hyper: Hyper
    sigma2: Any  # (draws, slots)
    weights: Any  # (draws, p): C⁻¹y
    whitener: Any  # (draws, p, p): L⁻¹; None where that is too large to keep


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kriging:
    """All that a prediction needs, as a pytree."""

    covariance: Covariance = field(metadata={"static": True})
    x: Any  # (p, n)
    draws: Draws


class Moments(NamedTuple):
    mean: Float[Array, "draws points"]
    variance: Float[Array, "draws points"]  # of the function
    noise: Float[Array, "draws points"]  # what the nugget adds for an observation


@partial(jax.jit, static_argnames=("covariance", "keep_whitener"))
def solve(
    covariance: Covariance, x: Array, y: Array, slot: Array, hyper: Hyper, keep_whitener: bool
) -> tuple[Array, Array, Array | None]:
    """For each draw: C⁻¹y, each leaf's yᵀC⁻¹y, and L⁻¹."""

    def one(draw: tuple[Array, Hyper]) -> tuple[Array, Array, Array | None]:
        slot, hyper = draw
        inverse = whitener(covariance.of_data(covariance.place(x, slot, hyper), hyper))
        white = inverse @ y
        squares = white**2 @ membership(slot, len(hyper.nugget))
        return white @ inverse, squares, inverse if keep_whitener else None

    return map_draws(one, (slot, hyper), len(x) ** 2)


@jax.jit
def means(models: Kriging, points: Float[Array, "outputs points n"]) -> Array:
    """The posterior means of several outputs, stacked along the first axis of both arguments."""

    def of_output(output: tuple[Kriging, Array]) -> Array:
        model, points = output
        return _over_draws(model, lambda draw: _mean(model, draw, points), points).mean(axis=0)

    return jax.lax.map(of_output, (models, points))


@jax.jit
def mean_gradient(model: Kriging, points: Array) -> Float[Array, "n points"]:
    def one(draw: Draws) -> Array:
        return jax.grad(lambda points: _mean(model, draw, points).sum())(points).T

    return _over_draws(model, one, points).mean(axis=0)


@jax.jit
def moments(model: Kriging, points: Array) -> Moments:
    def one(draw: Draws) -> Moments:
        (new,) = _condition(model, draw, points)
        return Moments(new.mean, new.sigma2 * new.variance, new.sigma2 * new.nugget)

    return _over_draws(model, one, points)


@jax.jit
def moments_without_repeats(model: Kriging, points: Array, original: Array) -> Moments:
    """`moments`, for less work: draw i differs from draw `original[i]` in σ² alone."""

    def one(draw: Draws) -> tuple[Array, Array]:
        (new,) = _condition(model, draw, points)
        return new.at.slot, jnp.stack([new.mean, new.variance, new.nugget])

    def unless_repeated(pair: tuple[Draws, Array]) -> tuple[Array, Array]:
        draw, first = pair
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, draw))
        return jax.lax.cond(first, one, lambda _: blank, draw)

    first = original == jnp.arange(len(original))
    elements = len(model.x) * max(len(model.x), len(points))
    slot, values = map_draws(unless_repeated, (model.draws, first), elements)
    mean, variance, nugget = jnp.unstack(values[original], axis=1)
    sigma2 = jax.vmap(of_points)(model.draws.sigma2, slot[original])
    return Moments(mean, sigma2 * variance, sigma2 * nugget)


@jax.jit
def joint_draws(model: Kriging, points: Array, normals: Array, noise: Array) -> Array:
    """One path of the function through `points` for each draw, from a row of `normals`."""

    def one(pair: tuple[Draws, Array]) -> Array:
        draw, normal = pair
        (new,) = _condition(model, draw, points)
        added = jnp.where(noise, new.nugget, of_points(draw.hyper.jitter(), new.at.slot))
        lower = jnp.linalg.cholesky(_covariance(model, _rows(new), _columns(new)) + jnp.diag(added))
        return new.mean + jnp.sqrt(new.sigma2) * (lower @ normal)

    return map_draws(one, (model.draws, normals), max(len(model.x), len(points)) ** 2)


@jax.jit
def variance_reduction(
    model: Kriging, points: Array, reference: Array | None, weight: Array
) -> Float[Array, " points"]:
    """Δσ²(x) = Σ_y weight(y) cov(x, y)² / var(x), averaged over the draws.

    With no `reference`, y runs over the points themselves, and symmetry saves half of the work.
    A draw whose σ² is 0 adds nothing, and is skipped.
    """
    tile = min(sizes().tile, len(weight))

    def against_reference(new: _Conditioned, old: _Conditioned) -> Array:
        def add(total: Array, part: tuple[_Factor, Array]) -> tuple[Array, None]:
            rows, weights = part
            return total + weights @ _covariance(model, rows, columns) ** 2, None

        columns = _columns(new)
        rows, weights = _tiles((old, weight), tile)
        return jax.lax.scan(add, jnp.zeros_like(new.mean), (jax.vmap(_rows)(rows), weights))[0]

    def against_itself(new: _Conditioned) -> Array:
        tiles, weights = _tiles((new, weight), tile)
        rows, columns = jax.vmap(_rows)(tiles), jax.vmap(_columns)(tiles)

        def add(total: Array, pair: Any) -> tuple[Array, None]:
            i, j = pair
            row, column = jax.tree.map(lambda a: a[i], rows), jax.tree.map(lambda a: a[j], columns)
            squares = _covariance(model, row, column) ** 2
            total = total.at[i].add(squares @ weights[j])
            return total.at[j].add((i != j) * weights[i] @ squares), None

        return jax.lax.scan(add, jnp.zeros_like(weights), np.triu_indices(len(weights)))[0].ravel()

    def one(draw: Draws) -> Array:
        if reference is None:
            (new,) = _condition(model, draw, points)
            total = against_itself(new)
        else:
            new, old = _condition(model, draw, points, reference)
            total = against_reference(new, old)
        return new.sigma2 * total / (new.variance + new.nugget)

    def unless_repeated(draw: Draws) -> Array:
        return jax.lax.cond(draw.sigma2.any(), one, lambda _: jnp.zeros_like(points[:, 0]), draw)

    elements = max(len(model.x), tile) * len(points)
    return map_draws(unless_repeated, model.draws, elements).mean(axis=0)


class _Conditioned(NamedTuple):
    """New points, given the data. Variances are in units of their leaf's σ²."""

    at: Placed
    white: Float[Array, "p points"]  # L⁻¹k(x)
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]
    nugget: Float[Array, " points"]
    sigma2: Float[Array, " points"]


def _condition(model: Kriging, draw: Draws, *sets: Array) -> list[_Conditioned]:
    covariance, inverse = model.covariance, draw.whitener
    data = covariance.place(model.x, draw.slot, draw.hyper)
    if inverse is None:
        inverse = whitener(covariance.of_data(data, draw.hyper))
    conditioned = []
    for points in sets:
        at = _place(covariance, draw, points)
        cross = covariance.between(data, at)
        white = inverse @ cross
        variance = jnp.maximum(covariance.diagonal(at) - (white**2).sum(axis=0), 0.0)
        nugget, sigma2 = (of_points(values, at.slot) for values in (draw.hyper.nugget, draw.sigma2))
        conditioned.append(_Conditioned(at, white, draw.weights @ cross, variance, nugget, sigma2))
    return conditioned


class _Factor(NamedTuple):
    """One side of K + basisᵀbasis - whiteᵀwhite, with both low-rank terms in one product."""

    at: Placed
    low_rank: Array


def _rows(new: _Conditioned) -> _Factor:
    return _Factor(new.at, jax.lax.optimization_barrier(jnp.vstack([new.at.basis, -new.white]).T))


def _columns(new: _Conditioned) -> _Factor:
    return _Factor(new.at, jnp.vstack([new.at.basis, new.white]))


def _covariance(model: Kriging, a: _Factor, b: _Factor) -> Float[Array, "a b"]:
    within = model.covariance.kernel.matrix(a.at.scaled, b.at.scaled) + a.low_rank @ b.low_rank
    return jnp.where(a.at.slot[:, None] == b.at.slot, within, 0.0)


def _mean(model: Kriging, draw: Draws, points: Array) -> Float[Array, " points"]:
    covariance = model.covariance
    data = covariance.place(model.x, draw.slot, draw.hyper)
    return draw.weights @ covariance.between(data, _place(covariance, draw, points))


def leaf_of(boxes: Float[Array, "2 slots n"], points: Array) -> Array:
    lower, upper = boxes[..., None]
    inside = ((lower < points.T) & (upper >= points.T)).all(axis=1)
    return (inside * jnp.arange(len(inside), dtype=jnp.int32)[:, None]).max(axis=0)


def _place(covariance: Covariance, draw: Draws, points: Array) -> Placed:
    return covariance.place(points, leaf_of(draw.boxes, points), draw.hyper)


def _over_draws(model: Kriging, function: Any, points: Array) -> Any:
    return map_draws(function, model.draws, len(model.x) * max(len(model.x), len(points)))


def _tiles(arrays: Any, size: int) -> Any:
    """Cut the last axis into tiles, which then lie along the first."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, size), -2, 0), arrays)
