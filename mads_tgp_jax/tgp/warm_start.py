"""Carries the chains of an earlier fit over to new data."""

import math
from typing import Any

import numpy as np

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.sampling.chain import Checkpoint
from mads_tgp_jax.tgp.trees.tree import rescaled

# A fit with another kernel, without known noise, or from format 1 or 2 may lack these sites.
_OPTIONAL_SITES: list[list[Any]] = [
    [name, False, []] for name in ("smoothness", "sigma_squared", "coefficient_variance")
]


def carried_over(earlier: Draws, data: Dataset, parameters: Parameters) -> list[Checkpoint]:
    """Where the chains of an earlier fit ended, for these data and sites.

    A site that only one of the fits may have starts at its prior's centre.
    """
    old, new = earlier.signature, parameters.signature
    same_inputs = earlier.data.x.shape[1] == data.x.shape[1] and earlier.data.levels == data.levels
    essential = [[site for site in sites if site not in _OPTIONAL_SITES] for sites in (old, new)]
    if not same_inputs or essential[0] != essential[1]:
        raise ValueError("warm_start was fitted with other inputs, or a prior with other sites")

    def entries(signature: list[list[Any]]) -> list[tuple[str, int]]:
        """Of a leaf's vector z."""
        leaf_sites = [(name, shape) for name, is_shared, shape in signature if not is_shared]
        return [(name, i) for name, shape in leaf_sites for i in range(math.prod(shape))]

    starts = []
    for chain in earlier.chains:
        z = np.tile(parameters.leaf.centre, (len(chain.z), 1))
        for values, entry in zip(chain.z.T, entries(old), strict=True):
            if entry in entries(new):
                z[:, entries(new).index(entry)] = values
        tree = rescaled(chain.tree, earlier.data.scaling, data.scaling)
        starts.append(chain._replace(tree=tree, z=z))
    return starts
