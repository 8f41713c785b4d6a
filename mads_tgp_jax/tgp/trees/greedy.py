"""Burn-in's search for a good tree. It is greedy, so it has no part in the draws that are kept.

The reversible moves cannot leave some trees: two wrong cuts around a step block the right one, and
each is far better than none. So burn-in regrows each subtree from nothing, and keeps the better.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.tgp.trees.cliffs import cliff_directions
from mads_tgp_jax.tgp.trees.cuts import from_both_ends, log_sum
from mads_tgp_jax.tgp.trees.moves import Mover, redraw_cut
from mads_tgp_jax.tgp.trees.queries import Query, Routine
from mads_tgp_jax.tgp.trees.space import Cell, Node, log, replace_node
from mads_tgp_jax.tgp.trees.tree import Direction, Ordering

SURVEYED = 256  # A larger cell is judged by a sample of its points.
_SAMPLE = 128
_CLIFF_POINTS = 160
_CHOICES = 1  # of the tree's own hyperparameters, which are tried beside the prior's centre
_SINGLE_LEVELS = 6  # the most levels of a label that are each tried against the rest
_SLIVER = 2 / 3  # A split is suspect if one side has more than this share of the points.
_SETTLING = 32  # the cuts to each side that a split may move when more points arrive


class _Valued(NamedTuple):
    """A subtree, and roughly the log of its posterior probability."""

    node: Node
    value: float


class Regrowth:
    """One pass over one chain's tree. `cliffs` remembers the guesses for each cell."""

    def __init__(
        self, mover: Mover, root: Node, cliffs: dict[Cell, list[Direction]], thorough: bool
    ) -> None:
        self._thorough = thorough
        self._mover, self._space, self._rng = mover, mover.space, mover.rng
        self._root, self._cliffs = root, cliffs
        self._centre, self._spread = mover.birth.centre, mover.birth.spread
        self._leaf_price = len(self._centre) / 2  # for hyperparameters that were chosen to fit
        self._grown: dict[tuple[Cell, int], _Valued] = {}

    def improved(self) -> Routine[Node]:
        if self._thorough and self._root.log_prior > -math.inf:
            self._root = yield from self._retuned()
        leaves = self._root.leaves()
        fits = [leaf for leaf in leaves if len(leaf.cell.rows) <= self._space.prior.max_leaf]
        scores = yield [Query(leaf.cell.rows, leaf.z) for leaf in fits]
        self._likelihoods = {id(n): s.prefixes[-1] for n, s in zip(fits, scores, strict=True)}
        room = self._space.prior.max_leaves
        return (yield from self._improve(self._root, room)).node

    def _retuned(self) -> Routine[Node]:
        """Each leaf's hyperparameters after long jumps along single sites, where those pay.

        A lengthscale so long that its input is ignored has no gradient to bring it back. And a leaf
        that once held a step keeps lengthscales that are all too short, which grow slowly.
        """
        leaves, centre, spread = self._root.leaves(), self._centre, self._spread
        jumps = []
        for leaf in leaves:
            back = np.diag(0.6 * (centre - leaf.z))[leaf.z > centre + spread]
            up = np.diag(centre + spread / 2 - leaf.z)[leaf.z < centre]
            jumps.append(np.vstack([0 * centre, back, up]))
        densities = yield from _densities(leaves, jumps)
        # The best jump alone, or all that gain together.
        jumps = [
            np.array([own[values.argmax()], own[values > values[0]].sum(axis=0)])
            for own, values in zip(jumps, densities, strict=True)
        ]
        densities = yield from _densities(leaves, jumps)
        best = (own[values.argmax()] for own, values in zip(jumps, densities, strict=True))
        return self._root.with_z(leaf.z + next(best) for leaf in leaves)

    def _improve(self, node: Node, room: int) -> Routine[_Valued]:
        """The better of `node` with its children improved, and a subtree grown in its place."""
        if node.children:
            left = yield from self._improve(node.children[0], room - node.children[1].n_leaves)
            right = yield from self._improve(node.children[1], room - left.node.n_leaves)
            present = self._join(node.cell, node.depth, node.direction, node.threshold, left, right)
            for simpler in self._simpler(present.node):
                if (simpler := (yield from settled(self._mover, simpler))).log_prior > -math.inf:
                    rival = yield from self._valued(simpler)
                    present = rival if rival.value > present.value else present
            if len(node.cell.rows) > SURVEYED:
                return present
        else:
            likelihood = self._likelihoods.get(id(node), -math.inf)
            present = _Valued(node, likelihood + node.log_prior - self._leaf_price)
        leaves = present.node.leaves()
        choices = [leaves[i].z for i in self._rng.permutation(len(leaves))[:_CHOICES]]
        own = [n.direction for _, n in present.node.walk() if n.is_oblique]
        rival = yield from self._grow(node.cell, node.depth, [*choices, self._centre], own, room)
        best = rival if rival.value > present.value or present.value == -math.inf else present
        return (yield from self._mended(best, room)) if self._thorough else best

    def _mended(self, best: _Valued, room: int) -> Routine[_Valued]:
        """Or one oblique split in place of several that follow a jump roughly."""
        space, cell, depth = self._space, best.node.cell, best.node.depth
        if best.node.n_leaves < 3 or not space.oblique_share or len(cell.rows) > SURVEYED:
            return best
        sides = np.array([np.isin(cell.rows, n.cell.rows) for _, n in best.node.walk()][1:])
        x, y = self._numbers(cell.rows)
        largest = max(best.node.leaves(), key=lambda leaf: len(leaf.cell.rows))
        choices, directions = [largest.z, self._centre], cliff_directions(x, y, self._rng, sides)
        if directions and (rule := (yield from self._best_rule(cell, depth, choices, directions))):
            rival = yield from self._grow_below(cell, depth, rule, choices, [], room)
            return rival if rival.value > best.value else best
        return best

    def _simpler(self, node: Node) -> list[Node]:
        """The subtree without a split that cuts off a sliver, and with an oblique one straightened.

        These keep their tuned hyperparameters, so they can win where a subtree grown afresh loses.
        """
        space, cell, children = self._space, node.cell, node.children
        larger, options = max(children, key=lambda child: len(child.cell.rows)), []
        if len(larger.cell.rows) > _SLIVER * len(cell.rows):
            options.append(space.lay(larger, cell, node.depth))
        if node.is_oblique and (axes := [i for i in cell.axes if i in space.numeric]):
            left, right = (space.data.scaled_x[c.cell.rows].mean(axis=0) for c in children)
            axis = max(axes, key=lambda axis: abs(right - left)[axis])
            children = children if left[axis] < right[axis] else children[::-1]
            threshold = cell.line(axis).within_gap(len(children[0].cell.rows), 0.5)
            options.append(space.split(cell, node.depth, axis, threshold, *children))
        return [option for option in options if option.log_prior > -math.inf]

    def _valued(self, node: Node) -> Routine[_Valued]:
        scores = iter((yield [Query(leaf.cell.rows, leaf.z) for leaf in node.leaves()]))

        def value(node: Node) -> float:
            if not node.children:
                return next(scores).prefixes[-1] + node.log_prior - self._leaf_price
            rule = self._log_rule_mass(node.cell, node.depth, node.direction)
            return rule + sum(map(value, node.children))

        return _Valued(node, value(node))

    def _grow(
        self, cell: Cell, depth: int, choices: list[np.ndarray], own: list[Direction], room: int
    ) -> Routine[_Valued]:
        """Split at the best cut of all while that pays, or while the cell is too large."""
        known = self._grown.get((cell, depth))
        if known is not None and known.node.n_leaves <= room:
            return known
        space, size = self._space, len(cell.rows)
        best = _Valued(space.leaf(cell, depth, choices[0]), -math.inf)
        if size <= space.prior.max_leaf:
            values = [s.prefixes[-1] for s in (yield [Query(cell.rows, z) for z in choices])]
            leaf = space.leaf(cell, depth, choices[int(np.argmax(values))])
            best = _Valued(leaf, max(values) + leaf.log_prior - self._leaf_price)
        if room > 1 and cell.axes and space.split_probability(cell, depth):
            directions = [*self._axes(cell), *own, *self._cliffs_of(cell)]
            if rule := (yield from self._best_rule(cell, depth, choices, directions)):
                split = yield from self._grow_below(cell, depth, rule, choices, own, room)
                best = split if split.value > best.value or size > space.prior.max_leaf else best
        self._grown[cell, depth] = best
        return best

    def _grow_below(
        self,
        cell: Cell,
        depth: int,
        rule: tuple[Direction, float],
        choices: list[np.ndarray],
        own: list[Direction],
        room: int,
    ) -> Routine[_Valued]:
        first, second = self._space.divide(cell, *rule)
        spare = max(1, math.ceil(2 * len(second.rows) / self._space.prior.max_leaf))
        left = yield from self._grow(first, depth + 1, choices, own, max(room - spare, 1))
        right = yield from self._grow(second, depth + 1, choices, own, room - left.node.n_leaves)
        return self._join(cell, depth, *rule, left, right)

    def _best_rule(
        self, cell: Cell, depth: int, choices: list[np.ndarray], directions: Sequence[Direction]
    ) -> Routine[tuple[Direction, float] | None]:
        space, sample, too_large = self._space, cell, len(cell.rows) > self._space.prior.max_leaf
        if len(cell.rows) > min(SURVEYED, space.prior.max_leaf):
            count = int(min(_SAMPLE, space.prior.max_leaf))
            sample = space.cell(self._rng.permutation(cell.rows)[:count])
        lines = [sample.line(direction) for direction in directions]
        scores = yield [q for line in lines for z in choices for q in from_both_ends(line, z, z)]
        prefixes = np.reshape([s.prefixes for s in scores], (len(lines), len(choices), 2, -1))
        forward, backward = prefixes.max(axis=1).swapaxes(0, 1)
        gains = forward + backward[:, ::-1] - forward[:, -1:] - self._leaf_price
        share = np.linspace(0, 1, gains.shape[1])
        for gain, direction, line in zip(gains, directions, lines, strict=True):
            gain += self._log_rule_mass(sample, depth, direction)
            gain[~(line.log_gaps() > -np.inf) | np.isnan(gain)] = -np.inf
            if too_large:  # Without a jump, the middle gives the fewest leaves.
                gain += len(gain) / 2 * np.log(4 * share * (1 - share))
        best = int(np.argmax([log_sum(gain) for gain in gains]))
        if too_large and not gains[best].max() > -np.inf:
            for direction in directions:
                line = cell.line(direction)
                if len(cuts := np.flatnonzero(line.log_gaps() > -np.inf)):
                    middle = cuts[np.abs(cuts - len(line.rows) / 2).argmin()]
                    return direction, line.within_gap(middle, 0.5)
            return None
        # A split that loses a little may open the way to one that gains much.
        if not too_large and not log_sum(gains[best]) > -self._leaf_price:
            return None
        return directions[best], lines[best].within_gap(int(gains[best].argmax()), 0.5)

    def _axes(self, cell: Cell) -> Iterator[Direction]:
        """For a label: its levels by the response's mean, by its spread, and each one apart."""
        data = self._space.data
        for axis in cell.axes:
            if axis not in data.levels:
                yield axis
                continue
            codes, count = data.points[cell.rows, axis].astype(int), len(data.levels[axis])
            y, sizes = data.scaled_y[cell.rows], np.bincount(codes, minlength=count).clip(1)
            mean, square = (np.bincount(codes, y**power, count) / sizes for power in (1, 2))
            keys = [mean, square - mean**2, *np.eye(count)[np.argsort(-sizes)[:_SINGLE_LEVELS]]]
            for key in keys if count > 2 else keys[:1]:
                positions = np.sort(self._rng.random(count))[key.argsort().argsort()]
                yield Ordering(axis, tuple(positions.tolist()))

    def _numbers(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs that an oblique split may weigh, with the others at 0, and the response."""
        data = self._space.data
        is_used = np.isin(np.arange(data.x.shape[1]), self._space.numeric)
        return data.scaled_x[rows] * is_used, data.scaled_y[rows]

    def _cliffs_of(self, cell: Cell) -> list[Direction]:
        if not self._space.oblique_share or not (self._thorough or cell is self._root.cell):
            return []
        if cell not in self._cliffs:
            rows = self._rng.permutation(cell.rows)[:_CLIFF_POINTS]
            self._cliffs[cell] = [*cliff_directions(*self._numbers(rows), self._rng)]
        return self._cliffs[cell]

    def _join(
        self, cell: Cell, depth: int, direction: Direction, threshold: float, *sides: _Valued
    ) -> _Valued:
        node = self._space.split(cell, depth, direction, threshold, *(side.node for side in sides))
        value = self._log_rule_mass(cell, depth, direction) + sum(side.value for side in sides)
        return _Valued(node, value)

    def _log_rule_mass(self, cell: Cell, depth: int, direction: Direction) -> float:
        """Roughly the prior probability of all the rules that part the points in one way."""
        space, size = self._space, len(cell.rows)
        mass = log(space.split_probability(cell, depth) / size) if cell.axes else -math.inf
        if not isinstance(direction, tuple):
            return mass + space.log_direction(cell, direction) if cell.axes else mass
        free_weights = len(direction) - direction.count(0.0) - 1
        pattern = log(space.oblique_share) + space.oblique.log_pattern(direction)
        return mass + pattern - free_weights * math.log(size / 2)


def _densities(leaves: list[Node], jumps: list[np.ndarray]) -> Routine[list[np.ndarray]]:
    """Each leaf's log posterior after each of its jumps."""
    pairs = zip(leaves, jumps, strict=True)
    scores = iter((yield [Query(n.cell.rows, n.z + jump) for n, own in pairs for jump in own]))
    return [np.array([s.prefixes[-1] + s.log_prior for s in islice(scores, len(j))]) for j in jumps]


def settled(mover: Mover, root: Node) -> Routine[Node]:
    """Each split, from the top down, at a cut that suits the points that fell into its gap.

    New points may have taken leaves past their cap. Those are split later, and must not hold it up.
    """
    free, nearest = mover._replace(space=mover.space.without_cap()), mover.space.prior.max_leaf
    root, nearest = free.space.relaid(root), min(_SAMPLE, nearest)
    reach = int(min(_SETTLING, nearest // 4))
    if root.log_prior == -math.inf:  # The tree prior allows it only under the cap.
        return mover.space.relaid(root)
    for path in [path for path, node in root.walk() if node.children]:
        node = root.at(path)
        new = yield from redraw_cut(free, node, node.cut - reach, node.cut + reach, nearest)
        if new.log_prior > -math.inf:
            root = replace_node(root, path, new)
    return mover.space.relaid(root)
