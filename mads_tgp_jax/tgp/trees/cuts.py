"""The likelihood of every cut along a direction, from one factorization for each leaf."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.trees.queries import Query, Routine
from mads_tgp_jax.tgp.trees.space import Line, Node, TreeSpace


def from_both_ends(line: Line, z_left: np.ndarray, z_right: np.ndarray) -> list[Query]:
    """Their prefixes score the left side of each cut and, reversed, the right side."""
    return [Query(line.rows, z_left), Query(line.rows[::-1], z_right)]


def shifted_cuts(
    space: TreeSpace, node: Node, first: int, last: int, nearest: float = np.inf
) -> Routine[Values]:
    """The log likelihood, up to a constant, if the split moved to each cut from `first` to `last`.

    The splits below it stay. A cut that leaves a leaf too small or too large gets -inf.
    With `nearest`, each leaf is judged roughly, by that many of its points nearest the cut.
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
                stop = int(min(space.prior.max_leaf, len(places)))
                start = int(min(max(stop - nearest, 0), count.min()))
                queries.append(Query(offered[places[start:stop]], leaf.z))
                counts.append((count, start))
    total = np.zeros(len(cuts))
    for (count, start), (prefixes, _) in zip(counts, (yield queries), strict=True):
        allowed = (count >= space.prior.min_leaf) & (count - start < len(prefixes))
        total += np.where(allowed, prefixes.take(count - start, mode="clip"), -np.inf)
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


def log_sum(log_weights: Values) -> float:
    top = float(log_weights.max())
    return top + float(np.log(np.exp(log_weights - top).sum())) if top > -np.inf else top


def draw_index(log_weights: Values, rng: np.random.Generator) -> int:
    return int((log_weights + rng.gumbel(size=len(log_weights))).argmax())
