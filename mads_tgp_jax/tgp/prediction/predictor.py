"""A chunk's way through the device: routing, kriging tile by tile, and a criterion over the draws.

Only the points go up, and only the criterion's values come down. Points are in the user's units,
and results in scaled ones. Call these inside `float64`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.levels import LevelCounts
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import Program, find_device, optimized
from mads_tgp_jax.tgp.prediction import kriging, routing
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Factors, Setup
from mads_tgp_jax.tgp.prediction.loops import (
    LongTileProgram,
    MiddleTileProgram,
    QueuedProgram,
    TileProgram,
    fill,
)
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY, TILES, chunks, cut, padded

MAX_JOINT_POINTS = 4096
_CHUNK_VALUES = 2**22  # over all of its points and draws


class Chunk(NamedTuple):
    """Points on the device, routed and sorted."""

    x: Any  # (points, n), padded
    scaled: Any
    slot: Any  # (draws, points)
    tiles: routing.Tiles


Kriged: TypeAlias = tuple[slice, Chunk, Float[Array, "tiles tile k"]]  # first, the chunk's rows


class LeafNumbers(NamedTuple):
    """What turns a leaf's kriging into a draw's `Moments`, each by draw and slot."""

    sigma2: Any
    noise: Any
    known_noise: Any
    freedom: Any
    chi_square: Any

    @classmethod
    def of(cls, factors: Factors) -> "LeafNumbers":
        data, hyper = factors.draws.data, factors.hyper
        sigma2 = factors.sigma2(factors.batches)
        numbers = cls(*np.ones((len(cls._fields), *sigma2.shape), factors.dtype))
        for leaf in factors.leaves:
            uses = tuple(zip(*leaf.uses, strict=True))
            numbers.known_noise[uses] = data.usual_noise(leaf.rows)
            numbers.freedom[uses] = data.count(leaf.rows)
        slots = np.s_[:, : hyper.nugget.shape[1]]
        numbers.sigma2[:] = sigma2
        numbers.noise[slots] = sigma2[slots] * hyper.nugget
        numbers.freedom[slots] += hyper.variance_shape
        numbers.chi_square[slots] = factors.draws.chi_squares
        return numbers

    def moments(self, slot: Array, mean: Array, variance: Array) -> Moments:
        sigma2, *rest = (routing.in_slot(values, slot) for values in self)
        return Moments(mean, sigma2 * variance, *rest)


def apply(
    factors: Factors,
    points: Points,
    criterion: Callable[..., Any],
    *arguments: Any,
    columns: Sequence[Values] = (),
    noise: bool = False,
) -> np.ndarray:
    """`criterion(moments, *columns, *arguments)`, where `columns` have a value for each point.

    With `noise`, the moments are an observation's.
    """
    queued = []
    for rows, chunk, values in _kriged(factors, points):
        given = *(padded(column[rows]) for column in columns), *arguments
        result = reduce.queue((criterion, noise), numbers_of(factors), chunk, values, *given)
        queued.append((rows, result))
    return joined(queued)


def _kriged(factors: Factors, points: Points) -> Iterable[Kriged]:
    """A mean, then EI, then quantiles at the same few points share their kriging."""
    kriged = over_tiles(factors, points, kriging.moments_at, 2)
    if len(points) > MANY:
        return kriged
    key = find_device(None), points.astype(float).tobytes()
    latest = factors.latest
    if latest is None or latest[0] != key:
        latest = factors.latest = key, list(kriged)
    return latest[1]


def over_tiles(factors: Factors, points: Points, function: Any, width: int) -> Iterator[Kriged]:
    """Chunk by chunk, the `width` values of `function(covariance, leaf, points)` in each tile.

    The next chunk takes over the memory of these values, as fresh memory is slow to touch.
    """
    covariance = factors.draws.covariance
    values = None
    for rows in cut(len(points), chunk_size(factors, len(points), width)):
        chunk = sorted_chunk(factors, padded(points[rows]), rows.stop - rows.start)
        krige = _KRIGE_SMALL.get(len(chunk.x), _KRIGE_LARGE)
        tile = chunk.tiles.rows.shape[1]
        if values is None or values.shape[:2] != chunk.tiles.rows.shape:
            values = blank.queue((width, factors.dtype), chunk.tiles.rows)
        for batch in factors.batches:
            # The last step is not full, so a step takes only a share of a batch's tiles.
            most = max(1, batch.places * len(chunk.x) // (8 * tile))
            static = factors.setup(batch.size * max(batch.size, tile), most), function
            leaves = factors.of(batch), (batch.first, batch.first + len(batch.leaves))
            values = krige.run(covariance, static, values, *leaves, chunk.scaled, chunk.tiles)
        yield rows, chunk, values


def joined(queued: list[tuple[slice, Array]]) -> np.ndarray:
    """Waits once for the results of all chunks, and joins their columns without the padding."""
    queued[-1][1].block_until_ready()
    parts = [jax.device_get(values)[..., : rows.stop - rows.start] for rows, values in queued]
    return np.concatenate(parts, axis=-1, dtype=float)


def chunk_size(factors: Factors, count: int, width: int = 2) -> int:
    """For `count` points of `width` values: the largest that fits, and that they half fill."""
    values = _CHUNK_VALUES
    if factors.side_by_side or not factors.all_fit:
        values *= 4
    if not factors.all_fit:  # Each chunk factors again, which costs more than any padding.
        count = max(TILES)
    largest = min(2 * count, values // (len(factors.draws.trees) * max(width, 2)))
    return max(size for size in TILES if size <= max(largest, MANY))


def sorted_chunk(factors: Factors, x: Any, count: int) -> Chunk:
    """The first `count` of `x` are points, and the rest is padding."""
    tile = max(TILES[FEW], min(TILES[len(x)], 2 * len(x) // factors.slots))
    static = factors.draws.covariance.levels, tile
    with optimized(len(x) > MANY):
        return sort.queue(static, *trees_of(factors), x, np.int32(count))


def slots_of(factors: Factors, points: Points) -> np.ndarray:
    """The slot of each point's leaf in each draw, on the host."""
    forest, _, scaling = trees_of(factors)
    levels = factors.draws.covariance.levels
    parts = [route(levels, forest, scaling, x) for _, x in chunks(points, MANY)]
    return np.hstack(parts)[:, : len(points)]


