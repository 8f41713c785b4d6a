"""Many trees as arrays with a row a tree, so that one NumPy operation moves them all.

A column is a place for a node, and the root is in place 0. Each tree keeps the rows of its data in
an order in which every node's points lie together, so a node's cell is a slice of that order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from mads_tgp_jax._common.arrays import Values

Indices: TypeAlias = Int[np.ndarray, " k"]
Nodes: TypeAlias = tuple[Indices, ...]  # of the trees, and of the places; it indexes an array
Rows: TypeAlias = Int[np.ndarray, "k points"]  # of the data; those of a shorter set end in -1

STATISTICS = "diverging", "acceptance_rate", "tree_acceptance_rate"
_OF_TREES = 8  # The first fields have no column for each node.
_FREE = {"depth": -1, "children": -1}  # what marks a place that holds no node


class Leaves(NamedTuple):
    """Sets of points, each with the unconstrained sites of a leaf."""

    tree: Indices  # the one that it belongs to
    rows: Rows
    z: Float[np.ndarray, "k sites"]


class Trees(NamedTuple):
    """The states of many chains. The moves edit the arrays in place."""

    order: Any  # (trees, points): rows of the data
    shared: Any  # (trees, shared): the sites that all of a tree's leaves share
    log_weights: Any  # (trees, n): of each input as a split's; -inf for one that is never split
    sites: Any  # (trees, sites): those of the tree prior, unconstrained
    scales: Any  # (trees, points): of the noise, by the rows of the data. Empty for a normal one.
    statistics: Any  # (trees, 3): the `STATISTICS` of each chain's latest moves
    log_prior: Any  # (trees,)
    log_given_tree: Any  # (trees,): the log density of the data and the sites, as last computed
    # These (trees, nodes, ...) define the tree.
    children: Any  # left and right; -1 for a leaf
    axis: Any  # the input of a split; -1 if it is oblique
    weights: Any  # of the features. Points with weights·features <= threshold go left.
    threshold: Any
    z: Any  # a leaf's unconstrained sites
    # And these follow from them. `TreeArrays.lay` fills them in.
    parent: Any
    depth: Any
    start: Any  # where its points begin in `order`
    size: Any
    fingerprint: Any  # a hash of its set of points
    cuttable: Any  # for each input, whether a cut along it can leave enough points on both sides
    span: Any  # 1 / the prior density of `threshold`: by default, the length of the range that does
    box: Any  # the corners around its points. It is empty unless the tree prior sees the cell.
    gap: Any  # the positions of the last point that goes left, and of the first that goes right

    @property
    def is_split(self) -> Bool[np.ndarray, "trees nodes"]:
        return self.children[..., 0] >= 0

    @property
    def is_leaf(self) -> Bool[np.ndarray, "trees nodes"]:
        return (self.depth >= 0) & (self.children[..., 0] < 0)

    @property
    def n_leaves(self) -> Indices:
        return self.is_split.sum(axis=1) + 1

    def take(self, trees: Any) -> "Trees":
        """A copy of those with these indices."""
        return Trees(*[array.take(trees, axis=0) for array in self])

    def put(self, trees: Indices, new: "Trees", which: Indices) -> None:
        """Overwrites `trees` with `which` of the `new` ones."""
        for array, values in zip(self, new, strict=True):
            array[trees] = values.take(which, axis=0)

    def with_places(self, count: int) -> "Trees":
        """With at least so many places for nodes."""
        if (more := count - self.depth.shape[1]) <= 0:
            return self
        grown = {
            name: np.concatenate(
                [a, np.full((len(a), more, *a.shape[2:]), _FREE.get(name, 0), a.dtype)], axis=1
            )
            for name, a in zip(self._fields[_OF_TREES:], self[_OF_TREES:], strict=True)
        }
        return self._replace(**grown)

    def rows(self, nodes: Nodes) -> Rows:
        """The points in each node."""
        size = self.size[nodes][:, None]
        steps = np.arange(size.max(initial=1))
        first = nodes[0] * self.order.shape[1] + self.start[nodes]
        return np.where(steps < size, self.order.take(first[:, None] + steps, mode="clip"), -1)

    def leaf_nodes(self) -> Nodes:
        """Tree by tree, from left to right."""
        tree, place = self.is_leaf.nonzero()
        order = np.lexsort((self.start[tree, place], tree))
        return tree[order], place[order]

    def leaves(self, nodes: Nodes | None = None) -> Leaves:
        """Those at `nodes`, or else all."""
        nodes = self.leaf_nodes() if nodes is None else nodes
        return Leaves(nodes[0], self.rows(nodes), self.z[nodes])

    def below(self, nodes: Nodes) -> Nodes:
        """The children of splits: all the left ones, and then all the right ones."""
        return np.concatenate([nodes[0], nodes[0]]), self.children[nodes].T.ravel()

    def add_children(self, nodes: Nodes) -> None:
        """To one leaf of each of some trees, which need two free places."""
        free = (self.depth[nodes[0]] >= 0).argsort(axis=1, kind="stable")[:, :2]
        self.children[nodes] = free
        self.depth[nodes[0][:, None], free] = self.depth[nodes][:, None] + 1

    def drop_children(self, nodes: Nodes) -> None:
        """Of splits whose children are leaves."""
        self.depth[self.below(nodes)] = -1
        self.children[nodes] = -1


def joined(parts: Sequence[Trees]) -> Trees:
    places = max(part.depth.shape[1] for part in parts)
    return Trees(*map(np.concatenate, zip(*(p.with_places(places) for p in parts), strict=True)))


def chosen(nodes: Nodes, which: Any) -> Nodes:
    return nodes[0][which], nodes[1][which]


def padded_rows(sets: Sequence[Int[np.ndarray, " points"]]) -> Rows:
    """A row for each set of points, filled up with -1."""
    rows = np.full((len(sets), max([1, *map(len, sets)])), -1)
    for row, points in zip(rows, sets, strict=True):
        row[: len(points)] = points
    return rows


def along_rows(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`array[k, columns[k, j]]`, several times as fast as `take_along_axis` on small arrays."""
    return array[np.arange(len(array))[:, None], columns]


