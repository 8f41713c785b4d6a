"""The trees that a data set allows, and their prior.

A node that can be split is split with a probability set by its depth. Its input is uniform among
those that can be cut, and its value is uniform among the cuts that leave enough points on both
sides. The cuts of an input are the gaps between its distinct values in the whole data set. The
sampler names a gap by its midpoint, since the likelihood is the same all across it.
"""

import math
import random
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mads_tgp_jax.tgp.trees.tree import Leaf, Path, Split, Tree, leaves

_REMEMBERED = 4096


class Cell:
    """The data that reach one node."""

    def __init__(self, space: "TreeSpace", rows: Int[np.ndarray, " rows"]) -> None:
        self._x, self._cuts, self._least = space.x, space.cuts, space.min_leaf
        self.rows = rows

    @cached_property
    def allowed(self) -> dict[int, Float[np.ndarray, " cuts"]]:
        """For each input that can be cut here, the values that it can be cut at."""
        if len(self.rows) < 2 * self._least:
            return {}
        ordered = np.sort(self._x[self.rows], axis=0)
        ends = ordered[[self._least - 1, -self._least]].T
        ranges = (c[slice(*c.searchsorted(end))] for c, end in zip(self._cuts, ends, strict=True))
        return {axis: values for axis, values in enumerate(ranges) if len(values)}

    def draw_rule(self, rng: random.Random) -> tuple[int, float]:
        axis = rng.choice(list(self.allowed))
        return axis, float(self.allowed[axis][rng.randrange(len(self.allowed[axis]))])

    def log_rule_probability(self, axis: int, value: float) -> float:
        values = self.allowed.get(axis)
        if values is None or not values[0] <= value <= values[-1]:
            return -math.inf
        return -math.log(len(self.allowed) * len(values))


class Node(NamedTuple):
    path: Path
    tree: Tree
    cell: Cell


class Layout(NamedTuple):
    """A tree laid over the data."""

    tree: Tree
    nodes: tuple[Node, ...]
    log_prior: float  # -inf for a tree that the data do not allow
    slot: Int[np.ndarray, " p"]  # of each point


class TreeSpace:
    def __init__(
        self,
        x: Float[np.ndarray, "p n"],
        min_leaf: int,
        slots: int,
        split_probability: Callable[[int], float],
    ) -> None:
        self.x, self.min_leaf, self.slots = x, min_leaf, slots
        self._values = [np.unique(column) for column in x.T]
        self.cuts = [midpoints(values) for values in self._values]
        self._split_probability = split_probability
        self._root = Cell(self, np.arange(len(x)))
        self._children: dict[tuple[Cell, int, float], tuple[Cell, Cell]] = {}
        self._layouts: dict[Tree, Layout] = {}

    def layout(self, tree: Tree) -> Layout:
        if tree not in self._layouts:
            if len(self._layouts) > _REMEMBERED:
                self._layouts.clear()
                self._children.clear()
            nodes = tuple(self._walk((), tree, self._root))
            slot = np.empty(len(self.x), dtype=np.int32)
            for node in nodes:
                if isinstance(node.tree, Leaf):
                    slot[node.cell.rows] = node.tree.slot
            self._layouts[tree] = Layout(tree, nodes, sum(map(self._log_prior, nodes)), slot)
        return self._layouts[tree]

    def adopt(self, tree: Tree, cell: Cell | None = None) -> Tree:
        """A tree from other data: each split moves to the nearest cut, or is pruned."""
        cell = cell or self._root
        if isinstance(tree, Leaf):
            return tree
        if tree.axis in cell.allowed:
            cuts = self.cuts[tree.axis]
            value = float(cuts[np.abs(cuts - tree.value).argmin()])
            if cell.log_rule_probability(tree.axis, value) > -math.inf:
                left, right = self._divide(cell, tree.axis, value)
                children = self.adopt(tree.left, left), self.adopt(tree.right, right)
                return Split(tree.axis, value, *children)
        goes_left = np.mean(self.x[cell.rows, tree.axis] <= tree.value) if len(cell.rows) else 1
        return next(leaves(tree.left if goes_left >= 0.5 else tree.right))

    def within_gaps(self, tree: Tree, rng: np.random.Generator) -> Tree:
        """Each split at a uniform draw from its gap: the data cannot say where in it a step is."""
        if isinstance(tree, Leaf):
            return tree
        at = self.cuts[tree.axis].searchsorted(tree.value)
        low, high = self._values[tree.axis][at : at + 2]
        value = low + (high - low) * rng.random()
        children = self.within_gaps(tree.left, rng), self.within_gaps(tree.right, rng)
        return Split(tree.axis, float(value if value < high else low), *children)

    def _divide(self, cell: Cell, axis: int, value: float) -> tuple[Cell, Cell]:
        key = cell, axis, value
        if key not in self._children:
            left = self.x[cell.rows, axis] <= value
            self._children[key] = Cell(self, cell.rows[left]), Cell(self, cell.rows[~left])
        return self._children[key]

    def _walk(self, path: Path, tree: Tree, cell: Cell) -> Iterator[Node]:
        yield Node(path, tree, cell)
        if isinstance(tree, Split):
            left, right = self._divide(cell, tree.axis, tree.value)
            yield from self._walk((*path, False), tree.left, left)
            yield from self._walk((*path, True), tree.right, right)

    def _log_prior(self, node: Node) -> float:
        splits = self._split_probability(len(node.path)) if node.cell.allowed else 0.0
        if isinstance(node.tree, Leaf):
            return math.log1p(-splits)
        if splits == 0:
            return -math.inf
        return math.log(splits) + node.cell.log_rule_probability(node.tree.axis, node.tree.value)


def midpoints(values: np.ndarray) -> np.ndarray:
    middle = values[:-1] / 2 + values[1:] / 2
    return np.where(middle < values[1:], middle, values[:-1])  # Adjacent floats have no middle.
