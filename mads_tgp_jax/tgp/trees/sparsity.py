"""Dirichlet weights of the inputs, so that a tree learns which few to split (Linero, 2018).

A split chooses among the inputs that can be cut in its cell, in proportion to their weights. That
set differs from cell to cell, so the weights cannot be integrated out, and each chain samples them.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.trees.space import Node, TreeSpace


class InputWeights:
    """Independent gamma variables, whose shares are Dirichlet. They are kept as logarithms.

    Each has the shape 1 / n, so a few inputs have most of the weight.
    """

    def __init__(self, space: TreeSpace) -> None:
        self._shape = 1 / max(len(space.inputs), 1)
        self.logs = np.zeros(len(space.weights))

    def log_ratio(self, root: Node) -> float:
        """What these weights add to a tree's log prior, which counts all inputs alike."""
        return sum(
            self.logs[axis] - np.logaddexp.reduce(self.logs[allowed]) + math.log(len(allowed))
            for axis, allowed in _choices(root)
        )

    def redraw(self, root: Node, rng: np.random.Generator) -> None:
        """A Gibbs step given the tree. For a single leaf, it is a draw from the prior.

        A split divides by the sum S of its inputs' weights, and 1 / S is the integral of
        exp(-uS) over u. Given such a u for each split, the weights are gamma again.
        """
        shapes, log_rates = np.full(len(self.logs), self._shape), np.zeros(len(self.logs))
        for axis, allowed in _choices(root):
            log_u = math.log(rng.standard_exponential()) - np.logaddexp.reduce(self.logs[allowed])
            shapes[axis] += 1
            log_rates[allowed] = np.logaddexp(log_rates[allowed], log_u)
        self.logs = _log_gamma(shapes, rng) - log_rates


def _choices(root: Node) -> Iterator[tuple[int, list[int]]]:
    """For each split along an input: that input, and all those that could have been cut."""
    for _, node in root.walk():
        if node.children and not node.is_oblique:
            direction: Any = node.direction
            yield getattr(direction, "axis", direction), node.cell.axes


def _log_gamma(shapes: Values, rng: np.random.Generator) -> Values:
    """A draw with a small shape underflows, so it is taken as Gamma(shape + 1)·U^(1 / shape)."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(len(shapes)) / shapes
