"""Equations (2.3) and (2.5) in one leaf, and the programs that run them over many.

Everything here is in scaled units, and variances are in units of the leaf's σ².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import LongProgram, Packed, Program
from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.batches import fill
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

    def at(self, index: Any) -> "Factored":
        return jax.tree.map(lambda a: a[index], self)


class Setup(NamedTuple):
    """What a program's compiled code depends on, beside the shapes of its arrays."""

    covariance: Covariance
    width: int  # the items that run side by side
    dtype: str = "float64"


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


def factor_all(
    setup: Setup, count: Array, data: LeafData, hyper: Hyper, keep: bool = True
) -> Factored:
    """The first `count` leaves, always factored in float64 and then cast."""

    def one(i: Array) -> list[Array]:
        leaf = factor_leaf(setup.covariance, *jax.tree.map(lambda a: a[i], (data, hyper)))
        return _cast([leaf.weights, leaf.squares, leaf.whitener if keep else None], setup.dtype)

    places, size = data.y.shape
    empty: list[Any] = [
        jnp.zeros((places, *shape), setup.dtype) for shape in ((size,), (), (size, size))
    ]
    empty = empty if keep else [*empty[:2], None]
    return Factored(*_cast((data, hyper), setup.dtype), *fill(empty, one, 0, count, setup.width))


@Program
def factor(setup: Setup, plan: Packed) -> Factored:
    count, table, real, *values = plan.unpack()
    hyper = Hyper(*values)
    return factor_all(setup, count, LeafData.of(table, real, hyper.lengthscale.shape[-1]), hyper)


@LongProgram
def krige(static: tuple[Setup, Any], leaves: Factored, plan: Packed) -> Array:
    """A function such as `moments_at`, on tiles of points that each lie in one of the leaves."""
    (setup, function), (count, leaf, points) = static, plan.unpack()

    def one(tile: Any) -> Array:
        return function(setup.covariance, leaves.at(leaf[tile]), points[tile].astype(setup.dtype))

    rows = 2 if function is moments_at else points.shape[2]
    empty = jnp.zeros((len(leaf), rows, points.shape[1]), setup.dtype)
    return fill(empty, one, 0, count, setup.width)


@Program
def precisions(static: None, leaves: Factored) -> Float[Array, "leaves 3 size"]:
    """C⁻¹y, the diagonal of C⁻¹, and yᵀC⁻¹y: all that leaving a point out needs."""
    squares = jnp.broadcast_to(leaves.squares[:, None], leaves.weights.shape)
    return jnp.stack([leaves.weights, (leaves.whitener**2).sum(axis=1), squares], axis=1)


@Program
def joint(static: tuple[Setup, bool], leaves: Factored, plan: Packed) -> tuple[Array, Array]:
    """One leaf's mean at some points, and their covariance or, if asked, its Cholesky factor."""
    ((covariance, *_), as_root), (index, points, real, noise) = static, plan.unpack()
    leaf = leaves.at(index)
    new = given_data(covariance, leaf, points)
    matrix = jnp.where(real[:, None] & real, between(covariance, leaf, new, new), 0.0)
    added = jnp.where(noise, covariance.new_noise(leaf.data, leaf.hyper), leaf.hyper.jitter())
    if as_root:
        matrix = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(real, added, 1.0)))
    return mean_at(covariance, leaf, points), matrix


@LongProgram
def variance_reduction(static: tuple[Setup, bool], leaves: Factored, plan: Packed) -> Array:
    """Σ_y cov(x, y)² / var(x) for each job: a leaf, with tiles of its points x and y.

    Where the points are their own reference, symmetry saves half of the work.
    """
    (setup, symmetric), covariance = static, static[0].covariance
    count, leaf_of, counts, points, reference, chosen, referred = plan.unpack()
    points, reference = points.astype(setup.dtype), reference.astype(setup.dtype)
    tiles, tile = chosen.shape[1:]

    def one(job: Array) -> Array:
        leaf, used = leaves.at(leaf_of[job]), (counts[job] + tile - 1) // tile

        def conditioned(points: Array, rows: Array, used: Array) -> GivenData:
            def of_tile(i: Any) -> GivenData:
                return given_data(covariance, leaf, points[rows[i]])

            shapes = jax.eval_shape(of_tile, 0)
            empty = jax.tree.map(lambda a: jnp.zeros((tiles, *a.shape), a.dtype), shapes)
            return fill(empty, of_tile, 0, used, 1)

        new = conditioned(points, chosen[job], used[0])
        old = new if symmetric else conditioned(reference, referred[job], used[1])
        counted = (
            (jnp.arange(tiles * tile) < counts[job, 1]).reshape(tiles, tile).astype(setup.dtype)
        )

        def add_row(i: Array, total: Array) -> Array:
            row = jax.tree.map(lambda a: a[i], old)

            def add(j: Array, total: Array) -> Array:
                squares = between(covariance, leaf, row, jax.tree.map(lambda a: a[j], new)) ** 2
                total = total.at[j].add(counted[i] @ squares)
                return total.at[i].add((i != j) * (squares @ counted[j])) if symmetric else total

            return jax.lax.fori_loop(i if symmetric else 0, used[0], add, total)

        total = jax.lax.fori_loop(0 * used[1], used[1], add_row, jnp.zeros_like(counted))
        return (total / (new.variance + covariance.new_noise(leaf.data, leaf.hyper))).ravel()

    return fill(jnp.zeros((len(leaf_of), tiles * tile), setup.dtype), one, 0, count, setup.width)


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
    rows, columns = jnp.vstack([placed.basis, -white]).T, jnp.vstack([placed.basis, white])
    return GivenData(placed.scaled, rows, columns, variance)


def between(covariance: Covariance, leaf: Factored, a: GivenData, b: GivenData) -> Array:
    """The covariance of two sets of new points, given the leaf's data."""
    sites = leaf.hyper.named(covariance.layout)
    return covariance.kernel.matrix(a.scaled, b.scaled, sites) + a.rows @ b.columns


def cross_with_data(covariance: Covariance, leaf: Factored, placed: Placed) -> Array:
    """The prior covariance of the leaf's data, a row each, with the points."""
    between = covariance.between(covariance.place(leaf.data.x, leaf.hyper, leaf.data), placed)
    return jnp.where(leaf.data.real[:, None], between, 0.0)


def _cast(arrays: Any, dtype: str) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)
