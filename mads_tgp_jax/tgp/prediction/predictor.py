"""A chunk's way through the device: routing, kriging tile by tile, and a criterion over the draws.

Only the points go up, and only the criterion's values come down. Points are in the user's units,
and results in scaled ones. Call these inside `float64`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import (
    Effort,
    Program,
    compile_effort,
    find_device,
    is_wide,
    power_of_two,
)
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import routing
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.loops import fill
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY, SIZES, cut, padded
from mads_tgp_jax.tgp.trees.arrays import padded_rows
from mads_tgp_jax.variables.levels import LevelCounts

_CPU_VALUES = 2**22  # of a chunk, over all of its points and draws
_LEAST_TILE = 16
_CPU_TILE = 256
_WIDE_TILE = 4096  # Each tile gets a copy of its leaf's factor, which is small beside so many.
# The larger the chunks, the more it pays to compile for speed.
_EFFORTS = {FEW: Effort.USUAL, MANY: Effort.HIGH}

# Given the covariance, a leaf and any extras, it gives a function of a tile's points. That returns
# some values for each point, with a column a point.
OfLeaf: TypeAlias = Callable[..., Callable[[Array], Array]]


class Chunk(NamedTuple):
    """Points on the device, routed and sorted."""

    count: Any  # of its points, before the padding
    scaled: Any  # (points, n)
    slot: Any  # (draws, points)
    tiles: routing.Tiles


class Extras(NamedTuple):
    """What a function of a leaf takes beside the leaf."""

    of_batches: Sequence[Any]  # each with a row for every place of a batch
    shared: tuple[Any, ...]
    rows: int  # of the largest matrix that it makes, which has a column for each point


Kriged: TypeAlias = tuple[slice, Chunk, Float[Array, "tiles tile k"]]  # first, the chunk's rows


def apply(
    factors: Factors,
    points: Points,
    criterion: Callable[..., Any],
    *arguments: Any,
    columns: Sequence[Values] = (),
    noise: bool = False,
    slopes: bool = False,
) -> np.ndarray:
    """`criterion(moments, *columns, *arguments)`, where `columns` have a value for each point.

    With `noise`, the moments are an observation's. With `slopes`, a new first axis has the
    criterion, and then its derivative along each scaled input.
    """
    queued, static, width = [], (criterion, noise), 2 + 2 * points.shape[1]
    kriged = _over_tiles(factors, points, _sloped, width) if slopes else _kriged(factors, points)
    for rows, chunk, values in kriged:
        given = *(padded(column[rows]) for column in columns), *arguments
        queued.append((rows, reduce.queue(static, leaf_moments(factors), chunk, values, *given)))
    return joined(queued)


def _sloped(covariance: Covariance, leaf: kriging.Factored, points: Array) -> Array:
    """The mean and the variance, and then the derivatives of both along each input in turn."""
    values, pull_back = jax.vjp(functools.partial(kriging.moments_at, covariance, leaf), points)
    slopes = [pull_back(jnp.zeros_like(values).at[i].set(1))[0].T for i in (0, 1)]
    return jnp.vstack([values, jnp.stack(slopes, axis=1).reshape(-1, len(points))])


def _kriged(factors: Factors, points: Points) -> Iterable[Kriged]:
    """A mean, then EI, then quantiles at the same few points share their kriging."""
    kriged = _over_tiles(factors, points, kriging.moments_at, 2)
    if len(points) > MANY:
        return kriged
    key = find_device(None), points.astype(float).tobytes()
    latest = factors.latest
    if latest is None or latest[0] != key:
        latest = factors.latest = key, list(kriged)
    return latest[1]


def gathered(factors: Factors, points: Points, function: Any, width: int, mean: bool) -> np.ndarray:
    """The `mean` over the draws of each of the function's values, or else each draw's only one."""
    kriged = _over_tiles(factors, points, function, width)
    return joined([(rows, gather.queue(mean, c.tiles, values)) for rows, c, values in kriged])


def _over_tiles(factors: Factors, points: Points, function: Any, width: int) -> Iterator[Kriged]:
    """Chunk by chunk, the `width` values of `function(covariance, leaf, points)` in each tile."""
    values = None
    for rows, chunk in sorted_chunks(factors, points, width):
        values = krige(factors, chunk, _of_leaf(function), width, values)
        yield rows, chunk, values


@functools.cache  # Compiled code is found by its function.
def _of_leaf(function: Callable[..., Array]) -> OfLeaf:
    return lambda covariance, leaf: functools.partial(function, covariance, leaf)


def sorted_chunks(
    factors: Factors, points: Points, width: int, least: int = FEW
) -> Iterator[tuple[slice, Chunk]]:
    """For `width` values at each point. A chunk is padded to at `least` so many points."""
    levels = factors.draws.covariance.levels
    for rows in cut(len(points), chunk_size(factors, len(points), width)):
        count = rows.stop - rows.start
        x = padded(points[rows], least if count <= least else None)
        # Each leaf's last tile is partly empty, so tiles must be small beside a leaf's points.
        if factors.is_wide:
            tile = min(len(x) // (8 * power_of_two(factors.most_leaves)), _WIDE_TILE)
        else:
            tile = min(2 * len(x) // factors.slots, _CPU_TILE)
        static = levels, max(tile, _LEAST_TILE)
        with compile_effort(Effort.USUAL):
            chunk = sort.queue(static, *trees_of(factors), x, np.int32(count))
        yield rows, chunk._replace(count=count)


def krige(
    factors: Factors,
    chunk: Chunk,
    function: OfLeaf,
    width: int,
    spent: Array | None = None,
    extras: Extras | None = None,
) -> Float[Array, "tiles tile width"]:
    """It takes over the memory of values that are `spent`, as fresh memory is slow to touch."""
    covariance, tiles, values = factors.draws.covariance, chunk.tiles, spent
    if values is None or values.shape != (*tiles.rows.shape, width):
        values = blank.queue((width, factors.dtype), tiles.rows)
    # The user's own kernel or mean may call LAPACK.
    run = krige_batch.on_device if covariance.functions else krige_batch.queue
    for number, batch in enumerate(factors.batches):
        leaves = (factors.of(batch), *([extras.of_batches[number]] if extras else []))
        arguments = leaves, extras.shared if extras else (), chunk.scaled, tiles
        most, together = 1, 1
        if factors.is_wide:
            tile = tiles.rows.shape[1]
            rows = max(batch.size, extras.rows if extras else 0)
            fits = power_of_two(factors.step_bytes // (16 * rows * max(batch.size, tile)) + 1)
            most = batch.most_tiles(chunk.count, tile)
            together = min(fits, power_of_two(batch.most_tiles(len(chunk.scaled), tile) // 4))
        with compile_effort(_EFFORTS.get(len(chunk.scaled), Effort.FULL)):
            for done in range(0, most, together):
                span = np.array([batch.first, batch.first + len(batch.leaves), done], np.int32)
                values = run((covariance, function, together), values, span, *arguments)
    return values


def joined(queued: list[tuple[slice, Array]]) -> np.ndarray:
    """Waits once for the results of all chunks, and joins their columns without the padding."""
    jax.block_until_ready(queued[-1][1])
    parts = [jax.device_get(values)[..., : rows.stop - rows.start] for rows, values in queued]
    return np.concatenate(parts, axis=-1, dtype=float)


def chunk_size(factors: Factors, count: int, width: int = 2) -> int:
    """For `count` points of `width` values: the largest that fits, and that they half fill."""
    each = len(factors.draws.trees) * max(width, 2)
    if factors.is_wide:  # The sort has a counter for every leaf and point.
        fits = factors.step_bytes // max(8 * each, 4 * factors.numbers.size)
    else:
        fits = min(_CPU_VALUES * (1 if factors.all_fit else 4) // each, SIZES[-2])
    if factors.all_fit and not factors.is_wide:  # Otherwise a chunk costs more than any padding.
        fits = min(fits, 2 * count)
    return max(size for size in SIZES if size <= max(fits, MANY))


def slots_of(factors: Factors, points: Points) -> np.ndarray:
    """The slot of each point's leaf in each draw, on the host. It takes up to `MANY` points."""
    forest, _, scaling = trees_of(factors)
    levels = factors.draws.covariance.levels
    return route(levels, forest, scaling, padded(points, MANY))[:, : len(points)]


