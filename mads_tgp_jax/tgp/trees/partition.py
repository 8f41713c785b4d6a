"""A sampled tree as users read it."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.trees.tree import (
    Coordinates,
    Leaf,
    Ordering,
    Split,
    Tree,
    splits,
)


class AxisSplit(NamedTuple):
    """x[axis] <= value goes left."""

    axis: int
    value: float
    left: Any
    right: Any

    def condition(self, names: list[str], x: np.ndarray, digits: int = 4) -> str:
        """Of its left side, with enough digits to place it among the points `x`."""
        return f"{names[self.axis]} <= {_number(self.value, np.ptp(x[:, self.axis]), digits)}"


class LabelSplit(NamedTuple):
    """x[axis] in value goes left."""

    axis: int
    value: tuple[Any, ...]
    left: Any
    right: Any

    def condition(self, names: list[str], x: np.ndarray, digits: int = 4) -> str:
        return f"{names[self.axis]} in {{{', '.join(map(str, self.value))}}}"


class ObliqueSplit(NamedTuple):
    """linear·d + square·d² <= threshold goes left, where d = x - origin.

    `axis` and `value` are the split along one input that parts the data most nearly as it does.
    """

    axis: int
    value: float
    left: Any
    right: Any
    origin: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    threshold: float

    def condition(self, names: list[str], x: np.ndarray, digits: int = 4) -> str:
        """Of its left side, as a formula in the inputs' `names`."""
        terms, threshold, widths = [], self.threshold, np.ptp(x, axis=0)
        for i in np.flatnonzero(self.linear):
            linear, square, origin = self.linear[i], self.square[i], self.origin[i]
            if square:  # with the square completed
                centre, threshold = origin - linear / square / 2, threshold + linear**2 / square / 4
                shift = f"{'-' if centre > 0 else '+'} {_number(abs(centre), widths[i], digits)}"
                terms.append(f"{square:.{digits}g} ({names[i]} {shift})²")
            else:
                threshold += linear * origin
                weight = _number(linear, abs(linear) * widths[i] / (abs(origin) + 1e-300), digits)
                terms.append(f"{weight} {names[i]}".removeprefix("1 "))
        measure = " + ".join(terms).replace("+ -", "- ")
        return f"{measure} <= {_number(threshold, widths[self.axis], digits)}"


def _number(value: float, width: float, digits: int) -> str:
    return f"{value:.{digits + int(np.log10(1 + abs(value) / width))}g}"


