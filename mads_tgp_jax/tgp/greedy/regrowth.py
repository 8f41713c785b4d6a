"""Burn-in's search for a good tree. It is greedy, so it has no part in the draws that are kept.

The reversible moves cannot leave some trees: two wrong cuts around a step block the right one, and
each is far better than none. Nor can they merge two large leaves, whose hyperparameters suit each
alone. So burn-in builds alternatives to each subtree, tunes their leaves, and keeps the one with
the most evidence.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from mads_tgp_jax.tgp.greedy.climbing import Climb, climbed
from mads_tgp_jax.tgp.greedy.cuts import SAMPLE, settled
from mads_tgp_jax.tgp.greedy.growing import SURVEYED, Cliffs, Grower
from mads_tgp_jax.tgp.greedy.jumps import notable_outlier
from mads_tgp_jax.tgp.greedy.queries import Query, Routine, Scored, Searcher
from mads_tgp_jax.tgp.trees.space import Cell, Node
from mads_tgp_jax.tgp.trees.tree import Direction

_SLIVER = 2 / 3  # A split is suspect if one side has more than this share of the points.
_NEAR = 0.7  # in log density, for each point


class Regrowth:
    """One pass over one chain's tree. A `thorough` one looks for oblique jumps in every cell."""

    def __init__(self, searcher: Searcher, cliffs: Cliffs, thorough: bool) -> None:
        self._searcher, self._space, self._thorough = searcher, searcher.space, thorough
        self._grower = Grower(searcher, cliffs, thorough)
        self._climbs: dict[Cell, Climb] = {}  # A leaf that several alternatives have is tuned once.

    def improved(self, root: Node) -> Routine[Node]:
        """The tree with each subtree, from the bottom up, replaced by its best alternative."""
        if self._thorough and root.log_prior > -math.inf:
            root = yield from _after_jumps(self._searcher, root)
        # Large data come in stages, and the first stage has tried the upper splits already.
        self._regrown_points = SURVEYED if len(root.cell.rows) <= SURVEYED else SAMPLE
        yield from self.scored(root)  # All the leaves climb side by side.
        if self._thorough:
            yield from self._second_starts()
        prior, points = self._space.prior, self._space.data.modelled
        most = prior.max_leaves
        if _points(root) < points:  # The points still to come need leaves, to stay under the cap.
            most = max(most - math.ceil(2 * points / prior.max_leaf), min(self._needs(root), most))
        return (yield from self._improve(root, most)).node

    def _needs(self, node: Node) -> int:
        """The leaves of a subtree, once those that are over the cap are halved until they fit."""
        cap, sizes = self._space.prior.max_leaf, map(_points, node.leaves())
        return sum(1 if size <= cap else math.ceil(2 * size / cap) for size in sizes)

    def scored(self, node: Node, to_beat: float = -math.inf) -> Routine[Scored]:
        """With its leaves tuned, unless its value will clearly stay below `to_beat`."""
        space, leaves = self._space, node.leaves()
        fitting = [leaf for leaf in leaves if len(leaf.cell.rows) <= space.prior.max_leaf]
        for leaf in fitting:
            if leaf.cell not in self._climbs:
                self._climbs[leaf.cell] = Climb(leaf.cell.rows, leaf.z, self._searcher.prior.spread)
        climbs = [self._climbs[leaf.cell] for leaf in fitting]
        log_evidence = yield from climbed(climbs, to_beat - node.log_prior)
        tuned = (self._climbs.get(leaf.cell, leaf).z for leaf in leaves)
        return Scored(node.with_z(tuned), node.log_prior + log_evidence)

    def _second_starts(self) -> Routine[None]:
        """A leaf that predicts badly climbs again from the prior's centre, and keeps the better.

        With fewer points it may have taken a fast wave for noise, and no slope leads back.
        """
        centre, spread = self._searcher.prior
        for cell, climb in self._climbs.items():
            if notable_outlier(climb.errors) is not None:
                second = Climb(cell.rows, centre, spread)
                if (yield from climbed([second], climb.log_evidence)) > climb.log_evidence:
                    self._climbs[cell] = second

    def _improve(self, node: Node, max_leaves: int) -> Routine[Scored]:
        """The best of `node` with its children improved, simpler ones, and one grown afresh."""
        if node.children:
            left = yield from self._improve(
                node.children[0], max_leaves - self._needs(node.children[1])
            )
            right = yield from self._improve(node.children[1], max_leaves - left.node.n_leaves)
            rule = node.direction, node.threshold
            node = self._space.split(node.cell, node.depth, *rule, left.node, right.node)
        best = present = yield from self._simplified((yield from self.scored(node)))
        if node.children and _points(node) > self._regrown_points:
            return best
        best = yield from self._better(
            best, (yield from self._grower.regrown(best.node, max_leaves))
        )
        if max_leaves > 1:
            best = yield from self._better(best, self._grower.halved(best.node))
        if not self._thorough:
            return best
        best = yield from self._better(
            best, (yield from self._grower.unified(best.node, max_leaves))
        )
        return best if best is present else (yield from self._simplified(best))

    def _simplified(self, best: Scored) -> Routine[Scored]:
        """The best of a subtree and its simplifications."""
        for simpler in self._simpler(best.node):
            simpler = yield from settled(self._searcher, simpler)
            if (yield from self._is_near(simpler, best.node)):
                best = yield from self._better(best, simpler)
        return best

    def _better(self, best: Scored, alternative: Node | None) -> Routine[Scored]:
        """Whichever has more evidence, once the alternative is tuned."""
        if alternative is None or (alternative.log_prior == -math.inf < best.value):
            return best
        scored = yield from self.scored(alternative, to_beat=best.value)
        return scored if scored.value > best.value or best.value == -math.inf else best

    def _is_near(self, alternative: Node, present: Node) -> Routine[bool]:
        """Whether a alternative that keeps tuned hyperparameters is worth tuning again.

        A leaf that holds a jump is not, and is the dearest to tune.
        """
        if -math.inf in (alternative.log_prior, present.log_prior):
            return alternative.log_prior > -math.inf
        scores = yield [Query(leaf.cell.rows, leaf.z) for leaf in alternative.leaves()]
        log_density = sum(score.prefixes[-1] + score.log_prior for score in scores)
        log_density -= sum(self._climbs[leaf.cell].log_density for leaf in present.leaves())
        return log_density > -_NEAR * len(alternative.cell.rows)

    def _simpler(self, node: Node) -> Iterator[Node]:
        """Small changes to a subtree, which keep its hyperparameters.

        A split that cuts off a sliver, or parts two leaves, is dropped. An oblique one is
        straightened, or aligned with the jump again, which may make slivers beside it needless.
        """
        space, cell, children = self._space, node.cell, node.children
        if not children:
            return
        if node.n_leaves == 2 or _without_sliver(node) is not node:
            yield space.lay(max(children, key=_points), cell, node.depth)
        if not node.is_oblique:
            return
        if axes := [i for i in cell.axes if i in space.numeric]:
            left, right = (space.data.scaled_x[c.cell.rows].mean(axis=0) for c in children)
            yield self._along(max(axes, key=lambda axis: abs(right - left)[axis]), node, children)
        if not self._thorough:
            return
        climbs = [self._climbs[n.cell] for n in node.leaves() if n.cell in self._climbs]
        outliers = [c.rows[i] for c in climbs if (i := notable_outlier(c.errors)) is not None]
        for direction in self._grower.realigned(node, outliers):
            yield self._along(direction, node, [_without_sliver(child) for child in children])

    def _along(self, direction: Direction, split: Node, children: Sequence[Node]) -> Node:
        """`split` in another direction, with as many points on each side, and these children."""
        space, sides = self._space, [child.cell.rows for child in split.children]
        left, right = (space.positions(direction, rows).mean() for rows in sides)
        if left > right:
            children, sides = children[::-1], sides[::-1]
        threshold = split.cell.line(direction).within_gap(len(sides[0]), 0.5)
        return space.split(split.cell, split.depth, direction, threshold, *children)


