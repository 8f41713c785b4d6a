"""The record of a fit: all that predictions, diagnostics and files are made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.leaves.likelihood import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.sampling.chain import Checkpoint
from mads_tgp_jax.tgp.trees.tree import Tree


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

    def by_chain(self, values: Any) -> np.ndarray:
        """Values with a row a draw, as (chains, draws, ...). Drops a first, incomplete turn."""
        chains = min(len(self.chains), len(self.trees))
        values = np.asarray(values)[len(self.trees) % chains :]
        return values.reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)