def leaf_moments(factors: Factors) -> Moments:
    """What each draw's `Moments` take from their leaf, by draw and slot. The variance is σ²."""

    def make() -> Moments:
        data, hyper, sigma2 = factors.draws.data, factors.hyper, factors.sigma2()
        rows = padded_rows([leaf.rows for leaf in factors.leaves])
        known_noise = data.usual_noise(rows)[factors.numbers]
        freedom = hyper.variance_shape + data.count(rows)[factors.numbers]
        values = sigma2, sigma2 * hyper.nugget, known_noise, freedom, factors.chi_squares
        return Moments(None, *np.array(values, factors.dtype))

    return factors.kept("moments", make)


def trees_of(factors: Factors) -> tuple[routing.Forest, Array, Scaling]:
    """What routing needs, on the current device."""
    return factors.kept(
        "trees", lambda: (factors.forest(), factors.numbers, factors.draws.data.scaling)
    )


@Program
def route(levels: LevelCounts, forest: routing.Forest, scaling: Scaling, x: Array) -> Array:
    return routing.route(forest, scaling, levels, x)


@Program
def sort(
    static: tuple[LevelCounts, int],
    forest: routing.Forest,
    numbers: Array,
    scaling: Scaling,
    x: Array,
    count: Array,
) -> Chunk:
    """Routes the first `count` points through every draw's tree, and sorts them into tiles."""
    levels, tile = static
    slot = routing.route(forest, scaling, levels, x)
    tiles = routing.into_tiles(forest, numbers, slot, count, tile)
    return Chunk(None, scaling.inputs(x), slot, tiles)


