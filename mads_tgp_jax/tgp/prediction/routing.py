"""Trees as arrays on the device: which leaf holds each point, and the points sorted by leaf."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import is_wide, power_of_two
from mads_tgp_jax.tgp.trees.tree import Split, Tree, features_of, splits, weights_of
from mads_tgp_jax.variables.levels import LevelCounts

_LANES = 32
_LEAST_SLOTS = 16  # All posteriors with up to so many leaves a tree share their programs.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def padded_slots(leaves: int) -> int:
    return max(_LEAST_SLOTS, power_of_two(leaves))


def with_slots(arrays: Any, count: int) -> Any:
    """Arrays by draw and slot, padded to `count` slots with copies of the last."""
    return jax.tree.map(lambda a: a[:, np.minimum(np.arange(count), a.shape[1] - 1)], arrays)


class Forest(NamedTuple):
    """A tree for each draw, as a list of cuts. Every point starts in the leftmost leaf.

    A cut moves the points of its `source` leaf with weights·features > value to its `target` leaf.
    """

    start: Any  # (draws,): a slot
    weights: Any  # (cuts, draws, features)
    value: Any  # (cuts, draws), like the next two
    source: Any  # -1 where a tree has no more cuts
    target: Any
    used: Any  # the cuts of the largest tree

    @classmethod
    def of(cls, trees: Sequence[Tree], n: int, levels: LevelCounts, cuts: int) -> "Forest":
        """Each tree is padded to so many `cuts`."""
        weights = np.zeros((cuts, len(trees), 3 * n + sum(count for _, count in levels)))
        value = np.zeros((cuts, len(trees)))
        source, target = np.full((2, cuts, len(trees)), -1, np.int32)
        for draw, tree in enumerate(trees):
            for cut, split in enumerate(splits(tree)):
                weights[cut, draw] = weights_of(split.direction, n, levels)
                value[cut, draw] = split.value
                source[cut, draw] = _leftmost(split)
                target[cut, draw] = _leftmost(split.right)
        start = np.array([_leftmost(tree) for tree in trees], np.int32)
        return cls(
            start, weights, value, source, target, (source >= 0).any(axis=1).sum(dtype=np.int32)
        )


def route(
    forest: Forest,
    scaling: Scaling,
    levels: LevelCounts,
    x: Float[Array, "points n"],
    fixed: bool = False,
) -> Int[Array, "draws points"]:
    """The slot of the leaf that holds each point. `x` is in the user's units.

    A CPU stops after the last cut in use, unless the number of steps must be `fixed`.
    """
    slot = jnp.broadcast_to(forest.start[:, None], (len(forest.start), len(x)))
    if not len(forest.value):
        return slot
    x = jax.lax.stop_gradient(x)
    features = jnp.hstack(features_of(x, scaling.inputs(x), levels)).T

    def cut(i: Array, slot: Array) -> Array:
        beyond = forest.weights[i] @ features > forest.value[i, :, None]
        moves = beyond & (slot == forest.source[i, :, None])
        return jnp.where(moves, forest.target[i, :, None], slot)

    if fixed or is_wide():
        return jax.lax.fori_loop(0, len(forest.value), cut, slot, unroll=_LEAST_SLOTS)
    return jax.lax.fori_loop(0, forest.used, cut, slot)


class Tiles(NamedTuple):
    """Points, sorted into tiles that each lie in one leaf.

    Where several draws have a point in the same leaf, it has one place, so it is kriged once.
    """

    first: Any  # (leaves + 1,): leaf i has the tiles from first[i] up to first[i + 1]
    leaf: Any  # (tiles,)
    rows: Any  # (tiles, tile): the point in each place; an empty place is past the last point
    place: Any  # (draws, points): in `rows`, flattened

    def take(self, points: Array, tile: Array) -> Array:
        rows = self.rows.at[tile].get(**IN_BOUNDS)
        return points.at[rows].get(mode="clip", wrap_negative_indices=False)

    def by_draw(self, values: Float[Array, "tiles tile k"], i: Any) -> Float[Array, "draws points"]:
        """The i-th of the values that were computed tile by tile, in the order of the points."""
        return values.ravel().at[self.place * values.shape[-1] + i].get(**IN_BOUNDS)


def in_slot(values: Float[Array, "draws slots"], slot: Array) -> Float[Array, "draws points"]:
    """The value of the leaf that holds each point."""
    starts = values.shape[1] * np.arange(len(values), dtype=np.int32)
    return values.ravel().at[starts[:, None] + slot].get(**IN_BOUNDS)


def into_tiles(
    forest: Forest, numbers: Int[Array, "draws slots"], slot: Array, count: Any, tile: int
) -> Tiles:
    """Of the first `count` points. `numbers` has the distinct leaf in each slot of each draw."""
    leaf = in_slot(numbers, slot)
    if not len(forest.value):
        return _in_order(leaf, numbers.shape[1], tile, count)
    is_point = jnp.arange(leaf.shape[1]) < count
    # The padding goes to one more leaf, which nothing krigs.
    return _sort(jnp.where(is_point, leaf, numbers.size), numbers.shape[1], tile)


def _sort(leaf: Int[Array, "draws points"], slots: int, tile: int) -> Tiles:
    """A counting sort. The points are dealt to lanes, which count side by side.

    On a CPU a few lanes are several times as fast as XLA's own sort. An accelerator gives each
    point a lane, and so counts in one step.
    """
    draws, points = leaf.shape
    width = points if is_wide() else _LANES
    counters = leaf.reshape(draws, -1, width).swapaxes(0, 1) * width + jnp.arange(
        width, dtype=np.int32
    )

    def count(counts: Array, counter: Array) -> tuple[Array, Array]:
        # Draws that agree on a point's leaf all write the same number, so it counts once.
        before = counts.at[counter].get(**IN_BOUNDS)
        return counts.at[counter].set(before + 1, **IN_BOUNDS), before

    zeros = jnp.zeros((draws * slots + 1) * width, np.int32)
    counts, rank = jax.lax.scan(count, zeros, counters)
    counts = counts.reshape(-1, width)
    if is_wide():
        up_to = counts.cumsum(axis=1)
    else:  # as a product, which compiles faster
        ones = np.triu(np.ones((width, width), np.float32))
        up_to = (counts.astype(np.float32) @ ones).astype(np.int32)
    tiles = jax.lax.div(up_to[:, -1] + tile - 1, np.int32(tile))
    first = jnp.cumsum(tiles) - tiles
    starts = (first[:, None] * tile + up_to - counts).ravel()
    place = (starts.at[counters].get(**IN_BOUNDS) + rank).swapaxes(0, 1).reshape(leaf.shape)
    most = _most_tiles(draws, points, slots, tile)
    rows = jnp.full(most * tile, points, np.int32)
    rows = rows.at[place].set(jnp.arange(points, dtype=np.int32), **IN_BOUNDS)
    # A tile's leaf is the last that starts at or before it.
    leaf_of_tile = jnp.zeros(most, np.int32).at[first].add(1, mode="drop").cumsum() - 1
    return Tiles(first, leaf_of_tile, rows.reshape(-1, tile), place)


def _in_order(leaf: Int[Array, "draws points"], slots: int, tile: int, count: Array) -> Tiles:
    """Where each draw has a single leaf, there is nothing to sort."""
    draws, points = leaf.shape
    each = jax.lax.div(count + tile - 1, np.int32(tile))
    tiles = jnp.arange(_most_tiles(draws, points, slots, tile), dtype=np.int32)
    rows = jax.lax.rem(tiles, each)[:, None] * tile + jnp.arange(tile, dtype=np.int32)
    return Tiles(
        first=each * jnp.arange(draws * slots + 1, dtype=np.int32),
        leaf=jax.lax.div(tiles, each),
        rows=jnp.where(rows < count, rows, points),
        place=leaf[:, :1] * each * tile + jnp.arange(points, dtype=np.int32),
    )


def _most_tiles(draws: int, points: int, slots: int, tile: int) -> int:
    """Each leaf, and the padding, may end with a tile that is not full."""
    return draws * (points // tile + min(slots, points)) + 1


def _leftmost(tree: Tree) -> int:
    return _leftmost(tree.left) if isinstance(tree, Split) else tree.slot
