"""The tree prior's sites, given the trees. The data play no part, so the device is not asked."""

from collections.abc import Iterable

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.trees.arrays import Trees
from mads_tgp_jax.tgp.trees.prior import TreeArrays

_MOST_STEPS = 64  # of the random walk, in one sweep
_FIRST_SWEEPS = 4
_STEP = 2.0  # its median length, in deviations of the prior


def move_sites(space: TreeArrays, trees: Trees, rng: np.random.Generator) -> None:
    """Metropolis steps on p(sites)·p(tree | sites), for all the trees at once.

    A sweep first proposes a draw from the prior, which a small tree mostly accepts. Then each entry
    takes a step of a random walk, whose length is random too, so that it needs no tuning.
    """
    if not (by_cell := space.limits.by_cell) or not by_cell.size:
        return
    count, spread = len(trees.order), np.ptp(np.quantile(by_cell.usual, [0.16, 0.84], 0), 0) / 2

    def step(sites: np.ndarray, log_ratio: Values | float) -> np.ndarray:
        new = trees._replace(sites=sites)
        if by_cell.cuts_read_sites:
            space.lay(new := new.take(np.arange(count)), (trees.depth == 0).nonzero())
        log_prior = new.log_prior if by_cell.cuts_read_sites else space.log_prior(new)
        # A tree that is impossible at both values has no say.
        log_ratio += np.where(log_prior == trees.log_prior, 0.0, log_prior - trees.log_prior)
        accepted = log_ratio > -rng.standard_exponential(count)
        trees.sites[accepted], trees.span[accepted] = sites[accepted], new.span[accepted]
        trees.log_prior[accepted] = log_prior[accepted]
        return accepted

    with np.errstate(divide="ignore", invalid="ignore"):
        step(by_cell.draw(count, rng), 0.0)
        density = by_cell.of_sites(trees.sites)[0]
        for entry in rng.permutation(by_cell.size)[:_MOST_STEPS]:
            sites = trees.sites.copy()
            sites[:, entry] += rng.normal(0, _STEP * spread[entry] * rng.lognormal(size=count))
            proposed = by_cell.of_sites(sites)[0]
            density = np.where(step(sites, proposed - density), proposed, density)


def start_sites(space: TreeArrays, trees: Trees, rng: np.random.Generator) -> None:
    """Gives trees that a search has found sites that suit them."""
    for _ in range(_FIRST_SWEEPS):
        move_sites(space, trees, rng)


def values_of(space: TreeArrays, trees: Trees) -> tuple[Values | float, dict[str, np.ndarray]]:
    """The log prior density of each tree's sites, and their values by name."""
    by_cell = space.limits.by_cell
    return by_cell.of_sites(trees.sites) if by_cell and by_cell.size else (0.0, {})


def refuse_names(space: TreeArrays, of_leaves: Iterable[str]) -> None:
    """Both priors' sites go into one `samples`."""
    if (by_cell := space.limits.by_cell) and (both := set(by_cell.names) & set(of_leaves)):
        raise ValueError(f"prior and tree_prior both have a site {min(both)!r}: rename one")
