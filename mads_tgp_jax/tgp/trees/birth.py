"""The proposal for a new leaf's hyperparameters, in unconstrained space.

In many dimensions a draw from the prior is hardly ever accepted, so most draws stay near the
parent. The component that ignores the parent lets two very different leaves be pruned.
"""

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Values

Sites: TypeAlias = Float[np.ndarray, "leaves d"]

_CORRELATIONS = np.array([0.0, 0.8, 0.97])  # with the parent, in three equal components


class BirthProposal:
    """A mixture of normals between the parent and the prior, whose `centre` and `spread` it has."""

    def __init__(self, centre: Float[np.ndarray, " d"], spread: Float[np.ndarray, " d"]) -> None:
        self._centre = centre
        self._scales = np.sqrt(1 - _CORRELATIONS[:, None] ** 2) * spread
        self._log_weights = -np.log(math.sqrt(2 * math.pi) * self._scales).sum(axis=1)
        self._log_weights -= math.log(len(_CORRELATIONS))

    def draw(self, parent: Sites, rng: np.random.Generator) -> Sites:
        """From N(centre + ρ·(parent - centre), (1 - ρ²)·spread²), for a random correlation ρ."""
        component = (len(_CORRELATIONS) * rng.random(len(parent))).astype(int)
        mean = self._centre + _CORRELATIONS[component, None] * (parent - self._centre)
        return mean + self._scales[component] * rng.standard_normal(parent.shape)

    def log_density(self, child: Sites, parent: Sites) -> Values:
        """Of `draw`, which the reversible-jump ratio needs."""
        means = self._centre + _CORRELATIONS[:, None] * (parent - self._centre)[:, None]
        squares = (((child[:, None] - means) / self._scales) ** 2).sum(axis=2)
        return np.logaddexp.reduce(self._log_weights - squares / 2, axis=1)
