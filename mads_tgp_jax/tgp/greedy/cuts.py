"""The likelihood of every cut along a direction, from one factorization for each leaf."""

import math
from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.greedy.queries import Query, Routine, Searcher
from mads_tgp_jax.tgp.trees.space import Node, TreeSpace

SAMPLE = 128  # the points by which a large cell is judged
_SETTLING = 32  # the cuts to each side that a split may move when more points arrive


def settled(searcher: Searcher, root: Node) -> Routine[Node]:
    """Each split, from the top down, at a cut that suits the points that fell into its gap.

    New points may have taken leaves past their cap. Those are split later, and must not hold it up.
    """
    space, rng = searcher.space.without_cap(), searcher.rng
    nearest, least = int(min(SAMPLE, searcher.space.prior.max_leaf)), space.prior.min_leaf
    reach = min(_SETTLING, nearest // 4)

    def settle(node: Node) -> Routine[Node]:
        if not node.children:
            return node
        cut, line = len(node.children[0].cell.rows), node.line
        first, last = max(cut - reach, least), min(cut + reach, line.size - least)
        weights = yield from _shifted_cuts(space, node, first, last, nearest)
        log_priors = line.log_gaps() + node.cell.log_cuts(node.depth, node.direction)
        weights += log_priors[first : last + 1]
        if weights.max() != -np.inf:
            cut = first + int((weights + rng.gumbel(size=len(weights))).argmax())
            rule = node.direction, line.within_gap(cut, rng.random())
            moved = space.split(node.cell, node.depth, *rule, *node.children)
            node = moved if moved.log_prior > -math.inf else node
        left, right = node.children
        return node._replace(children=((yield from settle(left)), (yield from settle(right))))

    # Otherwise the tree prior allows this tree only under the cap, and it stays as it is.
    if (root := space.relaid(root)).log_prior > -math.inf:
        root = yield from settle(root)
    return searcher.space.relaid(root)


def _shifted_cuts(
    space: TreeSpace, node: Node, first: int, last: int, nearest: int
) -> Routine[Values]:
    """The log likelihood, up to a constant, if the split moved to each cut from `first` to `last`.

    The splits below it stay. A cut that leaves a leaf too small gets -inf. Each leaf is judged
    roughly, by so many of its points as are `nearest` the cut.
    """
    rows, cuts = node.line.rows, np.arange(first, last + 1)
    sides = (
        (node.children[0], rows[:last], cuts),
        (node.children[1], rows[first:][::-1], len(rows) - cuts),
    )
    queries, counts = [], []
    for child, offered, taken in sides:
        for leaf, places in _route(space, child, offered, np.arange(len(offered))):
            count = places.searchsorted(taken)
            if count[0] != count[-1]:
                start = int(min(max(len(places) - nearest, 0), count.min()))
                queries.append(Query(offered[places[start:]], leaf.z))
                counts.append((count, start))
    total = np.zeros(len(cuts))
    for (count, start), (prefixes, *_) in zip(counts, (yield queries), strict=True):
        total += np.where(count >= space.prior.min_leaf, prefixes[count - start], -np.inf)
    return total


def _route(
    space: TreeSpace, node: Node, rows: RowNumbers, places: RowNumbers
) -> Iterator[tuple[Node, RowNumbers]]:
    """Each leaf below `node`, and which of the `places` in `rows` it would hold."""
    if not node.children:
        yield node, places
        return
    left = space.positions(node.direction, rows[places]) <= node.threshold
    yield from _route(space, node.children[0], rows, places[left])
    yield from _route(space, node.children[1], rows, places[~left])
