"""The proposal for a new leaf's hyperparameters, in unconstrained space.

In many dimensions a draw from the prior is hardly ever accepted, so most draws stay near the
parent. The component that ignores the parent lets two very different leaves be pruned.
"""

import numpy as np
from jaxtyping import Float

_CORRELATIONS = np.array([0.0, 0.8, 0.97])  # with the parent, in three equal components


class Newborn:
    def __init__(self, centre: Float[np.ndarray, " d"], spread: Float[np.ndarray, " d"]) -> None:
        self._centre = centre
        self._scales = np.sqrt(1 - _CORRELATIONS[:, None] ** 2) * spread

    def draw(self, parent: Float[np.ndarray, "chains d"], rng: np.random.Generator) -> np.ndarray:
        component = rng.integers(len(_CORRELATIONS), size=len(parent))
        mean = self._centre + _CORRELATIONS[component, None] * (parent - self._centre)
        return mean + self._scales[component] * rng.standard_normal(parent.shape)

    def log_density(self, child: np.ndarray, parent: np.ndarray) -> Float[np.ndarray, " chains"]:
        means = self._centre + _CORRELATIONS[:, None] * (parent - self._centre)[:, None]
        standard = (child[:, None] - means) / self._scales
        components = -(standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * self._scales)).sum(axis=2)
        return np.logaddexp.reduce(components, axis=1) - np.log(len(_CORRELATIONS))