class SortedCell(NamedTuple):
    """A node's points, in order along a direction. Cut m sends the first m of them left.

    For many nodes, each field has one more axis in front, and the shorter rows are padded.
    """

    rows: Any
    positions: Any  # inf beyond the last point
    size: Any
    low: Any  # The thresholds from `low` up to `high` leave enough points on both sides.
    high: Any

    def gaps(self) -> Float[np.ndarray, "*k points+1"]:
        """For each cut, the width of its gap; 0 for one that is not allowed."""
        inside = np.minimum(np.maximum(self.positions.T, self.low), self.high).T
        widths = np.zeros((*inside.shape[:-1], inside.shape[-1] + 1))
        widths[..., 1:-1] = inside[..., 1:] - inside[..., :-1]
        return widths

    def log_gaps(self) -> Float[np.ndarray, "*k points+1"]:
        return np.log(self.gaps())

    def cut_at(self, threshold: float) -> int:
        """Of one node: how many points go left."""
        return int(self.positions.searchsorted(threshold, side="right"))

    def within_gap(self, cut: int, share: float) -> float:
        """Of one node: the threshold that lies this `share` of the way across a cut's gap."""
        return float(within(self.positions[cut - 1 : cut + 1], share))

    def gap(self, cut: Indices) -> Float[np.ndarray, "k 2"]:
        """Of many nodes: the positions on either side of each one's cut."""
        last = self.positions.shape[1] - 1
        return along_rows(self.positions, np.minimum(cut[:, None] + [-1, 0], last))

    def backwards(self, values: np.ndarray, extra: int = 0) -> np.ndarray:
        """Of many nodes: the first `size + extra` values of each row in reverse, then the rest."""
        steps = np.arange(values.shape[1])
        columns = self.size[:, None] + (extra - 1) - steps
        return along_rows(values, np.where(columns < 0, steps, columns))


def within(gap: Float[np.ndarray, "k 2"], share: Any) -> Values:
    """Thresholds so far across their gaps. A point on a threshold goes left."""
    low, high = gap.T
    threshold = low + share * (high - low)
    return np.where(threshold < high, threshold, low)
