"""Predictions at a few points, in arrays whose shapes do not depend on the trees.

One draw of a treed GP is itself a GP: two points have their leaf's covariance if they share a leaf,
and none otherwise. So each draw here has one block-diagonal matrix over all the data, and each
point takes the hyperparameters of its leaf. A large matrix is kept as blocks of whole leaves.

That costs more arithmetic than a sweep, which pads each leaf by itself and shares it among draws.
In return it has no loop of a variable length, so it can be differentiated, and a refit finds its
code compiled.

Points are in the user's units, and results in scaled ones.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import is_wide, power_of_two, step_bytes
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import factoring, kriging
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData, Placed
from mads_tgp_jax.tgp.leaves.kernels import Pointwise
from mads_tgp_jax.tgp.leaves.likelihood import within
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction import routing
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.patches import with_patches
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF, Coordinates, Tree

SINGULAR = "a draw's covariance is singular: let the prior have a larger nugget"
_WHOLE = {False: 192, True: 2048}  # points that stay in one block, on a CPU and on an accelerator
_MOST_STEPS = 20  # of a loop over the draws, if the memory allows
_SMALL_DRAWS = 16  # So few take turns on a CPU.
_FEW_POINTS = 8  # They read few of a draw's blocks, and a loop over the draws would copy them all.
_SLOT = "slot of the leaf"  # among the sites of placed points


class BlockShape(NamedTuple):
    """The padded sizes of a model's arrays."""

    slots: int  # for the leaves of a tree
    blocks: int
    size: int  # of each block


class DrawFactors(NamedTuple):
    """Of each draw."""

    weights: Any  # (blocks, size): C⁻¹y
    sigma2: Any  # (slots,)
    whitener: Any  # (blocks, size, size): L⁻¹; None where only means are wanted


class Arrays(NamedTuple):
    """Each draw's tree, hyperparameters and data."""

    scaling: Scaling
    forest: routing.Forest
    table: Any  # the data, as `Scaling.table` gives them
    rows: Any  # (draws, blocks, size): of the table; -1 for padding
    slot: Any  # of the leaf that holds each of those rows
    hyper: Hyper  # (draws, slots, ...)
    chi_squares: Any  # (draws, slots): σ² = (g + yᵀC⁻¹y) / this
    factors: DrawFactors | None = None  # Without them, each prediction factors the draws again.

    @classmethod
    def of(
        cls,
        covariance: Covariance,
        shape: BlockShape,
        scaling: Scaling,
        x: Points,
        table: Points,
        trees: Sequence[Tree],
        hyper: Hyper,
        chi_squares: np.ndarray | None = None,
    ) -> "Arrays":
        """`table` has a row for each of `x`. Without `chi_squares`, σ² takes its centre."""
        rows, slot = np.full((2, len(trees), shape.blocks, shape.size), -1, np.int32)
        counts, coordinates = np.zeros((len(trees), shape.slots)), Coordinates(x, scaling)
        for draw, tree in enumerate(trees):
            numbers, leaves = zip(*coordinates.training(tree), strict=True)
            places = _packed(list(map(len, leaves)), shape.size)
            for number, points, (block, start) in zip(numbers, leaves, places, strict=True):
                place = draw, block, slice(start, start + len(points))
                rows[place], slot[place], counts[draw, number] = points, number, len(points)
        hyper, chi_squares = routing.with_slots((hyper, chi_squares), shape.slots)
        return cls(
            Scaling(*map(np.asarray, scaling)),
            routing.Forest.of(trees, x.shape[1], covariance.levels, shape.slots - 1),
            np.pad(table, ((0, shape.blocks * shape.size - len(table)), (0, 0))),
            rows,
            slot,
            hyper,
            hyper.variance_shape + counts if chi_squares is None else chi_squares,
        )

    @classmethod
    def of_draws(cls, draws: Draws, shape: BlockShape | None = None) -> "Arrays":
        """Of a posterior's draws, given the data that they were fitted to."""
        draws = with_patches(draws)[0]
        data, covariance = draws.data, draws.covariance
        given = data.scaling, data.points, data.table(covariance), draws.trees, draws.hyper
        return cls.of(covariance, shape or shape_of(draws), *given, draws.chi_squares)


