"""Dirichlet weights of the inputs, so that a tree learns which few to split (Linero, 2018).

A split chooses among the inputs that can be cut in its cell, in proportion to their weights. That
set differs from cell to cell, so the weights cannot be integrated out, and each chain samples them.

They are independent gamma variables, whose shares are Dirichlet. Each has the shape 1 / n, so a few
inputs have most of the weight.
"""

import numpy as np

from mads_tgp_jax.tgp.trees.arrays import Trees
from mads_tgp_jax.tgp.trees.prior import TreeArrays


def redraw_weights(space: TreeArrays, trees: Trees, rng: np.random.Generator) -> None:
    """A Gibbs step given each tree. For a single leaf, it is a draw from the prior.

    A split divides by the sum S of its inputs' weights, and 1 / S is the integral of exp(-uS) over
    u. Given such a u for each split, the weights are gamma again.
    """
    is_input = trees.log_weights > -np.inf
    splits = tree, _ = (trees.is_split & (trees.axis >= 0)).nonzero()
    cuttable = trees.cuttable[splits]
    log_sums = np.logaddexp.reduce(trees.log_weights[tree], axis=1, where=cuttable, initial=-np.inf)
    log_u = np.log(rng.standard_exponential(len(tree))) - log_sums
    log_rates = np.zeros(is_input.shape)
    np.logaddexp.at(log_rates, tree, np.where(cuttable, log_u[:, None], -np.inf))
    shapes = np.ones(is_input.shape) / is_input.sum(axis=1, keepdims=True).clip(1)
    np.add.at(shapes, (tree, trees.axis[splits]), 1)
    # A draw with a small shape underflows, so it is taken as Gamma(shape + 1)·U^(1 / shape).
    logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
    trees.log_weights[:] = np.where(is_input, logs - log_rates, -np.inf)
    trees.log_prior[:] = space.log_prior(trees)
