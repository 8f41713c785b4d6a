"""The record of a fit: all that predictions, diagnostics and files are made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.sampling.chain import Checkpoint
from mads_tgp_jax.tgp.trees.tree import Coordinates, Tree


@dataclass(frozen=True)
class Draws:
    """NumPy arrays, with a row a draw and a column a slot. The chains take turns in the rows."""

    data: Dataset
    covariance: Covariance
    trees: list[Tree]
    hyper: Hyper
    sites: dict[str, np.ndarray]  # the prior's own; a shared one has no slots
    chi_squares: Float[np.ndarray, "draws slots"]  # σ² = (g + yᵀC⁻¹y) / this
    log_density: Float[np.ndarray, " draws"]
    chains: list[Checkpoint]  # where each ended
    signature: list[list[Any]]  # of the prior that the chains belong to

    def of_points(self, values: np.ndarray) -> np.ndarray:
        """Values by draw and slot, at each data point: that has one meaning in every draw."""
        points = Coordinates(self.data.x, self.data.scaling)
        slot = np.array([points.slots(tree) for tree in self.trees])
        return values[np.arange(len(slot))[:, None], slot]

    def samples(self) -> dict[str, np.ndarray]:
        """Each site's draws: a shared one's as they are, and a leaf's at each data point."""
        shared = {name for name, is_shared, _ in self.signature if is_shared}
        return {k: v.copy() if k in shared else self.of_points(v) for k, v in self.sites.items()}

    def by_chain(self, values: Any) -> np.ndarray:
        """Values with a row a draw, as (chains, draws, ...). Drops a first, incomplete turn."""
        chains = min(len(self.chains), len(self.trees))
        values = np.asarray(values)[len(self.trees) % chains :]
        return values.reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)
