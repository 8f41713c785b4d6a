"""Undoes the splits that only the cap on a leaf's points called for.

The cap makes sampling cheap on large data, but a GP predicts far better from more points. So, from
the bottom of a tree up, each split is dropped if the data are more likely without it.
"""

import math

import numpy as np

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.greedy.climbing import Climb, climbed
from mads_tgp_jax.tgp.greedy.cuts import settled
from mads_tgp_jax.tgp.greedy.queries import Query, Routine, Searcher
from mads_tgp_jax.tgp.trees.space import Node, TreeSpace
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF

_STEPS = 12  # of Newton's method, on each sample


def without_cap(searcher: Searcher, root: Node) -> Routine[Node]:
    """The tree after joining."""
    return _joined(searcher._replace(space=searcher.space.without_cap()), root)


def tuned(searcher: Searcher, root: Node, is_alone: bool) -> Routine[Node]:
    """With the sites of each leaf that is over the cap near their mode.

    The mode shifts with the number of points. So Newton's method takes growing samples of the leaf.
    Only for a tree that `is_alone` do they reach as many points as a prediction uses.
    """
    parts, steps = ((4, 2, 1), _STEPS) if is_alone else ((4, 2), _STEPS // 3)
    sites = {leaf.cell: leaf.z for leaf in root.leaves()}
    large = [cell for cell in sites if len(cell.rows) > searcher.space.prior.max_leaf]
    for points in (LARGEST_LEAF // part for part in parts):
        samples = [searcher.rng.permutation(cell.rows)[:points] for cell in large]
        climbs = [
            Climb(rows, sites[cell], searcher.prior.spread, steps)
            for cell, rows in zip(large, samples, strict=True)
        ]
        yield from climbed(climbs)
        sites |= {cell: climb.z for cell, climb in zip(large, climbs, strict=True)}
    return root.with_z(iter(sites.values()))


def as_one_leaf(space: TreeSpace, node: Node) -> Node:
    return _with_mean_sites(space.leaf(node.cell, node.depth, node.z), node)


def _with_mean_sites(wider: Node, node: Node) -> Node:
    """Each `wider` leaf takes the mean of the sites that its points have in `node`."""
    z = np.empty((node.cell.rows.max() + 1, len(node.leaves()[0].z)))
    for leaf in node.leaves():
        z[leaf.cell.rows] = leaf.z
    return wider.with_z(z[leaf.cell.rows].mean(axis=0) for leaf in wider.leaves())


def _joined(searcher: Searcher, node: Node) -> Routine[Node]:
    """The best of a subtree, one leaf, and its more detailed child extended over all its points."""
    if not node.children:
        return node
    space = searcher.space
    left = yield from _joined(searcher, node.children[0])
    right = yield from _joined(searcher, node.children[1])
    node = node._replace(children=(left, right), n_leaves=left.n_leaves + right.n_leaves)
    candidates = [node, as_one_leaf(space, node)]
    if (detailed := max(left, right, key=lambda child: child.n_leaves)).children:
        wider = yield from settled(searcher, space.lay(detailed, node.cell, node.depth))
        candidates.append(_with_mean_sites(wider, node))
    # The points nearest the split are judged together, then the next nearest, and so on.
    rows = node.line.rows[np.abs(node.line.positions - node.threshold).argsort()]
    groups, values = np.array_split(rows, math.ceil(2 * len(rows) / LARGEST_LEAF)), []
    for tree in candidates:
        values.append((yield from _log_density(tree, groups)))
    return candidates[np.argmax(values)]


def _log_density(node: Node, groups: list[RowNumbers]) -> Routine[float]:
    """Of a subtree's data and sites, as if these groups of points were independent."""
    total = 0.0
    for leaf in node.leaves():
        parts = (np.intersect1d(leaf.cell.rows, group) for group in groups)
        scores = yield [Query(rows, leaf.z) for rows in parts if len(rows)]
        total += sum(score.prefixes[-1] for score in scores) + scores[0].log_prior
    return total