def numbers_of(factors: Factors) -> LeafNumbers:
    return factors.kept("numbers", lambda: LeafNumbers.of(factors))


def trees_of(factors: Factors) -> tuple[routing.Forest, Array, Scaling]:
    return factors.kept("trees", lambda: (*factors.trees(), factors.draws.data.scaling))


@Program
def route(levels: LevelCounts, forest: routing.Forest, scaling: Scaling, x: Array) -> Array:
    return routing.route(forest, scaling, levels, x)


@QueuedProgram
def sort(
    static: tuple[LevelCounts, int],
    forest: routing.Forest,
    numbers: Array,
    scaling: Scaling,
    x: Array,
    count: Array,
) -> Chunk:
    levels, tile = static
    slot = routing.route(forest, scaling, levels, x)
    tiles = routing.into_tiles(forest, numbers, slot, count, tile)
    return Chunk(x, scaling.inputs(x), slot, tiles)


@QueuedProgram
def blank(static: tuple[int, str], rows: Array) -> Array:
    """Zeros for each place. They are computed, or XLA would leave them to the calling thread."""
    width, dtype = static
    return jnp.repeat(rows[..., None] < 0, width, axis=-1).astype(dtype)


def _krige(
    static: tuple[Setup, Any],
    values: Array,
    leaves: Any,
    span: tuple[int, int],
    scaled: Array,
    tiles: routing.Tiles,
) -> Array:
    """Fills in the values of the tiles of one batch, whose leaves have the numbers in `span`."""
    setup, function = static

    def of_tile(tile: Array) -> Array:
        leaf = kriging.pick(leaves, kriging.pick(tiles.leaf, tile) - span[0])
        return function(setup.covariance, leaf, tiles.take(scaled, tile).astype(setup.dtype)).T

    start, stop = (kriging.pick(tiles.first, number) for number in span)
    return fill(values, of_tile, start, stop, setup.width)


# The larger the chunks, the more it pays to compile for speed.
_KRIGE_SMALL = {FEW: TileProgram(_krige), MANY: MiddleTileProgram(_krige)}
_KRIGE_LARGE = LongTileProgram(_krige)


@QueuedProgram
def reduce(
    static: tuple[Any, bool], numbers: LeafNumbers, chunk: Chunk, values: Array, *arguments: Any
) -> Array:
    criterion, noise = static
    moments = numbers.moments(chunk.slot, *(chunk.tiles.by_draw(values, i) for i in (0, 1)))
    return criterion(moments.observed() if noise else moments, *arguments)


@QueuedProgram
def by_draw(static: None, tiles: routing.Tiles, values: Array) -> Float[Array, "draws points"]:
    return tiles.by_draw(values, 0)


@QueuedProgram
def mean_of_draws(static: None, tiles: routing.Tiles, values: Array) -> Float[Array, "k points"]:
    columns = jnp.arange(values.shape[-1], dtype=np.int32)
    return jax.lax.map(lambda i: tiles.by_draw(values, i).mean(axis=0), columns)
