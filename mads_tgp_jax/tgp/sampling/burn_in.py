"""Burn-in: each chain finds a good tree by itself, and tunes its kernel. None sees another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mads_tgp_jax.tgp.sampling.chain import Chain, Checkpoint
from mads_tgp_jax.tgp.sampling.sampler import Sampler
from mads_tgp_jax.tgp.trees.greedy import SURVEYED, Regrowth, settled
from mads_tgp_jax.tgp.trees.space import Cell, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Direction

NOT_FINITE = (
    "the likelihood is not finite at any start that was tried: check that the kernel "
    "is positive definite, and that the prior allows a nugget"
)
_GROWTH = 4  # of the data, from one stage to the next
_FIRST_POINTS = 200
_STAGE_SHARE = 0.3  # of the steps, for each of several stages


def stages(space: TreeSpace, rng: np.random.Generator) -> list[Cell]:
    """Growing random samples of the data, up to all of it. Few points find a tree cheaply."""
    rows, counts = rng.permutation(space.data.modelled), [space.data.modelled]
    least = max(_FIRST_POINTS, 8 * space.prior.min_leaf)
    while counts[0] > max(SURVEYED, 1.25 * least):
        counts.insert(0, max(counts[0] // _GROWTH, least))
    return [space.cell(rows[:count]) for count in counts]


class BurnIn:
    """Runs chains of `sampler` to where their draws can be kept. `bar` counts the steps."""

    def __init__(self, sampler: Sampler, bar: Any) -> None:
        self._sampler, self._bar = sampler, bar

    def from_scratch(self, chains: Sequence[Chain], steps: int) -> None:
        cells = [stages(chain.space, self._sampler.rng) for chain in chains]
        count = max(map(len, cells))
        for stage in range(count):
            for chain, own in zip(chains, cells, strict=True):
                chain.take_in(own[min(stage, len(own) - 1)])
            own_steps = steps if count == 1 else math.ceil(_STAGE_SHARE * steps)
            if stage == 0:
                # A single leaf is far from its posterior, but a first tree needs no more.
                self.regrow(chains, thorough=False)
            else:
                self._sampler.edit_trees(chains, settled)
                if any(chain.root.log_prior == -math.inf for chain in chains):
                    self.regrow(chains, thorough=False)
            self._run(chains, own_steps, regrow_at=min(own_steps // 3, 5))

    def on_new_data(self, chains: Sequence[Chain], steps: int) -> None:
        self._sampler.edit_trees(chains, settled)
        if any(chain.root.log_prior == -math.inf for chain in chains):  # A leaf is too large.
            self.regrow(chains, thorough=False)
        self._run(chains, steps, regrow_at=steps // 3)

    def afresh(self, chains: Sequence[Chain], steps: int) -> None:
        for chain in chains:
            chain.restart(self._sampler.target.parameters, self._sampler.rng)
        self.from_scratch(chains, steps)

    def again(self, chains: Sequence[Chain], steps: int) -> None:
        """Another regrowth, and more tuning."""
        self._run(chains, math.ceil(_STAGE_SHARE * steps), regrow_at=0)

    def _run(self, chains: Sequence[Chain], steps: int, regrow_at: int) -> None:
        """Steps that tune the kernels. The masses are averaged since the regrowth."""
        sampler, since = self._sampler, 0
        self._bar.total += steps
        for done in range(steps):
            if done == regrow_at:
                self.regrow(chains, thorough=True)
                since = 0
            if since in (0, 3) or (since % 6 == 3 and done + 2 < steps):
                sampler.learn_masses(chains, gain=1 / (1 + since / 5))
            sampler.step(chains, gain=1 / math.sqrt(done + 4), trees=since > 0)
            since += 1
            for chain in chains:
                if chain.log_density == -math.inf:
                    self._redraw(chain)
            self._bar.update()
        if any(chain.log_density == -math.inf for chain in chains):
            raise FloatingPointError(NOT_FINITE)

    def regrow(self, chains: Sequence[Chain], thorough: bool) -> None:
        cliffs: dict[Cell, list[Direction]] = {}
        self._sampler.edit_trees(
            chains, lambda mover, root: Regrowth(mover, root, cliffs, thorough).improved()
        )
        if any(chain.root.log_prior == -math.inf for chain in chains):
            raise ValueError(
                "no tree was found whose leaves are all small enough: raise max_leaf_points or "
                "max_leaves, or average the response over repeated points"
            )

    def _redraw(self, chain: Chain) -> None:
        parameters, rng = self._sampler.target.parameters, self._sampler.rng
        fresh = [Checkpoint.fresh(parameters, rng) for _ in range(chain.root.n_leaves)]
        chain.root, chain.shared = chain.root.with_z(start.z[0] for start in fresh), fresh[0].shared
