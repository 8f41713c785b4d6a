"""Equations (2.3) and (2.5) in one leaf.

Everything here is in scaled units, and variances are in units of the leaf's σ².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import inner, is_wide
from mads_tgp_jax.tgp.leaves import extra_terms, factoring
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
    if is_wide():  # With one product for both, the covariances are read only once.
        products = jnp.vstack([leaf.whitener, leaf.weights]) @ cross
        mean, explained = products[-1], (products[:-1] ** 2).sum(axis=0)
    else:
        mean, explained = leaf.weights @ cross, factoring.explained(leaf.whitener, cross)
    variance = jnp.maximum(covariance.diagonal(placed) - explained, 0.0)
    return jnp.stack([placed.offset + mean, variance])


def slopes_at(covariance: Covariance, leaf: Factored, points: Array) -> Float[Array, "n points"]:
    return jax.grad(lambda points: mean_at(covariance, leaf, points).sum())(points).T


class GivenData(NamedTuple):
    """New points, given the data."""

    placed: Placed
    white: Float[Array, "size points"]  # L⁻¹k, where k is their covariance with the data
    variance: Float[Array, " points"]

    @classmethod
    def of(cls, covariance: Covariance, placed: Placed, white: Array) -> "GivenData":
        variance = covariance.diagonal(placed) - (white**2).sum(axis=0)
        return cls(placed, white, jnp.maximum(variance, 0.0))


def given_data(covariance: Covariance, leaf: Factored, points: Array) -> GivenData:
    placed = covariance.place(points, leaf.hyper, leaf.data)
    return GivenData.of(
        covariance, placed, leaf.whitener @ cross_with_data(covariance, leaf, placed)
    )


def between(covariance: Covariance, a: GivenData, b: GivenData) -> Float[Array, "a b"]:
    """The covariance of two sets of new points, given the data."""
    matrix = covariance.between(a.placed, b.placed) - inner(a.white, b.white)
    if (variance := b.placed.sites.get(extra_terms.WHITE)) is None:
        return matrix
    return matrix + variance * (a.placed.scaled[:, :, None] == b.placed.scaled[:, None]).all(axis=0)


def cross_with_data(covariance: Covariance, leaf: Factored, placed: Placed) -> Array:
    """The prior covariance of the leaf's data, a row each, with the points."""
    between = covariance.between(covariance.place(leaf.data.x, leaf.hyper, leaf.data), placed)
    return jnp.where(leaf.data.real[:, None], between, 0.0)
