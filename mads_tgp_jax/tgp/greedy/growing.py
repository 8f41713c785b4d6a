"""Subtrees grown greedily from nothing, for burn-in to try.

Growing tunes no hyperparameters, so it is cheap and rough: each leaf takes the best of a few
`choices` of them, and pays a fixed price.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.greedy.cliffs import cliff_directions, parting_directions
from mads_tgp_jax.tgp.greedy.cuts import SAMPLE
from mads_tgp_jax.tgp.greedy.queries import Query, Routine, Scored, Searcher
from mads_tgp_jax.tgp.trees.space import Cell, Node
from mads_tgp_jax.tgp.trees.tree import Direction, Ordering

SURVEYED = 256  # A larger cell is judged by a sample of its points.
_CLIFF_POINTS = 160
_SINGLE_LEVELS = 6  # the most levels of a label that are each tried against the rest

# The guesses at an oblique jump, for each cell and set of rough sides. All searches share them.
Cliffs: TypeAlias = dict[tuple[Cell, frozenset[Cell]], list[tuple[float, ...]]]
Rule: TypeAlias = tuple[Direction, float]  # and a threshold


class _Candidates(NamedTuple):
    """What a subtree is grown from."""

    choices: list[np.ndarray]  # of hyperparameters; for a leaf, the last is the prior's centre
    directions: list[Direction]  # to try beside the inputs and the guesses at jumps


class Grower:
    """Grows subtrees for one search. Only a `thorough` one tries oblique splits below the root."""

    def __init__(self, searcher: Searcher, cliffs: Cliffs, thorough: bool) -> None:
        self._space, self._rng, self._centre = searcher.space, searcher.rng, searcher.prior.centre
        self._cliffs, self._thorough = cliffs, thorough
        self._leaf_price = len(self._centre) / 2  # for hyperparameters that were chosen to fit
        self._grown: dict[tuple[Cell, int], Scored] = {}
        self._hidden_steps: dict[Cell, Rule] = {}

    def regrown(self, node: Node, max_leaves: int) -> Routine[Node]:
        """A subtree of at most `max_leaves` leaves in the place of `node`."""
        leaves = node.leaves()
        choices = [leaves[self._rng.integers(len(leaves))].z]
        if not node.children:  # A split was grown under the centre already.
            choices.append(self._centre)
        candidates = _Candidates(choices, [n.direction for n in node.walk() if n.is_oblique])
        may_be_oblique = self._space.oblique_share and node.cell.axes and max_leaves > 1
        if self._thorough and may_be_oblique and node.depth == 0 and not node.children:
            # A guess starts at random and may fail, so a tree without a split tries again.
            candidates.directions.extend(self._fresh_guesses(node.cell))
        return (yield from self._grow(node.cell, node.depth, candidates, max_leaves)).node

    def halved(self, leaf: Node) -> Node | None:
        """With the best split under the prior's centre, if `regrown` saw it gain there.

        A leaf that was tuned across a step beats two that are not tuned, so it hides the step.
        """
        if leaf.children or leaf.cell not in self._hidden_steps:
            return None
        side = leaf._replace(z=self._centre)
        return self._space.split(leaf.cell, leaf.depth, *self._hidden_steps[leaf.cell], side, side)

    def unified(self, node: Node, max_leaves: int) -> Routine[Node | None]:
        """With one oblique split in place of several that follow a jump roughly."""
        cell = node.cell
        if node.n_leaves < 3 or not self._space.oblique_share or len(cell.rows) > SURVEYED:
            return None
        largest = max(node.leaves(), key=lambda leaf: len(leaf.cell.rows))
        candidates = _Candidates([largest.z, self._centre], [])
        directions = self._guesses(cell, *[n.cell for n in node.walk()][1:])
        if directions and (
            rule := (yield from self._best_rule(cell, node.depth, candidates, directions))
        ):
            return (
                yield from self._grow_below(cell, node.depth, rule, candidates, max_leaves)
            ).node
        return None

    def realigned(self, node: Node, outliers: list[int]) -> list[tuple[float, ...]]:
        """Other directions for an oblique split, which may have a few points on the wrong side.

        Each of the `outliers`, a row that its leaf predicts badly, is tried on the other side.
        """
        line, left = node.line, node.children[0].cell
        nearest = line.rows[np.abs(line.positions - node.threshold).argsort()[:SURVEYED]]
        directions = list(self._guesses(self._space.cell(nearest), left))
        for outlier in np.intersect1d(outliers, nearest):
            side = np.isin(nearest, left.rows) != (nearest == outlier)
            directions += parting_directions(self._numbers(nearest), side)
        return directions

    def _grow(
        self, cell: Cell, depth: int, candidates: _Candidates, max_leaves: int
    ) -> Routine[Scored]:
        """Split at the best cut of all while that pays, or while the cell is too large."""
        known = self._grown.get((cell, depth))
        if known is not None and known.node.n_leaves <= max_leaves:
            return known
        space, choices = self._space, candidates.choices
        too_large = len(cell.rows) > space.prior.max_leaf
        best = Scored(space.leaf(cell, depth, choices[0]), -math.inf)
        if not too_large:
            values = [s.prefixes[-1] for s in (yield [Query(cell.rows, z) for z in choices])]
            leaf = space.leaf(cell, depth, choices[int(np.argmax(values))])
            best = Scored(leaf, max(values) + leaf.log_prior - self._leaf_price)
        if max_leaves > 1 and cell.axes and space.split_probability(cell, depth):
            directions = [*self._axes(cell), *candidates.directions]
            if space.oblique_share and (self._thorough or depth == 0):
                directions += self._guesses(cell)
            if rule := (yield from self._best_rule(cell, depth, candidates, directions)):
                split = yield from self._grow_below(cell, depth, rule, candidates, max_leaves)
                if split.value > best.value or too_large:
                    best = split
        self._grown[cell, depth] = best
        return best

    def _grow_below(
        self, cell: Cell, depth: int, rule: Rule, candidates: _Candidates, max_leaves: int
    ) -> Routine[Scored]:
        """Splits a cell by this rule, and grows both sides."""
        space = self._space
        first, second = space.divide(cell, *rule)
        spare = max(1, math.ceil(2 * len(second.rows) / space.prior.max_leaf))
        left = yield from self._grow(first, depth + 1, candidates, max(max_leaves - spare, 1))
        right = yield from self._grow(
            second, depth + 1, candidates, max_leaves - left.node.n_leaves
        )
        value = space.log_rule_mass(cell, depth, rule[0]) + left.value + right.value
        return Scored(space.split(cell, depth, *rule, left.node, right.node), value)

    def _best_rule(
        self, cell: Cell, depth: int, candidates: _Candidates, directions: Sequence[Direction]
    ) -> Routine[Rule | None]:
        """The best cut of the best direction, or None if no split is promising.

        A cut gains log p(left) + log p(right) - log p(cell), plus its log prior.
        """
        space, choices = self._space, candidates.choices
        sample, too_large = cell, len(cell.rows) > space.prior.max_leaf
        if len(cell.rows) > min(SURVEYED, space.prior.max_leaf):
            count = int(min(SAMPLE, space.prior.max_leaf))
            sample = space.cell(self._rng.permutation(cell.rows)[:count])
        lines = [sample.line(direction) for direction in directions]
        # Prefixes score the left side of each cut and, in the reverse order, its right side.
        scores = yield [Query(a.rows[::way], z) for a in lines for z in choices for way in (1, -1)]
        prefixes = np.reshape([s.prefixes for s in scores], (len(lines), len(choices), 2, -1))

        def best_cut(prefixes: np.ndarray) -> tuple[Rule, float]:
            """And its gain, over all the cuts of its direction. `prefixes` is (lines, 2, cuts)."""
            forward, backward = prefixes.swapaxes(0, 1)
            gains = forward + backward[:, ::-1] - forward[:, -1:] + log_priors
            gains[np.isnan(gains)] = -np.inf
            totals = np.logaddexp.reduce(gains, axis=1)
            best = int(totals.argmax())
            if totals[best] == -np.inf:
                return (directions[0], math.nan), -math.inf
            threshold = lines[best].within_gap(int(gains[best].argmax()), 0.5)
            return (directions[best], threshold), totals[best]

        masses = [space.log_rule_mass(sample, depth, d) - self._leaf_price for d in directions]
        is_cut = np.array([line.log_gaps() > -np.inf for line in lines])
        log_priors = np.where(is_cut, np.array(masses)[:, None], -np.inf)
        log_priors += [sample.log_cuts(depth, direction) for direction in directions]
        if too_large:  # Without a jump, the middle gives the fewest leaves.
            share = np.linspace(0, 1, is_cut.shape[1])
            log_priors += len(share) / 2 * np.log(4 * share * (1 - share))
        rule, gain = best_cut(prefixes.max(axis=1))
        if too_large:
            return rule if gain > -np.inf else _any_middle(cell, directions)
        hidden, gain_at_centre = best_cut(prefixes[:, -1])
        if gain_at_centre > self._leaf_price:
            self._hidden_steps[cell] = hidden
        # A split that loses a little may open the way to one that gains much.
        return rule if gain > -self._leaf_price else None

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

    def _guesses(self, cell: Cell, *parts: Cell) -> list[tuple[float, ...]]:
        """`_fresh_guesses`, cached."""
        if (key := (cell, frozenset(parts))) not in self._cliffs:
            self._cliffs[key] = self._fresh_guesses(cell, *parts)
        return self._cliffs[key]

    def _fresh_guesses(self, cell: Cell, *parts: Cell) -> list[tuple[float, ...]]:
        """At the direction of a jump in `cell`. Each of its `parts` is roughly one side of it."""
        rows = cell.rows if parts else self._rng.permutation(cell.rows)[:_CLIFF_POINTS]
        sides = np.array([np.isin(rows, part.rows) for part in parts]) if parts else None
        y = self._space.data.scaled_y[rows]
        return cliff_directions(self._numbers(rows), y, self._rng, sides)

    def _numbers(self, rows: RowNumbers) -> np.ndarray:
        """The inputs that an oblique split may weigh, with the others at 0."""
        data = self._space.data
        return data.scaled_x[rows] * np.isin(np.arange(data.x.shape[1]), self._space.numeric)


def _any_middle(cell: Cell, directions: Sequence[Direction]) -> Rule | None:
    """The cut nearest the middle of the first direction that has any."""
    for direction in directions:
        line = cell.line(direction)
        if len(cuts := np.flatnonzero(line.log_gaps() > -np.inf)):
            middle = cuts[np.abs(cuts - len(line.rows) / 2).argmin()]
            return direction, line.within_gap(middle, 0.5)
    return None
