"""Trees of axis-aligned splits, as immutable values."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float


class Leaf(NamedTuple):
    slot: int  # the row that holds its hyperparameters


class Split(NamedTuple):
    axis: int
    value: float  # x[axis] <= value goes left
    left: "Tree"
    right: "Tree"


Tree: TypeAlias = Leaf | Split
Path: TypeAlias = tuple[bool, ...]  # from the root; True turns right


def replace_node(tree: Tree, path: Path, node: Tree) -> Tree:
    if not path:
        return node
    assert isinstance(tree, Split)
    if path[0]:
        return tree._replace(right=replace_node(tree.right, path[1:], node))
    return tree._replace(left=replace_node(tree.left, path[1:], node))


def leaves(tree: Tree) -> Iterator[Leaf]:
    if isinstance(tree, Leaf):
        yield tree
    else:
        yield from leaves(tree.left)
        yield from leaves(tree.right)


def count_leaves(tree: Tree) -> int:
    return 1 if isinstance(tree, Leaf) else count_leaves(tree.left) + count_leaves(tree.right)


def renumbered(tree: Tree) -> Tree:
    """The same splits, with the leaves in slots 0, 1, ... from left to right."""
    slots = itertools.count()

    def rebuild(node: Tree) -> Tree:
        if isinstance(node, Leaf):
            return Leaf(next(slots))
        return node._replace(left=rebuild(node.left), right=rebuild(node.right))

    return rebuild(tree)


def leaf_boxes(tree: Tree, slots: int, n: int) -> Float[np.ndarray, "2 slots n"]:
    """Each slot's lower and upper corner. A leaf holds lower < x <= upper; a free slot nothing."""
    boxes = np.full((2, slots, n), np.inf)

    def descend(node: Tree, box: np.ndarray) -> None:
        if isinstance(node, Leaf):
            boxes[:, node.slot] = box
            return
        left, right = box.copy(), box.copy()
        left[1, node.axis] = right[0, node.axis] = node.value
        descend(node.left, left)
        descend(node.right, right)

    descend(tree, np.repeat([[-np.inf], [np.inf]], n, axis=1))
    return boxes
