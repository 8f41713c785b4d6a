"""Predicts a leaf that is too large to factor by overlapping patches of it.

The leaf is cut into boxes, and each box is predicted from the 2,000 points of the leaf that are
nearest to it. The patches have the leaf's hyperparameters, and each estimates σ² from its points.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF, Coordinates, Leaf, Patch, Split, Tree

_INSIDE = 0.6  # the largest share of a patch's points that lie in its box


def with_patches(draws: Draws) -> tuple[Draws, Int[np.ndarray, "draws slots"]]:
    """The same draws with their large leaves in patches, and the slot that each slot was in."""
    data, hyper = draws.data, draws.hyper
    unchanged = draws, np.indices(hyper.nugget.shape)[1]
    if data.modelled <= LARGEST_LEAF:
        return unchanged
    points, known = Coordinates(data.points, data.scaling), dict[bytes, Tree]()

    def patched(draw: int) -> tuple[Tree, list[tuple[int, float]]]:
        """And for each new slot, the old one and the ratio of their degrees of freedom."""
        rows_in, origins = dict(points.route(draws.trees[draw])), list[tuple[int, float]]()

        def convert(node: Tree, slot: int | None = None) -> Tree:
            if isinstance(node, Split):
                return node._replace(left=convert(node.left, slot), right=convert(node.right, slot))
            if slot is not None and isinstance(node, Patch):
                a = hyper.variance_shape[draw, slot]
                freedom = [a + data.count(rows) for rows in (node.rows, rows_in[slot])]
                origins.append((slot, freedom[0] / freedom[1]))
                return Patch.of(len(origins) - 1, node.rows)
            if len(rows := rows_in[node.slot]) <= LARGEST_LEAF:
                origins.append((node.slot, 1.0))
                return Leaf(len(origins) - 1)
            lengthscale = hyper.lengthscale[draw, node.slot]
            if (key := rows.tobytes() + lengthscale.tobytes()) not in known:
                known[key] = _cut_up(data, rows, lengthscale)
            return convert(known[key], node.slot)

        return convert(draws.trees[draw]), origins

    trees, origins = zip(*map(patched, range(len(draws.trees))), strict=True)
    if not known:
        return unchanged
    width = max(map(len, origins))
    slots, ratios = np.array([np.resize(row, (width, 2)) for row in origins]).transpose(2, 0, 1)
    places = np.arange(len(trees))[:, None], slots.astype(int)
    hyper = jax.tree.map(lambda values: values[places], hyper)
    chi_squares = ratios * draws.chi_squares[places]
    new = replace(draws, trees=list(trees), hyper=hyper, sites={}, chi_squares=chi_squares)
    return new, places[1]


def _cut_up(data: Dataset, rows: RowNumbers, lengthscale: Values) -> Tree:
    """A k-d tree of patches, with distances in lengthscales."""
    x = data.points[rows]
    units = data.scaled_x[rows] / lengthscale

    def cut(inside: RowNumbers) -> Tree:
        low, high = units[inside].min(axis=0), units[inside].max(axis=0)
        count, axis = math.ceil(len(inside) / (_INSIDE * LARGEST_LEAF)), int((high - low).argmax())
        if count == 1 or high[axis] == low[axis]:
            distances = ((units - units.clip(low, high)) ** 2).sum(axis=1)
            distances[inside] = -1
            return Patch.of(0, np.sort(rows[distances.argsort(kind="stable")[:LARGEST_LEAF]]))
        values, counts = np.unique(x[inside, axis], return_counts=True)
        gap = np.abs(counts.cumsum()[:-1] - len(inside) * (count // 2) / count).argmin()
        is_left = x[inside, axis] <= (value := float(values[gap : gap + 2].mean()))
        return Split(axis, value, cut(inside[is_left]), cut(inside[~is_left]))

    return cut(np.arange(len(rows)))