def _points(node: Node) -> int:
    return len(node.cell.rows)


def _without_sliver(node: Node) -> Node:
    """Its larger child, if the other is a sliver. Otherwise the node itself."""
    larger = max(node.children, key=_points, default=node)
    return larger if _points(larger) > _SLIVER * _points(node) else node


def _after_jumps(searcher: Searcher, root: Node) -> Routine[Node]:
    """Each leaf's hyperparameters after long jumps along single sites, where those pay.

    A lengthscale so long that its input is ignored has no gradient to bring it back. And a leaf
    that once held a step keeps lengthscales that are all too short.
    """
    leaves, (centre, spread) = root.leaves(), searcher.prior
    jumps = []
    for leaf in leaves:
        back = np.diag(centre - leaf.z)[leaf.z > centre + spread / 2]
        up = np.diag(centre + spread / 2 - leaf.z)[leaf.z < centre]
        jumps.append(np.vstack([0 * centre, back, up]))
    densities = yield from _densities(leaves, jumps)
    # The best jump alone, or all that gain together.
    jumps = [
        np.array([tried[values.argmax()], tried[values > values[0]].sum(axis=0)])
        for tried, values in zip(jumps, densities, strict=True)
    ]
    densities = yield from _densities(leaves, jumps)
    best = (tried[values.argmax()] for tried, values in zip(jumps, densities, strict=True))
    return root.with_z(leaf.z + next(best) for leaf in leaves)


def _densities(leaves: list[Node], jumps: list[np.ndarray]) -> Routine[list[np.ndarray]]:
    """Each leaf's log posterior after each of its jumps."""
    pairs = zip(leaves, jumps, strict=True)
    scores = iter((yield [Query(n.cell.rows, n.z + jump) for n, tried in pairs for jump in tried]))
    return [np.array([s.prefixes[-1] + s.log_prior for s in islice(scores, len(j))]) for j in jumps]
