"""Equations (2.3) and (2.5) in one leaf.

Everything here is in scaled units, and variances are in units of the leaf's σ².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData, Placed
from mads_tgp_jax.tgp.leaves.likelihood import within
from mads_tgp_jax.tgp.leaves.parameters import Hyper


class Factored(NamedTuple):
    """A leaf that is ready to predict. A batch of them has one more axis in front."""

    data: LeafData
    hyper: Hyper
    weights: Any  # C⁻¹y
    squares: Any  # yᵀC⁻¹y
    whitener: Any  # L⁻¹, or None where it is not kept


def pick(batch: Any, index: Any) -> Any:
    """One member of a batch, inside a jitted function."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, **options), batch)


def cast(arrays: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)


def factor_leaf(covariance: Covariance, data: LeafData, hyper: Hyper) -> Factored:
    matrix, residual = covariance.of_data(data, hyper)
    whitener = factoring.whitener(matrix)
    white = whitener @ residual
    squares = white @ white + within(covariance, data, hyper)[2].sum()
    return Factored(data, hyper, white @ whitener, squares, whitener)


def mean_at(covariance: Covariance, leaf: Factored, points: Array) -> Float[Array, " points"]:
    placed = covariance.place(points, leaf.hyper, leaf.data)
    return placed.offset + leaf.weights @ cross_with_data(covariance, leaf, placed)


def moments_at(covariance: Covariance, leaf: Factored, points: Array) -> Float[Array, "2 points"]:
    """The mean, and the variance of the function."""
    placed = covariance.place(points, leaf.hyper, leaf.data)
    cross = cross_with_data(covariance, leaf, placed)
    variance = covariance.diagonal(placed) - factoring.explained(leaf.whitener, cross)
    return jnp.stack([placed.offset + leaf.weights @ cross, jnp.maximum(variance, 0.0)])


def slopes_at(covariance: Covariance, leaf: Factored, points: Array) -> Float[Array, "n points"]:
    return jax.grad(lambda points: mean_at(covariance, leaf, points).sum())(points).T


class GivenData(NamedTuple):
    """New points, given a leaf's data. Their covariance is K + rows·columns."""

    scaled: Float[Array, "n points"]
    rows: Float[Array, "points rank"]
    columns: Float[Array, "rank points"]
    variance: Float[Array, " points"]


def given_data(covariance: Covariance, leaf: Factored, points: Array) -> GivenData:
    placed = covariance.place(points, leaf.hyper, leaf.data)
    white = leaf.whitener @ cross_with_data(covariance, leaf, placed)
    variance = jnp.maximum(covariance.diagonal(placed) - (white**2).sum(axis=0), 0.0)
    rows = jnp.vstack([placed.basis, -white]).T
    return GivenData(placed.scaled, rows, jnp.vstack([placed.basis, white]), variance)


def between(covariance: Covariance, leaf: Factored, a: GivenData, b: GivenData) -> Array:
    """The covariance of two sets of new points, given the leaf's data."""
    sites = leaf.hyper.named(covariance.layout)
    return covariance.kernel.matrix(a.scaled, b.scaled, sites) + a.rows @ b.columns


def cross_with_data(covariance: Covariance, leaf: Factored, placed: Placed) -> Array:
    """The prior covariance of the leaf's data, a row each, with the points."""
    between = covariance.between(covariance.place(leaf.data.x, leaf.hyper, leaf.data), placed)
    return jnp.where(leaf.data.real[:, None], between, 0.0)