@Program
def blank(static: tuple[int, str], rows: Array) -> Array:
    """Zeros for each place. They are computed, or XLA would leave them to the calling thread."""
    width, dtype = static
    return jnp.repeat(rows[..., None] < 0, width, axis=-1).astype(dtype)


def _krige_batch(
    static: tuple[Covariance, OfLeaf, int],
    values: Array,
    span: Array,
    leaves: tuple[Any, ...],
    shared: tuple[Any, ...],
    scaled: Array,
    tiles: routing.Tiles,
) -> Array:
    """Fills in tiles of one batch. `span` has the number of its first leaf, and that past its last.

    A CPU takes them all, leaf by leaf. An accelerator takes so many `together`, after the number
    that `span` says are done.
    """
    covariance, function, together = static

    def of_leaf(number: Array) -> Callable[[Array], Array]:
        of_points = function(covariance, *kriging.pick(leaves, number - span[0]), *shared)
        return lambda tile: of_points(tiles.take(scaled, tile).astype(values.dtype)).T

    if is_wide():
        some = tiles.first[span[0]] + span[2] + jnp.arange(together, dtype=np.int32)
        is_in_batch = some < tiles.first[span[1]]
        results = jax.vmap(lambda tile: of_leaf(tiles.leaf[tile])(tile))(some * is_in_batch)
        return values.at[jnp.where(is_in_batch, some, len(values))].set(results, mode="drop")

    def fill_leaf(number: Array, values: Array) -> Array:
        start, stop = (kriging.pick(tiles.first, i) for i in (number, number + 1))
        return fill(values, of_leaf(number), start, stop)

    return jax.lax.fori_loop(span[0], span[1], fill_leaf, values)


krige_batch = Program(_krige_batch, donates=True)


@Program
def reduce(
    static: tuple[Any, bool], of_leaves: Moments, chunk: Chunk, values: Array, *arguments: Any
) -> Array:
    """Applies a criterion to the draws' moments at each point, and the chain rule to any slopes."""
    criterion, noise = static
    of_points = jax.tree.map(lambda a: routing.in_slot(a, chunk.slot), of_leaves)

    def pair(number: Any) -> list[Array]:
        return [chunk.tiles.by_draw(values, 2 * number + i) for i in (0, 1)]

    def at(mean: Array, variance: Array) -> Array:
        moments = of_points._replace(mean=mean, variance=of_points.variance * variance)
        return criterion(moments.observed() if noise else moments, *arguments)

    if not (n := values.shape[-1] // 2 - 1):
        return at(*pair(0))
    result, along = jax.linearize(at, *pair(0))
    slopes = jax.vmap(lambda number: along(*pair(number)))(np.arange(1, n + 1, dtype=np.int32))
    return jnp.concatenate([result[None], slopes])


@Program
def gather(mean: bool, tiles: routing.Tiles, values: Array) -> Float[Array, "k points"]:
    """The device's side of `gathered`."""
    if not mean:
        return tiles.by_draw(values, 0)
    columns = jnp.arange(values.shape[-1], dtype=np.int32)
    batch = len(columns) if is_wide() else None
    return jax.lax.map(lambda i: tiles.by_draw(values, i).mean(axis=0), columns, batch_size=batch)
