"""The prior of an oblique split's direction, and the proposals that turn one.

An oblique split weighs k >= 2 inputs, and each further input halves its probability. A curved one
weighs their squares too. The weights are normal, so only their ratios matter to the split.
"""

import math
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.tgp.trees.tree import Direction

_CURVED = 0.3  # the share of oblique splits
_SQUARE_SPREAD = 2.0  # A scaled input is at most ½, so its square needs a larger weight.
_BIRTH_SCALES = (1.0, 0.2, 0.04)  # of a new weight: a small one keeps most points on their sides
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Turn(NamedTuple):
    """A proposed direction."""

    direction: Direction
    log_back_over_forth: float
    mirrored: bool = False  # Its order of the points is reversed, so the sides trade places.


class ObliquePrior:
    """Over the `inputs` that vary, among `n`."""

    def __init__(self, inputs: list[int], n: int) -> None:
        self.inputs, self._n = inputs, n
        self.spread = np.repeat([1.0, _SQUARE_SPREAD], n)
        counts = 0.5 ** np.arange(2, len(inputs) + 1)
        self._count_probability = counts / counts.sum()

    def draw(self, rng: np.random.Generator) -> tuple[float, ...]:
        count = 2 + int(self._count_probability.cumsum()[:-1].searchsorted(rng.random()))
        used = np.zeros((2, self._n), dtype=bool)
        used[: 1 + (rng.random() < _CURVED), rng.permutation(self.inputs)[:count]] = True
        return tuple((used.ravel() * self.spread * rng.standard_normal(2 * self._n)).tolist())

    def log_pattern(self, weights: tuple[float, ...]) -> float:
        """The probability that these weights, and no others, are not zero."""
        count = self._n - weights[: self._n].count(0.0)
        if not 2 <= count <= len(self.inputs):
            return -math.inf
        curved = _CURVED if any(weights[self._n :]) else 1 - _CURVED
        subsets = math.comb(len(self.inputs), count)
        return math.log(self._count_probability[count - 2] * curved / subsets)

    def log_density(self, weights: tuple[float, ...]) -> float:
        vector = np.array(weights)
        return self.log_pattern(weights) + self._log_normal(vector, vector != 0)

    def turn(self, direction: int | tuple[float, ...], rng: np.random.Generator) -> Turn | None:
        """Jiggle the weights, add or drop an input, or add or drop the squares.

        An input's axis counts as a direction with one normal weight, which is drawn when needed.
        """
        n, kind = self._n, rng.random()
        if is_axis := isinstance(direction, int):
            old = np.eye(2 * n)[direction] * rng.standard_normal()
        else:
            old = np.array(direction)
        was = old != 0
        if kind < 0.5 and not is_axis:
            # Preconditioned Crank-Nicolson, with steps from a few thousandths of the prior's width.
            step = 10 ** (-2.5 * rng.random())
            noise = was * self.spread * rng.standard_normal(2 * n)
            new = math.sqrt(1 - step**2) * old + step * noise
            ratio = self._log_normal(old, was) - self._log_normal(new, was)
            return Turn(tuple(new.tolist()), ratio)
        used = was.reshape(2, n).copy()
        if kind < 0.75 or is_axis:
            toggled = self.inputs[int(rng.random() * len(self.inputs))]
            used[: 1 + used[1].any(), toggled] = not used[0, toggled]
        else:
            used[1] = used[0] & ~used[1]
        used = used.ravel()
        born, died = used & ~was, was & ~used
        scale = _BIRTH_SCALES[int(rng.random() * len(_BIRTH_SCALES))]
        new = np.where(born, scale * self.spread * rng.standard_normal(2 * n), old * used)
        ratio = self._log_birth(old, died) - self._log_birth(new, born)
        if used[:n].sum() >= 2:
            # An axis always toggles an input, and an oblique direction one time in four.
            ratio -= (self._log_normal(old, was) + math.log(4)) if is_axis else 0.0
            return Turn(tuple(new.tolist()), ratio, is_axis and old.sum() < 0)
        if used.sum() != 1:
            return None
        return Turn(
            int(used.argmax()), ratio + self._log_normal(new, used) + math.log(4), new.sum() < 0
        )

    def _log_normal(self, weights: np.ndarray, used: np.ndarray, scale: float = 1.0) -> float:
        spread = scale * self.spread[used]
        return -float(((weights[used] / spread) ** 2 / 2 + np.log(spread) + _LOG_ROOT_TWO_PI).sum())

    def _log_birth(self, weights: np.ndarray, born: np.ndarray) -> float:
        if not born.any():
            return 0.0
        parts = [self._log_normal(weights, born, scale) for scale in _BIRTH_SCALES]
        return float(np.logaddexp.reduce(parts)) - math.log(len(parts))
