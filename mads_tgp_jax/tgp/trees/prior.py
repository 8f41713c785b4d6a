"""The prior of trees on given data, for many trees at once.

A node that can be split is split with a probability set by its depth, and for certain if it holds
more points than a leaf may. Its direction is oblique with a set probability, and otherwise one of
the inputs that can be cut, chosen by their weights. The levels of a label get uniform random
positions. Its threshold is uniform over the range that leaves enough points on both sides. An
input is measured in ranks of its distinct values, so that all the gaps between them are equally
likely, however the points cluster.

A prior that sees the cell has its own probability of a split, and may weigh the inputs and the cuts
along one. Within the gap of its cut, a threshold is still uniform.

What is forbidden has a log density of -inf, so call these with NumPy's warnings of that turned off.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.trees import directions
from mads_tgp_jax.tgp.trees.arrays import (
    STATISTICS,
    Indices,
    Nodes,
    Rows,
    SortedCell,
    Trees,
    along_rows,
    chosen,
    within,
)
from mads_tgp_jax.tgp.trees.cells import boxes, described
from mads_tgp_jax.tgp.trees.space import Node, TreeSpace
from mads_tgp_jax.tgp.trees.tree import (
    Leaf,
    Ordering,
    Split,
    Tree,
    axis_of,
    features_of,
    weights_of,
)


class TreeArrays:
    """Lays `Trees` over the data of several outputs, and gives their prior.

    Each output has a block of `stride` rows. They have the same inputs, and the same `limits`.
    """

    def __init__(self, spaces: Sequence[TreeSpace]) -> None:
        self.spaces, self.limits = list(spaces), spaces[0].prior
        self.stride = max(1, *(space.data.modelled for space in spaces))
        self.n, self._levels = spaces[0].data.x.shape[1], spaces[0].data.level_counts
        self.label_of_level = np.array(
            [axis for axis, count in self._levels for _ in range(count)], int
        )
        self.is_label = np.isin(np.arange(self.n), self.label_of_level)
        # The last row is for the padding, whose number is -1.
        height = len(spaces) * self.stride + 1
        self.features = np.zeros((height, 3 * self.n + len(self.label_of_level)))
        for number, space in enumerate(spaces):
            block = np.hstack(features_of(space.ranks.T, space.data.scaled_x, self._levels))
            self.features[number * self.stride :][: len(block)] = block
        self._tied = sorted({i for s in spaces for i in s.numeric if i not in s.untied})
        self._hashes = np.random.default_rng(0).integers(2**63, size=height, dtype=np.uint64)
        self._hashes[-1] = 0

    def of(self, outputs: Sequence[int], roots: Sequence[Node], shared: np.ndarray) -> Trees:
        """The same trees as arrays. `outputs` has the number of each one's space."""
        shape = len(roots), 2 * max(root.n_leaves for root in roots) + 1
        sites = len(roots[0].leaves()[0].z)
        weights = [np.where(s.is_input, s.weights, 0.0) for s in self.spaces]
        by_cell = self.limits.by_cell
        trees = Trees(
            order=self.stride * np.array(outputs)[:, None] + np.arange(self.stride),
            shared=np.array(shared),
            log_weights=np.log(weights)[list(outputs)],
            sites=np.tile(by_cell.usual[0] if by_cell else [], (len(roots), 1)),
            scales=np.ones((len(roots), 0)),
            statistics=np.full((len(roots), len(STATISTICS)), np.nan),
            log_prior=np.zeros(len(roots)),
            log_given_tree=np.full(len(roots), -np.inf),
            children=np.full((*shape, 2), -1),
            axis=np.zeros(shape, int),
            weights=np.zeros((*shape, self.features.shape[1])),
            threshold=np.zeros(shape),
            z=np.zeros((*shape, sites)),
            parent=np.zeros(shape, int),
            depth=np.full(shape, -1),
            start=np.zeros(shape, int),
            size=np.zeros(shape, int),
            fingerprint=np.zeros(shape, np.uint64),
            cuttable=np.zeros((*shape, self.n), bool),
            span=np.ones(shape),
            box=np.zeros((*shape, 2, self.n if by_cell else 0)),
            gap=np.zeros((*shape, 2)),
        )
        for tree, root in enumerate(roots):
            nodes = [root]
            for place, node in enumerate(nodes):  # The list grows on the way.
                if not node.children:
                    trees.z[tree, place] = node.z
                    continue
                trees.children[tree, place] = len(nodes), len(nodes) + 1
                trees.axis[tree, place] = axis_of(node.direction)
                trees.weights[tree, place] = weights_of(node.direction, self.n, self._levels)
                trees.threshold[tree, place] = node.threshold
                nodes += node.children
        trees.depth[:, 0] = 0
        trees.size[:, 0] = [len(root.cell.rows) for root in roots]
        tops = np.arange(len(roots)), np.zeros(len(roots), int)
        self._describe(trees, tops)
        self.lay(trees, tops)
        return trees

    def export(self, trees: Trees) -> list[Tree]:
        """In the user's units, with the leaves in slots 0, 1, ... from left to right."""
        children, axes, thresholds = (
            a.tolist() for a in (trees.children, trees.axis, trees.threshold)
        )

        def subtree(tree: int, place: int, slots: Iterator[int]) -> Tree:
            if children[tree][place][0] < 0:
                return Leaf(next(slots))
            direction, weights = axes[tree][place], trees.weights[tree, place]
            if direction < 0:
                direction = tuple(weights[self.n : 3 * self.n].tolist())
            elif self.is_label[direction]:
                positions = weights[3 * self.n :][self.label_of_level == direction]
                direction = Ordering(direction, tuple(positions.tolist()))
            space = self.spaces[trees.order[tree, 0] // self.stride]
            sides = [subtree(tree, child, slots) for child in children[tree][place]]
            return Split(direction, space.value_of(direction, thresholds[tree][place]), *sides)

        return [subtree(tree, 0, itertools.count()) for tree in range(len(children))]

    def lay(self, trees: Trees, nodes: Nodes) -> None:
        """Sends the points of `nodes` down their subtrees, and brings the priors up to date."""
        while len((nodes := chosen(nodes, trees.children[nodes][:, 0] >= 0))[0]):
            lines, threshold = self.lines(trees, nodes), trees.threshold[nodes]
            line, step = (lines.rows >= 0).nonzero()
            start = trees.start[nodes]
            trees.order[nodes[0][line], start[line] + step] = lines.rows[line, step]
            cut = (lines.positions <= threshold[:, None]).sum(axis=1)
            is_allowed = (lines.low <= threshold) & (threshold < lines.high)
            is_allowed &= trees.cuttable[nodes].any(axis=1)
            span = lines.high - lines.low
            if (weights := self._cut_weights(trees, nodes, lines)) is not None:
                width, weight = (along_rows(a, cut[:, None])[:, 0] for a in (lines.gaps(), weights))
                span, is_allowed = width * weights.sum(axis=1) / weight, is_allowed & (weight > 0)
            trees.span[nodes] = np.where(is_allowed, span, np.inf)
            trees.gap[nodes] = lines.gap(cut)
            below = trees.below(nodes)
            trees.parent[below] = parent = np.concatenate([nodes[1], nodes[1]])
            trees.depth[below] = trees.depth[below[0], parent] + 1
            trees.start[below] = np.concatenate([start, start + cut])
            trees.size[below] = np.concatenate([cut, lines.size - cut])
            self._describe(trees, nodes := below)
        trees.log_prior[:] = self.log_prior(trees)

    def lines(self, trees: Trees, nodes: Nodes) -> SortedCell:
        """The points of each node, sorted along the direction that it has."""
        rows, size, least = trees.rows(nodes), trees.size[nodes], self.limits.min_leaf
        positions = np.where(rows < 0, np.inf, self.positions(rows, trees.weights[nodes][:, None]))
        order = np.arange(len(rows))[:, None], positions.argsort(axis=1)
        rows, positions = rows[order], positions[order]
        is_large = size >= 2 * least
        ends = along_rows(
            positions, is_large[:, None] * (size[:, None] * [0, 1] + [least - 1, -least])
        )
        return SortedCell(rows, positions, size, *np.where(is_large, ends.T, 0.0))

    def positions(self, rows: Rows, weights: np.ndarray) -> Float[np.ndarray, "k points"]:
        return np.einsum("...f,...f", self.features.take(rows, axis=0), weights)

    def rule(self, trees: Trees, nodes: Nodes) -> tuple[Values, Float[np.ndarray, "k n"]]:
        """Each node's probability of a split, and the log weights of its inputs, given its cell."""
        depth, cuttable = trees.depth[nodes], trees.cuttable[nodes]
        by_depth = list(map(self.limits.split_probability, range(depth.max(initial=0) + 1)))
        probability = np.array(by_depth, float)[depth]
        logs = np.where(cuttable, trees.log_weights[nodes[0]], -np.inf)
        if by_cell := self.limits.by_cell:
            split, weights = by_cell.rule(
                *self._cells(trees, chosen(nodes, may := cuttable.any(1)))
            )
            probability[may] *= split
            logs[may] += np.log(weights)
        probability *= (logs > -np.inf).any(axis=1)
        return np.where(trees.size[nodes] > self.limits.max_leaf, 1.0, probability), logs

    def log_prior(self, trees: Trees) -> Values:
        """The sum of log(1 - p) over leaves, and of log(p·p(direction) / span) over splits.

        Here p is a node's probability of being split. It is given the tree prior's sites.
        """
        nodes = (trees.depth >= 0).nonzero()
        (probability, logs), is_split = self.rule(trees, nodes), trees.is_split[nodes]
        terms, splits = np.log1p(-probability), chosen(nodes, is_split)
        of_thresholds = np.log(probability[is_split] / trees.span[splits])
        terms[is_split] = of_thresholds + self.log_direction(trees, splits, logs[is_split])
        return np.bincount(nodes[0], terms, len(trees.order))

    def numeric(self, trees: Trees, which: Indices) -> Bool[np.ndarray, "k n"]:
        """The inputs that an oblique split may weigh, in each of some trees."""
        return (trees.log_weights[which] > -np.inf) & ~self.is_label

    def oblique_share(self, numeric: Bool[np.ndarray, "k n"]) -> Values:
        return self.limits.oblique * (numeric.sum(axis=1) > 1)

    def log_direction(self, trees: Trees, nodes: Nodes, logs: np.ndarray | None = None) -> Values:
        """The prior density of the direction that each node has. `logs` are those of its `rule`."""
        axis, numeric = trees.axis[nodes], self.numeric(trees, nodes[0])
        share, logs = (
            self.oblique_share(numeric),
            self.rule(trees, nodes)[1] if logs is None else logs,
        )
        of_axis = logs[np.arange(len(axis)), axis] - np.logaddexp.reduce(logs, axis=1)
        density = np.log1p(-share) + of_axis
        if (axis < 0).any():
            oblique = directions.log_density(self.oblique_weights(trees, nodes), numeric)
            density = np.where(axis < 0, np.log(share) + oblique, density)
        return np.fmax(density, -np.inf)  # It is NaN in a cell that cannot be cut.

    def draw_directions(self, trees: Trees, nodes: Nodes, rng: np.random.Generator) -> None:
        """Gives each node one from the prior."""
        logs, numeric = self.rule(trees, nodes)[1], self.numeric(trees, nodes[0])
        self.set_axes(trees, nodes, (logs + rng.gumbel(size=logs.shape)).argmax(axis=1), rng)
        if (is_oblique := rng.random(len(logs)) < self.oblique_share(numeric)).any():
            weights = directions.draw(numeric[is_oblique], rng)
            self.set_oblique(trees, chosen(nodes, is_oblique), weights)

    def draw_thresholds(self, trees: Trees, nodes: Nodes, rng: np.random.Generator) -> None:
        """Gives each node one from the prior, along the direction that it has."""
        lines = self.lines(trees, nodes)
        if (weights := self._cut_weights(trees, nodes, lines)) is None:
            trees.threshold[nodes] = rng.uniform(lines.low, lines.high)
        else:
            cut = (np.log(weights) + rng.gumbel(size=weights.shape)).argmax(axis=1)
            trees.threshold[nodes] = within(lines.gap(cut), rng.random(len(cut)))

    def set_axes(self, trees: Trees, nodes: Nodes, axis: Indices, rng: np.random.Generator) -> None:
        """The levels of a label get random positions."""
        weights = np.zeros((len(axis), self.features.shape[1]))
        weights[np.arange(len(axis)), axis] = ~self.is_label[axis]
        if self._levels:
            is_level = self.label_of_level == axis[:, None]
            weights[:, 3 * self.n :] = is_level * rng.random(is_level.shape)
        trees.axis[nodes], trees.weights[nodes] = axis, weights

    def set_oblique(self, trees: Trees, nodes: Nodes, weights: directions.Weights) -> None:
        trees.axis[nodes], trees.weights[nodes] = -1, 0.0
        trees.weights[*nodes, self.n : 3 * self.n] = weights.reshape(len(weights), 2 * self.n)

    def oblique_weights(self, trees: Trees, nodes: Nodes) -> directions.Weights:
        return trees.weights[*nodes, self.n : 3 * self.n].reshape(-1, 2, self.n)

    def _cells(self, trees: Trees, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """What a `CellPrior` takes of each node."""
        cells = described(trees.depth[nodes], trees.size[nodes], trees.box[nodes])
        return trees.sites[nodes[0]], cells

    def _cut_weights(self, trees: Trees, nodes: Nodes, lines: SortedCell) -> np.ndarray | None:
        """Of each cut, if the prior weighs any. It has no say on labels or oblique directions."""
        if not (by_cell := self.limits.by_cell) or not by_cell.weighs_cuts:
            return None
        weights, axis = lines.gaps(), trees.axis[nodes]
        line, cut = (weights * ((axis >= 0) & ~self.is_label[axis])[:, None]).nonzero()
        sides = lines.rows[line[:, None], cut[:, None] + [-1, 0]]
        cuts = np.column_stack([axis[line], cut, self.features[sides, self.n + axis[line, None]]])
        weights[line, cut] = by_cell.cut_weights(*self._cells(trees, chosen(nodes, line)), cuts)
        return weights

    def _describe(self, trees: Trees, nodes: Nodes) -> None:
        """Fills in what follows from each node's set of points."""
        rows, size, least = trees.rows(nodes), trees.size[nodes][:, None], self.limits.min_leaf
        trees.fingerprint[nodes] = self._hashes.take(rows).sum(axis=1)
        if self.limits.by_cell:
            x = self.features[rows, self.n : 2 * self.n]
            trees.box[nodes] = boxes(x, rows[..., None] >= 0, self.is_label)
        cuttable = (size >= 2 * least) & (trees.log_weights[nodes[0]] > -np.inf)
        if self._tied and cuttable.any():
            ranks = np.where(
                rows[..., None] < 0, np.inf, self.features[rows[..., None], self._tied]
            )
            ranks.sort(axis=1)
            highest = ranks[np.arange(len(rows)), (size[:, 0] - least).clip(0)]
            cuttable[:, self._tied] &= ranks[:, least - 1] < highest
        if self._levels:
            counts = self.features[rows, 3 * self.n :].sum(axis=1)
            for axis, _ in self._levels:
                largest = counts[:, self.label_of_level == axis].max(axis=1)
                cuttable[:, axis] &= size[:, 0] - largest >= least
        trees.cuttable[nodes] = cuttable