def shape_of(draws: Draws) -> BlockShape:
    """It depends on the number of points, coarsely, and for many also on the largest leaf."""
    draws = with_patches(draws)[0]
    data, slots = draws.data, routing.padded_slots(draws.chi_squares.shape[1])
    if (whole := coarse_size(data.modelled)) <= _WHOLE[is_wide()] and data.modelled <= LARGEST_LEAF:
        return BlockShape(slots, 1, whole)
    coordinates = Coordinates(data.points, data.scaling)
    counts = {tuple(len(rows) for _, rows in coordinates.training(tree)) for tree in draws.trees}
    size = min(power_of_two(max(map(max, counts))), whole)
    used = 1 + max(block for of_tree in counts for block, _ in _packed(of_tree, size))
    return BlockShape(slots, max(used, math.ceil(whole / size)), size)


def _packed(counts: Sequence[int], size: int) -> list[tuple[int, int]]:
    """For leaves of so many points, the first block that each fits in, and its start there."""
    filled, places = [0] * len(counts), []
    for count in counts:
        block = next(i for i, taken in enumerate(filled) if taken + count <= size)
        places.append((block, filled[block]))
        filled[block] += count
    return places


def coarse_size(count: int) -> int:
    """The next of 32, 64, 128, 192, 256, 384, 512, 768 and so on."""
    size = max(power_of_two(count), 32)
    return size * 3 // 4 if size > 128 and count <= size * 3 // 4 else size


@dataclass(frozen=True)
class _OfTree(Covariance):
    """The covariance of a whole draw. A point's last column is its slot, which indexes `hyper`."""

    def place(self, x: Array, hyper: Hyper, data: LeafData) -> Placed:
        def of_point(point: Array, hyper: Hyper) -> Placed:
            placed = Covariance.place(self, point[None], hyper, data)
            offset = jnp.broadcast_to(placed.offset, 1)
            return Placed(placed.scaled[:, 0], placed.basis[:, 0], offset[0], placed.sites)

        scaled, basis, offset, sites = jax.vmap(of_point)(x[:, :-1], _at(hyper, x))
        return Placed(scaled.T, basis.T, offset, sites | {_SLOT: x[:, -1]})

    def between(self, a: Placed, b: Placed) -> Array:
        """Two points of one leaf were scaled alike, so the sites of either serve."""
        if isinstance(self.kernel, Pointwise):
            correlation = self.kernel.matrix_by_point(a.scaled, b.scaled, a.sites, b.sites)
            matrix = self.with_mean(correlation, a, b)
        else:
            matrix = _by_point(lambda point: Covariance.between(self, point, b), a)
        return _within_leaves(matrix, a, b)

    def diagonal(self, a: Placed) -> Array:
        return _by_point(functools.partial(Covariance.diagonal, self), a)

    def noise_of(self, data: LeafData, hyper: Hyper) -> Array:
        return Covariance.noise_of(self, data, _at(hyper, data.x))


def _within_leaves(matrix: Float[Array, "a b"], a: Placed, b: Placed) -> Float[Array, "a b"]:
    """With 0 between points of different leaves."""
    return jnp.where(a.sites[_SLOT][:, None] == b.sites[_SLOT], matrix, 0.0)


def _at(hyper: Hyper, x: Array) -> Hyper:
    """That of each point's leaf."""
    slot = x[:, -1].astype(np.int32)
    return Hyper(*(values.at[slot].get(mode="clip") for values in hyper))


def _by_point(function: Callable[[Placed], Array], placed: Placed) -> Array:
    def of_point(scaled: Array, basis: Array, sites: dict[str, Array]) -> Array:
        return function(Placed(scaled[:, None], basis[:, None], 0.0, sites))[0]

    return jax.vmap(of_point, (1, 1, 0))(placed.scaled, placed.basis, placed.sites)


