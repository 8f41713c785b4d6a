"""The proposal for a new leaf's hyperparameters, in unconstrained space.

In many dimensions a draw from the prior is hardly ever accepted, so most draws stay near the
parent. The component that ignores the parent lets two very different leaves be pruned.
"""

import math

import numpy as np
from jaxtyping import Float

_CORRELATIONS = np.array([0.0, 0.8, 0.97])  # with the parent, in three equal components


class BirthProposal:
    """A mixture of normals between the parent and the prior, whose `centre` and `spread` it has."""

    def __init__(self, centre: Float[np.ndarray, " d"], spread: Float[np.ndarray, " d"]) -> None:
        self.centre, self.spread = centre, spread
        self._scales = np.sqrt(1 - _CORRELATIONS[:, None] ** 2) * spread
        self._log_weights = -np.log(math.sqrt(2 * math.pi) * self._scales).sum(axis=1)
        self._log_weights -= math.log(len(_CORRELATIONS))

    def draw(self, parent: Float[np.ndarray, " d"], rng: np.random.Generator) -> np.ndarray:
        component = int(rng.random() * len(_CORRELATIONS))
        mean = self.centre + _CORRELATIONS[component] * (parent - self.centre)
        return mean + self._scales[component] * rng.standard_normal(len(parent))

    def log_density(self, child: np.ndarray, parent: np.ndarray) -> float:
        means = self.centre + _CORRELATIONS[:, None] * (parent - self.centre)
        squares = (((child - means) / self._scales) ** 2).sum(axis=1)
        return float(np.logaddexp.reduce(self._log_weights - squares / 2))
