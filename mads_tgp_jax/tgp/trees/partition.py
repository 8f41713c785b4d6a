"""A sampled tree as users read it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.trees.space import midpoints
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, Tree, count_leaves, leaf_boxes, renumbered


class Partition:
    """A tree in the user's units. Print it to read it.

    Attributes:
        root: A leaf, or a split with `axis`, `value`, `left` (x[axis] <= value) and `right`.
        n_leaves: The number of leaves.
    """

    def __init__(self, tree: Tree, data: Dataset) -> None:
        self.root, self._data = renumbered(tree), data
        self.n_leaves = count_leaves(tree)

    @property
    def boxes(self) -> Float[np.ndarray, "leaves 2 n"]:
        """Each leaf's lower and upper corner, from left to right. The outer sides are infinite."""
        return leaf_boxes(self.root, self.n_leaves, self._data.x.shape[1]).swapaxes(0, 1)

    def __repr__(self) -> str:
        return "\n".join(self._lines(self.root, np.arange(len(self._data.y))))

    def _lines(self, node: Tree, rows: np.ndarray) -> Iterator[str]:
        data = self._data
        if isinstance(node, Leaf):
            yield f"leaf of {len(rows)} points, mean {data.y[rows].mean():.4g}"
            return
        name = data.names[node.axis] if data.names else f"x[{node.axis}]"
        # Enough digits to place the split within its input's range.
        digits = 4 + int(np.log10(1 + abs(node.value) * data.scaling.factor[node.axis]))
        left = data.x[rows, node.axis] <= node.value
        for sign, child, side in (("<=", node.left, left), (">", node.right, ~left)):
            yield f"{name} {sign} {node.value:.{digits}g}"
            yield from (f"    {line}" for line in self._lines(child, rows[side]))


def most_probable(trees: list[Tree], log_density: np.ndarray, x: np.ndarray) -> Tree:
    """The most visited arrangement of inputs, split in the middle of its most visited gaps.

    A single tree is visited too seldom for its own count to say much. Density settles ties.
    """
    values = [np.unique(column) for column in x.T]

    def centred(tree: Tree) -> Tree:
        if isinstance(tree, Leaf):
            return Leaf(0)
        above = values[tree.axis].searchsorted(tree.value, side="right")
        (middle,) = midpoints(values[tree.axis][above - 1 : above + 1])
        return Split(tree.axis, float(middle), centred(tree.left), centred(tree.right))

    ranked = [centred(trees[i]) for i in np.argsort(-log_density, kind="stable")]
    arrangement = Counter(map(_inputs, ranked)).most_common(1)[0][0]
    return Counter(tree for tree in ranked if _inputs(tree) == arrangement).most_common(1)[0][0]


def _inputs(tree: Tree) -> tuple[Any, ...]:
    return () if isinstance(tree, Leaf) else (tree.axis, _inputs(tree.left), _inputs(tree.right))
