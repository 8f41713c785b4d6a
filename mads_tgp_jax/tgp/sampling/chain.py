"""A chain apart from its data, and the search for a tree that it starts from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.trees.tree import Tree

_GROUP = 8  # Up to so many chains each search for a tree. Of more, about so many share a search.


def count_searches(chains: int) -> int:
    """The searches for a tree that so many chains start from. Chain i has search i modulo this.

    The chains of one search are a superchain, in the terms of Margossian and others (2024).
    """
    return max(min(chains, _GROUP), chains // _GROUP)


def search_of_each(draws: int, chains: int) -> RowNumbers:
    """Of draws in which the chains take turns, and end together."""
    return np.arange(-draws, 0) % chains % count_searches(chains)


class Checkpoint(NamedTuple):
    """Where a chain stands. Another fit can go on from it."""

    tree: Tree
    shared: Float[np.ndarray, " shared"]
    z: Float[np.ndarray, "slots leaf"]
    step_size: float
    curvature: Float[np.ndarray, " shared"]  # of the log density along each, which is its mass