class Draw:
    """One draw, inside a traced function. Its methods take points that end in their slot."""

    def __init__(
        self, covariance: Covariance, table: Array, rows: Array, slot: Array, *rest: Any
    ) -> None:
        self.hyper, self._chi_squares, factors = rest
        self._covariance = _OfTree(*(getattr(covariance, f.name) for f in fields(Covariance)))
        data = LeafData.at(table, rows, self.hyper.lengthscale.shape[-1])
        self._data = data._replace(x=jnp.dstack([data.x, slot.astype(table.dtype)]))
        self._is_in = slot.ravel() == np.arange(len(self._chi_squares))[:, None]
        self.factors: DrawFactors = self._factor() if factors is None else factors

    def mean(self, x: Array) -> Float[Array, " points"]:
        """m(x) + kᵀC⁻¹(y - m)."""

        def of_block(data: LeafData, factors: DrawFactors, x: Array) -> Array:
            placed = self._place(x)
            return (placed.offset + factors.weights @ self._cross(data, placed))[None]

        return self._by_leaf_block(of_block, x)[0]

    def moments(self, x: Array) -> Moments:
        """The mean, the variance σ²·(k(x, x) - kᵀC⁻¹k), and the noise."""

        def of_block(data: LeafData, factors: DrawFactors, x: Array) -> Array:
            cross = self._cross(data, placed := self._place(x))
            left = self._covariance.diagonal(placed) - factoring.explained(factors.whitener, cross)
            return jnp.stack([placed.offset + factors.weights @ cross, jnp.maximum(left, 0.0)])

        mean, variance = self._by_leaf_block(of_block, x)
        return Moments(mean, self.sigma2(x) * variance, self.noise(x), 0 * variance)

    def given_data(self, x: Array) -> tuple[Array, kriging.GivenData]:
        """The mean, and what `covariance` takes."""

        def of_block(data: LeafData, factors: DrawFactors, x: Array) -> Array:
            cross = self._cross(data, placed := self._place(x))
            return jnp.vstack([placed.offset + factors.weights @ cross, factors.whitener @ cross])

        rows = self._by_leaf_block(of_block, x)
        return rows[0], kriging.GivenData.of(self._covariance, self._place(x), rows[1:])

    def covariance(self, a: kriging.GivenData, b: kriging.GivenData) -> Float[Array, "a b"]:
        """In units of each leaf's σ²."""
        return _within_leaves(kriging.between(self._covariance, a, b), a.placed, b.placed)

    def joint(self, x: Array, noise: Any = False) -> tuple[Array, Float[Array, "points points"]]:
        """The mean and the covariance; with `noise`, of observations."""
        mean, given = self.given_data(x)
        matrix = self.sigma2(x)[:, None] * self.covariance(given, given)
        return mean, matrix + jnp.diag(noise * self.noise(x))

    def root(self, x: Array, noise: Any) -> tuple[Array, Float[Array, "points points"]]:
        """The mean, and the Cholesky factor of the covariance."""
        mean, matrix = self.joint(x, noise)
        jitter = self.sigma2(x) * _at(self.hyper, x).jitter()
        return mean, factoring.cholesky(matrix + jnp.diag(jitter))

    def sigma2(self, x: Array) -> Float[Array, " points"]:
        return self.factors.sigma2[x[:, -1].astype(np.int32)]

    def noise(self, x: Array) -> Float[Array, " points"]:
        """The variance that an observation adds. Known noise counts with its mean in the leaf."""
        noise = self.factors.sigma2 * self.hyper.nugget
        if self._covariance.noise == "known":
            total, count = (
                self._is_in @ a.ravel() for a in (self._data.scatter, self._data.repeats)
            )
            noise += total / jnp.maximum(count, 1)
        return noise[x[:, -1].astype(np.int32)]

    def _factor(self) -> DrawFactors:
        """One Cholesky factorization for each block, from which each leaf gets its σ²."""

        def of_block(data: LeafData) -> tuple[Array, Array, Array]:
            matrix, residual = self._covariance.of_data(data, self.hyper)
            whitener = factoring.whitener(matrix)
            white = whitener @ residual
            scatter = within(self._covariance, data, _at(self.hyper, data.x))[2]
            return white @ whitener, white**2 + scatter, whitener

        weights, squares, whitener = _by_block(of_block, self._data)
        total = self.hyper.variance_scale + self._is_in @ squares.ravel()
        return DrawFactors(weights, total / self._chi_squares, whitener)

    def _place(self, x: Array) -> Placed:
        return self._covariance.place(x, self.hyper, kriging.pick(self._data, 0))

    def _cross(self, data: LeafData, placed: Placed) -> Float[Array, "size points"]:
        """The prior covariance of a block's data with the points."""
        return self._covariance.between(self._place(data.x), placed)

    def _by_leaf_block(self, function: Callable[..., Array], x: Array) -> Float[Array, "k points"]:
        """`function(data, factors, points)`, for each point with the block that holds its leaf.

        The points are sorted into tiles, which each lie in one block.
        """
        of_blocks = self._data, self.factors._replace(sigma2=None)
        count, (blocks, size) = len(x), self._data.y.shape
        if blocks == 1 or not count:
            return function(*kriging.pick(of_blocks, 0), x)
        block = (self._is_in.argmax(axis=1) // size)[x[:, -1].astype(np.int32)]
        tile = power_of_two(count // (2 * blocks))
        ranks = jnp.cumsum(block == np.arange(blocks)[:, None], axis=1)
        used = -(-ranks[:, -1] // tile)
        place = tile * (used.cumsum() - used)[block] + ranks[block, np.arange(count)] - 1
        tiles = np.arange(min(count, count // tile + blocks))
        rows = jnp.zeros(len(tiles) * tile, int).at[place].set(np.arange(count))
        of_tile = (tiles[:, None] >= used.cumsum()[:-1]).sum(axis=1)
        given = jax.tree.map(lambda a: a[of_tile], of_blocks)
        values = jax.vmap(function, out_axes=1)(*given, x[rows.reshape(-1, tile)])
        return values.reshape(len(values), -1)[:, place]


def _by_block(function: Callable[[LeafData], Any], data: LeafData) -> Any:
    """A single block needs no batch, which on a CPU would slow its products down."""
    if len(data.y) > 1:
        return jax.vmap(function)(data)
    return jax.tree.map(lambda a: a[None], function(kriging.pick(data, 0)))


def each_draw(
    covariance: Covariance,
    arrays: Arrays,
    function: Callable[..., Any],
    *points: Array,
    extras: Any = (),
) -> Any:
    """`function(draw, *points, *extras)`, with a first axis for the draws, as `extras` have."""
    forest, scaling, levels = arrays.forest, arrays.scaling, covariance.levels
    slots = [routing.route(forest, scaling, levels, x, fixed=True) for x in points]
    scaled = list(map(scaling.inputs, points))

    def of_draw(parts: Any) -> Any:
        of_model, slots, extras = parts
        placed = [
            jnp.column_stack([x, s.astype(x.dtype)]) for x, s in zip(scaled, slots, strict=True)
        ]
        return function(Draw(covariance, arrays.table, *of_model), *placed, *extras)

    draws, blocks, size = arrays.rows.shape
    columns = max([size if arrays.factors is None else 1, *map(len, points)])
    width = max(step_bytes() // (8 * max(blocks * size, columns) * max(columns, size)), 1)
    if not is_wide() and (columns > _FEW_POINTS or blocks == 1):
        width = min(width, 1 if draws <= _SMALL_DRAWS else math.ceil(draws / _MOST_STEPS))
    parts = arrays[3:], slots, extras
    if width >= max(draws, 2) or not all(map(len, points)):
        return jax.vmap(of_draw)(parts)
    # Without the checkpoint, a gradient would keep the matrices of all the steps.
    return jax.lax.map(jax.checkpoint(of_draw), parts, batch_size=width if width > 1 else None)


def factored(covariance: Covariance, arrays: Arrays, whiteners: bool = True) -> Arrays:
    """With its factors. The means need no `whiteners`."""

    def factors(draw: Draw) -> DrawFactors:
        return draw.factors if whiteners else draw.factors._replace(whitener=None)

    return arrays._replace(factors=each_draw(covariance, arrays, factors))
