"""Trees as immutable values, apart from any data, and how they divide points on the host."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers, Scaling
from mads_tgp_jax.variables.levels import LevelCounts, indicators

_GOLDEN = (5**0.5 - 1) / 2
LARGEST_LEAF = 2000  # that is factored. Its gradient takes a second, and a fit takes hundreds.


@dataclass(frozen=True)
class Ordering:
    """A column of labels, with a position for each level. A cut sends a subset of them each way."""

    axis: int
    positions: tuple[float, ...]


Direction: TypeAlias = int | Ordering | tuple[float, ...]
"""An input's index. For an oblique split, the weights of the scaled inputs and of their squares."""


class Leaf(NamedTuple):
    """A region with a separate GP."""

    slot: int  # the row that holds its hyperparameters


class Patch(Leaf):
    """A part of a large leaf. It is predicted from `rows` of the data, some of them outside it."""

    rows: RowNumbers

    @classmethod
    def of(cls, slot: int, rows: RowNumbers) -> "Patch":
        patch = cls(slot)
        patch.rows = rows
        return patch


class Split(NamedTuple):
    """Points at or below `value` along `direction` go left. Along an input it is in user units."""

    direction: Direction
    value: float
    left: "Tree"
    right: "Tree"


Tree: TypeAlias = Leaf | Split


class Coordinates:
    """Points, laid out for measuring along directions."""

    def __init__(self, x: Points, scaling: Scaling) -> None:
        self.columns, self._scaling = np.ascontiguousarray(x.T), scaling

    @cached_property
    def features(self) -> Float[np.ndarray, "points 2n"]:
        scaled = self._scaling.inputs(self.columns.T)
        return np.ascontiguousarray(np.hstack([scaled, scaled**2]))

    def along(self, direction: Direction, rows: RowNumbers) -> Values:
        """The positions of some points along a direction."""
        if isinstance(direction, int):
            return self.columns[direction][rows]
        if isinstance(direction, Ordering):
            return np.take(direction.positions, self.columns[direction.axis][rows].astype(int))
        return self.features[rows] @ np.array(direction)

    def route(self, tree: Tree, rows: RowNumbers | None = None) -> Iterator[tuple[int, RowNumbers]]:
        """Each leaf's slot and the points in it, from left to right."""
        rows = np.arange(self.columns.shape[1]) if rows is None else rows
        if isinstance(tree, Leaf):
            yield tree.slot, rows
        else:
            left = self.along(tree.direction, rows) <= tree.value
            yield from self.route(tree.left, rows.compress(left))
            yield from self.route(tree.right, rows.compress(~left))

    def training(self, tree: Tree) -> Iterator[tuple[int, RowNumbers]]:
        """Each leaf's slot and the points that predict it, from left to right.

        The points come in a scattered order, which acts as pivoting. In the order of a grid or of
        sorted data, rounding in the inverse of their Cholesky factor would swamp a small variance.
        """
        for leaf, (slot, rows) in zip(leaves(tree), self.route(tree), strict=True):
            rows = leaf.rows if isinstance(leaf, Patch) else rows
            yield slot, rows[(rows * _GOLDEN % 1).argsort()]

    def slots(self, tree: Tree) -> Int[np.ndarray, " points"]:
        """The slot of each point's leaf."""
        slots = np.empty(self.columns.shape[1], dtype=int)
        for slot, rows in self.route(tree):
            slots[rows] = slot
        return slots


def features_of(ordinals: Any, scaled: Any, levels: LevelCounts) -> list[Any]:
    """The blocks of columns that every kind of split weighs. For NumPy or JAX arrays.

    They are the inputs, as values or as ranks; the scaled inputs; their squares; and an indicator
    of each label's levels.
    """
    return [ordinals, scaled, scaled**2, *indicators(scaled, levels)]


def weights_of(direction: Direction, n: int, levels: LevelCounts) -> Values:
    """Those of the features, by which a point's position along the direction is their sum."""
    weights = np.zeros(3 * n + sum(count for _, count in levels))
    if isinstance(direction, int):
        weights[direction] = 1.0
    elif isinstance(direction, Ordering):
        start = 3 * n + sum(count for axis, count in levels if axis < direction.axis)
        weights[start : start + len(direction.positions)] = direction.positions
    else:
        weights[n : 3 * n] = direction
    return weights


def axis_of(direction: Direction) -> int:
    """The input that a split cuts, or -1 if it is oblique."""
    if isinstance(direction, tuple):
        return -1
    return direction if isinstance(direction, int) else direction.axis


def splits(tree: Tree) -> Iterator[Split]:
    """Parents come before their children."""
    if isinstance(tree, Split):
        yield tree
        yield from splits(tree.left)
        yield from splits(tree.right)


def leaves(tree: Tree) -> list[Leaf]:
    return [tree] if isinstance(tree, Leaf) else leaves(tree.left) + leaves(tree.right)


def count_leaves(tree: Tree) -> int:
    return len(leaves(tree))


def rescaled(tree: Tree, old: Scaling, new: Scaling) -> Tree:
    """The same regions, for inputs that are scaled in another way."""
    if isinstance(tree, Leaf):
        return tree
    direction, value = tree.direction, tree.value
    if isinstance(direction, tuple):
        # An old scaled input is slope times the new one, plus shift.
        slope = old.factor / np.where(new.factor > 0, new.factor, np.inf)
        shift, (linear, square) = old.inputs(new.centre), np.reshape(direction, (2, -1))
        value -= float(linear @ shift + square @ shift**2)
        weights = np.append((linear + 2 * square * shift) * slope, square * slope**2)
        direction = tuple(weights.tolist())
    return Split(direction, value, rescaled(tree.left, old, new), rescaled(tree.right, old, new))