class Partition:
    """A tree in the user's units, or log10 of an input on a log scale. Print it to read it.

    Attributes:
        root: A leaf, or a split with `axis`, `value`, `left` (x[axis] <= value) and `right`. An
            oblique split sends left the points with `linear·d + square·d² <= threshold`, where
            `d = x - origin`; its `axis` and `value` are only the nearest split along one input.
            A split on a label sends left the levels in `value`.
        n_leaves: The number of leaves.
    """

    def __init__(self, tree: Tree, data: Dataset) -> None:
        self._tree, self._data, self._points = tree, data, Coordinates(data.x, data.scaling)
        self._slots: list[int] = []  # of the leaves, from left to right as the user sees them
        self.root = self._public(tree, np.arange(len(data.y)))
        self.n_leaves = len(self._slots)

    @property
    def is_oblique(self) -> bool:
        """Whether any split is slanted or curved."""
        return any(isinstance(split.direction, tuple) for split in splits(self._tree))

    @property
    def boxes(self) -> Float[np.ndarray, "leaves 2 n"]:
        """Each leaf's lower and upper corner, from left to right. The outer sides are infinite.

        A box spans all the levels of a label. An oblique tree has no boxes, and raises an error.
        """
        if self.is_oblique:
            raise ValueError(
                "this tree has an oblique split, so its leaves are no boxes: use leaf_of, or fit "
                "with oblique=0"
            )

        def descend(node: Any, box: np.ndarray) -> list[np.ndarray]:
            if isinstance(node, Leaf):
                return [box]
            left, right = box.copy(), box.copy()
            if not isinstance(node, LabelSplit):
                left[1, node.axis] = right[0, node.axis] = np.clip(node.value, *box[:, node.axis])
            return descend(node.left, left) + descend(node.right, right)

        everywhere = np.repeat([[-np.inf], [np.inf]], self._data.x.shape[1], axis=1)
        return np.array(descend(self.root, everywhere))

    def leaf_of(self, X: ArrayLike) -> Int[np.ndarray, " points"]:
        """The leaf that each point lies in, counted from the left."""
        points = self._data.check_points("X", X)
        slots = Coordinates(points, self._data.scaling).slots(self._tree)
        return np.argsort(self._slots)[np.searchsorted(np.sort(self._slots), slots)]

    def __repr__(self) -> str:
        data, leaf = self._data, self._points.slots(self._tree)
        names = data.axis_names()

        def lines(node: Any) -> Iterator[str]:
            if isinstance(node, Leaf):
                y = data.readings.y[leaf == self._slots[node.slot]]
                yield f"leaf of {len(y)} points, mean {y.mean():.4g}"
                return
            condition = node.condition(names, data.x)
            signs = (" in {", " not in {") if isinstance(node, LabelSplit) else (" <= ", " > ")
            opposite = signs[1].join(condition.rsplit(signs[0], 1))
            for text, child in ((condition, node.left), (opposite, node.right)):
                yield text
                yield from (f"    {line}" for line in lines(child))

        return "\n".join(lines(self.root))

    def _public(self, node: Tree, rows: RowNumbers) -> Any:
        """In the user's units, with the leaves numbered from the left."""
        if isinstance(node, Leaf):
            self._slots.append(node.slot)
            return Leaf(len(self._slots) - 1)
        direction, value = node[:2]
        left = self._points.along(direction, rows) <= value
        sides = [(node.left, rows[left]), (node.right, rows[~left])]
        if isinstance(direction, tuple):
            return self._oblique(np.reshape(direction, (2, -1)), value, sides)
        children = itertools.starmap(self._public, sides)
        if isinstance(direction, int):
            return AxisSplit(direction, value, *children)
        pairs = zip(self._data.levels[direction.axis], direction.positions, strict=True)
        levels = tuple(level for level, position in pairs if position <= value)
        return LabelSplit(direction.axis, levels, *children)

    def _oblique(self, weights: np.ndarray, threshold: float, sides: list[Any]) -> ObliqueSplit:
        """Its `axis` is the input along which the sides lie farthest apart, low side first."""
        x, scaling = self._data.x, self._data.scaling
        left, right = (scaling.inputs(x[rows]).mean(axis=0) for _, rows in sides)
        axis = int(np.abs((right - left) * (weights[0] != 0)).argmax())
        if right[axis] < left[axis]:
            weights, threshold, sides = -weights + 0.0, -threshold, sides[::-1]
        ordered, cut = np.sort(x[np.hstack([rows for _, rows in sides]), axis]), len(sides[0][1])
        # Scaled so that a flat split weighs `axis` by 1.
        unit = np.linalg.norm(weights[:, axis]) * scaling.factor[axis]
        linear, square = weights * [scaling.factor, scaling.factor**2] / unit
        left, right = itertools.starmap(self._public, sides)
        value = float(ordered[cut - 1 : cut + 1].mean())
        return ObliqueSplit(
            axis, value, left, right, scaling.centre, linear, square, threshold / unit
        )


def slots_as_shown(tree: Tree, data: Dataset) -> list[int]:
    """Of its leaves, in the order that a `Partition` numbers them."""
    return Partition(tree, data)._slots


def most_probable(trees: list[Tree], log_density: np.ndarray, data: Dataset) -> Tree:
    """The most visited arrangement of inputs, split in the middle of its most visited gaps.

    A single tree is visited too seldom for its count to say much. Density settles ties.
    """
    points = Coordinates(data.x, data.scaling)
    ranked = [trees[i] for i in np.argsort(-log_density, kind="stable")]
    arrangement = Counter(map(_arrangement, ranked)).most_common(1)[0][0]
    alike = [tree for tree in ranked if _arrangement(tree) == arrangement]
    partitions = [frozenset(rows.tobytes() for _, rows in points.route(tree)) for tree in alike]
    tree = alike[partitions.index(Counter(partitions).most_common(1)[0][0])]

    def centred(node: Tree, rows: RowNumbers) -> Tree:
        if isinstance(node, Leaf):
            return node
        along = points.along(node.direction, rows)
        left = along <= node.value
        low, high = along[left].max(), along[~left].min()
        middle = low / 2 + high / 2  # Adjacent floats have no middle.
        children = centred(node.left, rows[left]), centred(node.right, rows[~left])
        return Split(node.direction, float(middle if middle < high else low), *children)

    return centred(tree, np.arange(len(data.y)))


def _arrangement(tree: Tree) -> tuple[Any, ...]:
    """Which inputs a tree splits, and in what order, without the thresholds."""
    if isinstance(tree, Leaf):
        return ()
    sides = _arrangement(tree.left), _arrangement(tree.right)
    if isinstance(tree.direction, int):
        return tree.direction, *sides
    kind: Any = tree.direction
    kind = kind.axis if isinstance(kind, Ordering) else tuple(map(bool, kind))
    return kind, frozenset(sides)  # Its mirror image is the same split.
