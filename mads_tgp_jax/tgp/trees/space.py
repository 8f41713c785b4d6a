"""The trees that one data set allows, as linked nodes, which suits a search that rebuilds subtrees.

The sampler keeps its trees as arrays instead; `prior.py` has their exact prior.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.trees.arrays import SortedCell
from mads_tgp_jax.tgp.trees.cells import CellPrior, boxes, described
from mads_tgp_jax.tgp.trees.directions import log_pattern
from mads_tgp_jax.tgp.trees.tree import Coordinates, Direction, Leaf, Split, Tree, axis_of

_REMEMBERED_ROWS = 2**20  # over all the cells and lines that a space keeps
_DRAWS_FOR_CUTS = 16  # of the tree prior's sites, over which the weight of a cut is averaged


@dataclass(frozen=True)
class TreePrior:
    """The options of `TreedGP` that shape its trees."""

    split_probability: Callable[[int], float]
    oblique: float  # the probability that a split is slanted or curved
    min_leaf: int
    max_leaf: float
    max_leaves: int
    input_weights: tuple[float, ...] | str | None = None
    by_cell: CellPrior | None = None  # Its probability of a split multiplies the other.


class Cell:
    """The points that reach one node. A space has one cell for each set of them."""

    def __init__(self, space: "TreeSpace", rows: RowNumbers) -> None:
        self.rows, self._space, self._lines = rows, space, dict[Direction, SortedCell]()
        self._rules: dict[int, tuple[float, Values]] = {}
        self._log_cuts: dict[tuple[int, int], Values] = {}

    @cached_property
    def axes(self) -> list[int]:
        """The inputs that can be cut here."""
        space = self._space
        if len(self.rows) < 2 * space.prior.min_leaf:
            return []
        return [i for i in space.inputs if i in space.untied or self._has_range(i)]

    def line(self, direction: Direction) -> SortedCell:
        """Its points, sorted along a direction."""
        if direction not in self._lines:
            space, least = self._space, self._space.prior.min_leaf
            positions = space.positions(direction, self.rows)
            order = positions.argsort()
            positions = positions[order]
            ends = positions[[least - 1, -least]] if len(order) >= 2 * least else np.zeros(2)
            if len(self._lines) > len(space.inputs) + 8:  # Oblique directions seldom come again.
                self._lines.clear()
            self._lines[direction] = SortedCell(self.rows[order], positions, len(order), *ends)
            space.remembered += len(order)
        return self._lines[direction]

    def rule(self, depth: int) -> tuple[float, Values]:
        """The probability of a split, and the weights of the inputs, in the mean over the sites."""
        space = self._space
        if not (by_cell := space.prior.by_cell):
            return 1.0, space.weights
        if depth not in self._rules:
            split, weights = by_cell.rule(by_cell.usual, self._described(depth, len(by_cell.usual)))
            weights = weights * space.weights * np.isin(np.arange(by_cell.n), self.axes)
            totals = weights.sum(axis=1, keepdims=True)
            shares = np.divide(weights, totals, out=0 * weights, where=totals > 0)
            split = min(np.mean(split * shares.any(axis=1)), split.max())  # against rounding up
            self._rules[depth] = float(split), shares.mean(axis=0)
        return self._rules[depth]

    def log_cuts(self, depth: int, direction: Direction) -> Values:
        """For each cut, the log of its weight in the tree prior over the mean weight."""
        by_cell, data = self._space.prior.by_cell, self._space.data
        if not by_cell or not by_cell.weighs_cuts or not isinstance(direction, int):
            return np.zeros(len(self.rows) + 1)
        if (depth, direction) not in self._log_cuts:
            line, weights = self.line(direction), np.zeros(len(self.rows) + 1)
            (cut,), x = line.gaps().nonzero(), data.scaled_x[line.rows, direction]
            cuts = np.column_stack([0 * cut + direction, cut, x[cut - 1], x[cut]])
            for sites in by_cell.usual[: _DRAWS_FOR_CUTS if by_cell.cuts_read_sites else 1]:
                rows = np.tile(sites, (len(cut), 1)), self._described(depth, len(cut)), cuts
                found = by_cell.cut_weights(*rows)
                weights[cut] += found / max(found.sum(), 1e-300)
            with np.errstate(divide="ignore"):
                self._log_cuts[depth, direction] = np.log(len(cut) * weights / (weights.sum() or 1))
        return self._log_cuts[depth, direction]

    def _described(self, depth: int, copies: int) -> np.ndarray:
        data = self._space.data
        is_label = np.isin(np.arange(data.x.shape[1]), list(data.levels))
        box = boxes(data.scaled_x[None, self.rows], True, is_label)
        return described(depth, len(self.rows), box).repeat(copies, axis=0)

    def _has_range(self, axis: int) -> bool:
        """Whether a cut along an input with ties can leave enough points on both sides."""
        if axis in self._space.data.levels:
            counts = np.bincount(self._space.data.points[self.rows, axis].astype(int))
            return len(self.rows) - counts.max() >= self._space.prior.min_leaf
        line = self.line(axis)
        return line.low < line.high


class Node(NamedTuple):
    """A subtree laid over the data. A leaf has its unconstrained hyperparameters `z`."""

    cell: Cell
    depth: int
    log_prior: float  # roughly, of the subtree's partition; -inf for one that is not allowed
    n_leaves: int
    z: np.ndarray = np.empty(0)
    direction: Direction = -1
    threshold: float = math.nan
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """All of its nodes, each before its children."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list["Node"]:
        return self.children[0].leaves() + self.children[1].leaves() if self.children else [self]

    def with_z(self, rows: Iterator[np.ndarray]) -> "Node":
        """The same tree, with the next of `rows` in each leaf from left to right."""
        if not self.children:
            return Node(*self[:4], next(rows))
        return Node(*self[:-1], tuple([child.with_z(rows) for child in self.children]))

    @property
    def is_oblique(self) -> bool:
        return isinstance(self.direction, tuple)

    @property
    def line(self) -> SortedCell:
        return self.cell.line(self.direction)


