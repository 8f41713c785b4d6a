"""Burn-in: each chain finds a good tree by itself, and tunes its kernel. None sees another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mads_tgp_jax.tgp.sampling import ahead
from mads_tgp_jax.tgp.sampling.chain import Chain, Checkpoint
from mads_tgp_jax.tgp.sampling.sampler import Sampler
from mads_tgp_jax.tgp.trees.greedy import Regrowth, settled
from mads_tgp_jax.tgp.trees.growing import SURVEYED, Cliffs
from mads_tgp_jax.tgp.trees.moves import Mover
from mads_tgp_jax.tgp.trees.queries import Expansion, Probe, Routine
from mads_tgp_jax.tgp.trees.space import Cell, Node, TreeSpace

NOT_FINITE = (
    "the likelihood is not finite at any start that was tried: check that the kernel "
    "is positive definite, and that the prior allows a nugget"
)
_GROWTH = 4  # of the data, from one stage to the next
_FIRST_POINTS = 120
_STARTS = 20  # that a chain may try before its likelihood is finite
_STEPS_A_MEASURE = 6  # between two measurements of the kernel's masses
_SHARED_REACH = 3.0  # of a step towards the shared sites' mode, in posterior deviations


def stages(space: TreeSpace, rng: np.random.Generator) -> list[Cell]:
    """Growing random samples of the data, up to all of it. Few points find a tree cheaply."""
    rows, counts = rng.permutation(space.data.modelled), [space.data.modelled]
    least = max(_FIRST_POINTS, 8 * space.prior.min_leaf)
    while counts[0] > max(SURVEYED, 1.25 * least):
        counts.insert(0, max(counts[0] // _GROWTH, least))
    return [space.cell(rows[:count]) for count in counts]


def expansions(_: Mover, root: Node) -> Routine[list[Expansion]]:
    """Of each leaf, where it stands."""
    return (yield [Probe(leaf.cell.rows, leaf.z) for leaf in root.leaves()])


class BurnIn:
    """Takes chains of `sampler` to where their draws can be kept. `bar` counts the steps."""

    def __init__(self, sampler: Sampler, bar: Any) -> None:
        self._sampler, self._bar = sampler, bar
        self._cliffs: Cliffs = {}

    def find_trees(self, chains: Sequence[Chain]) -> None:
        """For chains that start from nothing."""
        spaces = dict.fromkeys(chain.space for chain in chains)
        cells = {space: stages(space, self._sampler.rng) for space in spaces}
        count = max(map(len, cells.values()))
        self._bar.total += count
        for stage in range(count):
            for chain in chains:
                chain.take_in(cells[chain.space][: stage + 1][-1])
            if chains[0].root.log_prior > -math.inf:  # Otherwise a leaf is over its cap.
                self._sampler.expect(chains[0], moves_too=stage == count - 1)
            if stage == 0:
                self._start_finite(chains)
                self._regrow(chains, thorough=False)
            self.refit(chains, settle=stage > 0)
            self._bar.update()
        ahead.wait_for_all()

    def refit(self, chains: Sequence[Chain], settle: bool = True) -> None:
        """For chains that have a tree. Its cuts `settle` first if there are new points."""
        if settle:
            self._sampler.edit_trees(chains, settled)
            if any(chain.root.log_prior == -math.inf for chain in chains):  # A leaf is too large.
                self._regrow(chains, thorough=False)
        self.fit_shared(chains)
        self._regrow(chains, thorough=True)

    def climb(self, chains: Sequence[Chain]) -> None:
        """Each chain ends at its mode, with its tree's evidence in place of its log density."""
        self._start_finite(chains)
        self.fit_shared(chains)
        modes = self._sampler.run(
            chains, lambda mover, root: Regrowth(mover, self._cliffs, thorough=False).valued(root)
        )
        for chain, mode in zip(chains, modes, strict=True):
            chain.root, chain.log_density = mode

    def tune(self, chains: Sequence[Chain], steps: int) -> None:
        """Steps of the sampler, which tune its kernels."""
        sampler = self._sampler
        self._bar.total += steps
        self._start_finite(chains)
        for number in range(steps):
            measured, rest = divmod(number, _STEPS_A_MEASURE)
            if not rest:  # The masses are averaged over the places that the chain has been.
                for chain, found in zip(chains, sampler.run(chains, expansions), strict=True):
                    cells = [leaf.cell for leaf in chain.root.leaves()]
                    information = np.array([leaf.information for leaf in found])
                    chain.mass.learn(cells, information, gain=1 / (1 + measured))
                if measured < 2:
                    self.fit_shared(chains)
            sampler.step(chains, number, gain=1 / math.sqrt(number / sampler.cycle + 4))
            self._bar.update()
        if any(chain.log_density == -math.inf for chain in chains):
            raise FloatingPointError(NOT_FINITE)

    def fit_shared(self, chains: Sequence[Chain]) -> None:
        """Measures the curvature along each shared site, and steps towards their mode.

        A parabola through three points gives both.
        """
        sampler, prior = self._sampler, self._sampler.target.parameters.shared
        if not (size := len(prior.centre)):
            return
        shifts = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        cases = [(c, c.shared + shift / np.sqrt(c.curvature)) for c in chains for shift in shifts]
        heights = np.reshape(sampler.log_densities(cases), (len(chains), -1))
        trials = []
        for chain, (here, *around) in zip(chains, heights, strict=True):
            if not np.isfinite([here, *around]).all():
                continue
            up, down = np.reshape(around, (2, size))
            width = 1 / np.sqrt(chain.curvature)
            chain.log_density = here
            chain.curvature = np.maximum((2 * here - up - down) / width**2, prior.spread**-2)
            step = (up - down) / (2 * width) / chain.curvature
            reach = _SHARED_REACH * np.minimum(width, prior.spread / 2)
            trials.append((chain, chain.shared + step.clip(-reach, reach)))
        for (chain, shared), height in zip(trials, sampler.log_densities(trials), strict=True):
            if height > chain.log_density:
                chain.shared, chain.log_density = shared, height

    def _regrow(self, chains: Sequence[Chain], thorough: bool) -> None:
        self._sampler.edit_trees(
            chains, lambda mover, root: Regrowth(mover, self._cliffs, thorough).improved(root)
        )
        if any(chain.root.log_prior == -math.inf for chain in chains):
            raise ValueError(
                "no tree was found whose leaves are all small enough: raise max_leaf_points or "
                "max_leaves, or average the response over repeated points"
            )

    def _start_finite(self, chains: Sequence[Chain]) -> None:
        """A chain whose likelihood is not finite gets other hyperparameters, until it is."""
        parameters, rng = self._sampler.target.parameters, self._sampler.rng
        chains = [chain for chain in chains if chain.root.log_prior > -math.inf]
        for _ in range(_STARTS):
            heights = self._sampler.log_densities([(chain, chain.shared) for chain in chains])
            chains = [c for c, height in zip(chains, heights, strict=True) if height == -math.inf]
            if not chains:
                return
            for chain in chains:
                fresh = [Checkpoint.fresh(parameters, rng) for _ in range(chain.root.n_leaves)]
                chain.root = chain.root.with_z(start.z[0] for start in fresh)
                chain.shared = fresh[0].shared
        raise FloatingPointError(NOT_FINITE)