class TreeSpace:
    """Builds the nodes of trees on one data set, each with its prior."""

    def __init__(self, data: Dataset, prior: TreePrior) -> None:
        self.data, self.prior, x = data, prior, data.points
        self.coordinates = Coordinates(x, data.scaling)
        distinct = [np.unique(column, return_inverse=True) for column in x.T]
        self._values = [values for values, _ in distinct]
        self.ranks = np.array([ranks for _, ranks in distinct], dtype=float)
        given, n = prior.input_weights, x.shape[1]
        self.weights = np.array(given) if isinstance(given, tuple) else np.ones(n)
        self.is_input = data.varies & (self.weights > 0)  # whether a split may use it
        self.inputs = np.flatnonzero(self.is_input).tolist()
        self.numeric = [i for i in self.inputs if i not in data.levels]
        self.untied = {i for i in self.numeric if len(self._values[i]) == len(x)}
        self.oblique_share = prior.oblique * (len(self.numeric) > 1)
        self._cells: dict[bytes, Cell] = {}
        self.remembered = 0

    def cell(self, rows: RowNumbers) -> Cell:
        """The one cell of these points, so that its sorted orders are found again."""
        rows = np.sort(rows)
        if (key := rows.tobytes()) not in self._cells:
            if self.remembered > _REMEMBERED_ROWS:
                self._cells, self.remembered = {}, 0
            self._cells[key] = Cell(self, rows)
            self.remembered += len(rows) + 64
        return self._cells[key]

    def positions(self, direction: Direction, rows: RowNumbers) -> Values:
        """Of points along a direction. Along an input, they are ranks."""
        if isinstance(direction, int):
            return self.ranks[direction][rows]
        return self.coordinates.along(direction, rows)

    def divide(self, cell: Cell, direction: Direction, threshold: float) -> tuple[Cell, Cell]:
        """The two sides of a split."""
        line = cell.line(direction)
        cut = line.cut_at(threshold)
        return self.cell(line.rows[:cut]), self.cell(line.rows[cut:])

    def split_probability(self, cell: Cell, depth: int) -> float:
        """It is 1 for a cell with more points than a leaf may hold."""
        if len(cell.rows) > self.prior.max_leaf:
            return 1.0
        return self.prior.split_probability(depth) * cell.rule(depth)[0] if cell.axes else 0.0

    def log_rule_mass(self, cell: Cell, depth: int, direction: Direction) -> float:
        """Roughly the prior probability of all the rules that part a cell's points in one way."""
        if not cell.axes:
            return -math.inf
        size = len(cell.rows)
        mass = self.split_probability(cell, depth) / size
        if not isinstance(direction, tuple):
            axis, weights = axis_of(direction), cell.rule(depth)[1]
            share = weights[axis] / (weights[cell.axes].sum() or 1) if axis in cell.axes else 0
            return log(mass * (1 - self.oblique_share) * share)
        n = len(self.weights)
        count, squares = n - direction[:n].count(0.0), n - direction[n:].count(0.0)
        if not 2 <= count <= len(self.numeric):
            return -math.inf
        pattern = float(log_pattern(count, squares > 0, len(self.numeric)))
        return log(mass * self.oblique_share) + pattern - (count + squares - 1) * math.log(size / 2)

    def leaf(self, cell: Cell, depth: int, z: np.ndarray) -> Node:
        return Node(cell, depth, log(1 - self.split_probability(cell, depth)), 1, z)

    def split(
        self, cell: Cell, depth: int, direction: Direction, threshold: float, *children: Node
    ) -> Node:
        """The children may come from elsewhere: they are laid over their new points."""
        line, (left, right) = cell.line(direction), children
        log_prior = -math.inf
        if line.low <= threshold < line.high and cell.axes:
            cells = self.divide(cell, direction, threshold)
            left, right = self.lay(left, cells[0], depth + 1), self.lay(right, cells[1], depth + 1)
            log_prior = self.log_rule_mass(cell, depth, direction)
            log_prior += cell.log_cuts(depth, direction)[len(cells[0].rows)].item()
            log_prior += left.log_prior + right.log_prior
        n_leaves = left.n_leaves + right.n_leaves
        return Node(
            cell, depth, log_prior, n_leaves, np.empty(0), direction, threshold, (left, right)
        )

    def lay(self, node: Node, cell: Cell, depth: int) -> Node:
        """The same subtree over other points, or at another depth."""
        if node.cell is cell and node.depth == depth:
            return node
        if not node.children:
            return self.leaf(cell, depth, node.z)
        return self.split(cell, depth, node.direction, node.threshold, *node.children)

    def relaid(self, node: Node) -> Node:
        """A subtree of another space on these data, with this one's prior."""
        if not node.children:
            return self.leaf(node.cell, node.depth, node.z)
        children = map(self.relaid, node.children)
        return self.split(node.cell, node.depth, node.direction, node.threshold, *children)

    def without_cap(self) -> "TreeSpace":
        """The same space, with leaves of any size."""
        space = copy.copy(self)
        space.prior = replace(self.prior, max_leaf=math.inf)
        return space

    def export(self, node: Node) -> Tree:
        """In the user's units, with the leaves in slots 0, 1, ... from left to right."""
        slots = itertools.count()

        def convert(node: Node) -> Tree:
            if not node.children:
                return Leaf(next(slots))
            value = self.value_of(node.direction, node.threshold)
            return Split(node.direction, value, *map(convert, node.children))

        return convert(node)

    def value_of(self, direction: Direction, threshold: float) -> float:
        """A threshold in the user's units, where along an input it was in ranks."""
        if not isinstance(direction, int):
            return threshold
        rank = int(threshold)
        low, high = self._values[direction][rank : rank + 2].tolist()
        return value if (value := low + (threshold - rank) * (high - low)) < high else low

    def adopt(self, tree: Tree, z: np.ndarray, cell: Cell, depth: int = 0) -> Node:
        """A tree from other data. A split that leaves too few points on one side is dropped."""
        if isinstance(tree, Leaf):
            return self.leaf(cell, depth, z[tree.slot])
        direction, threshold = tree.direction, tree.value
        if isinstance(direction, int) and len(values := self._values[direction]):
            threshold = float(np.interp(threshold, values, np.arange(len(values)), left=-1))
        line = cell.line(direction)
        allowed = self.log_rule_mass(cell, depth, direction) > -math.inf
        allowed = allowed and line.low <= threshold < line.high
        if allowed and cell.log_cuts(depth, direction)[line.cut_at(threshold)] > -math.inf:
            left, right = self.divide(cell, direction, threshold)
            children = (
                self.adopt(tree.left, z, left, depth + 1),
                self.adopt(tree.right, z, right, depth + 1),
            )
            if children[0].n_leaves + children[1].n_leaves <= self.prior.max_leaves:
                return self.split(cell, depth, direction, threshold, *children)
        larger = tree.left if 2 * line.cut_at(threshold) >= len(cell.rows) else tree.right
        return self.adopt(larger, z, cell, depth)


def log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf
