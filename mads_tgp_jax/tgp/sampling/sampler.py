"""The host's half of the MCMC. All chains of all outputs share one device call a sweep."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mads_tgp_jax.tgp.leaves.likelihood import PADDING
from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.sampling.newborn import Newborn
from mads_tgp_jax.tgp.sampling.sweep import Plan, Position, Swept, Target, sweep
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.space import Layout, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Tree, count_leaves, leaves, renumbered

NOT_FINITE = (
    "the likelihood is not finite at any start that was tried: check that the kernel "
    "is positive definite, and that the prior allows a nugget"
)
_TARGET_ACCEPTANCE = 0.75
_RESCUE_PERIOD = 10


class Chain(NamedTuple):
    """All that one chain carries from a fit to the next."""

    tree: Tree
    z: Float[np.ndarray, " size"]
    step_size: float
    curvature: Float[np.ndarray, " size_of_one_slot"]  # the mean squared gradient: HMC's mass

    @classmethod
    def fresh(cls, parameters: Parameters, slots: int, rng: np.random.Generator) -> "Chain":
        start = parameters.centre + parameters.spread * rng.normal(0, 0.5, parameters.centre.shape)
        return cls(Leaf(0), parameters.for_slots(start, slots), 0.2, parameters.spread**-2)

    def carried_to(self, space: TreeSpace, parameters: Parameters) -> "Chain":
        """This chain on other data, which may allow other splits and another number of slots."""
        tree = space.adopt(self.tree)
        kept = list(leaves(tree))
        if len(kept) > space.slots:
            tree = kept[0]
        shared, rows = parameters.unpack(self.z)
        rows = rows[np.resize([leaf.slot for leaf in kept], space.slots)]
        return self._replace(tree=renumbered(tree), z=np.concatenate([shared, rows.ravel()]))


class Kept(NamedTuple):
    """The draws of one chain."""

    layouts: list[Layout]
    z: Float[np.ndarray, "draws size"]
    log_density: Float[np.ndarray, " draws"]  # of tree and z together, up to a constant
    last: Chain


def padded_slots(layouts: Sequence[Layout], size: int) -> Int[np.ndarray, "layouts size"]:
    slot = np.full((len(layouts), size), PADDING, dtype=np.int32)
    for row, layout in zip(slot, layouts, strict=True):
        row[: len(layout.slot)] = layout.slot
    return slot


class Sampler:
    """Runs `chains[i]` on the trees of `spaces[i]`, with scaled and padded `x[i]` and `y[i]`."""

    def __init__(
        self,
        target: Target,
        algorithm: str,
        spaces: list[TreeSpace],
        x: Float[np.ndarray, "chains p n"],
        y: Float[np.ndarray, "chains p"],
        chains: list[Chain],
        rng: np.random.Generator,
    ) -> None:
        self._target, self._algorithm, self._spaces, self._rng = target, algorithm, spaces, rng
        self._parameters = parameters = target.parameters
        self._slots = spaces[0].slots
        self._x, self._y = jax.device_put((x, y))
        self._tree_rng = random.Random(int(rng.integers(2**63)))  # Faster for single numbers.
        leaf = slice(parameters.shared_size, None)
        self._newborn = Newborn(parameters.centre[leaf], parameters.spread[leaf])
        self.layouts = [s.layout(c.tree) for s, c in zip(spaces, chains, strict=True)]
        z = np.array([chain.z for chain in chains])
        # An infinite energy marks a chain that has not been scored on these data.
        self.position = Position(z, np.full(len(z), np.inf), np.zeros_like(z))
        self._step_size = np.array([chain.step_size for chain in chains])
        self._curvature = np.array([chain.curvature for chain in chains])

    def burn_in(self, sweeps: int) -> None:
        """Sweep while tuning each chain's step size and mass, which stay fixed afterwards."""
        for done in range(sweeps):
            swept = self.sweep()
            gain = 1 / np.sqrt(done + 4)
            change = np.exp(2 * gain * (swept.accept_probability - _TARGET_ACCEPTANCE))
            self._step_size = np.minimum(self._step_size * change, 1.5)
            self._tune_mass(gain)
            self._restart_unscored()
            if done % _RESCUE_PERIOD == _RESCUE_PERIOD - 1:
                self._rescue_stragglers()
        if not np.isfinite(self.position.energy).all():
            raise FloatingPointError(NOT_FINITE)

    def keep(self, draws: int, thin: int) -> list[Kept]:
        layouts, positions = [], []
        for _ in range(draws):
            for _ in range(thin):
                self.sweep()
            layouts.append(list(self.layouts))
            positions.append(self.position)
        z, energy, _ = (np.stack(values, axis=1) for values in zip(*positions, strict=True))
        kept = []
        for i, own in enumerate(zip(*layouts, strict=True)):
            last = Chain(own[-1].tree, z[i, -1], self._step_size[i], self._curvature[i])
            log_density = np.array([layout.log_prior for layout in own]) - energy[i]
            kept.append(Kept(list(own), z[i], log_density, last))
        return kept

    def sweep(self) -> Swept:
        unscored = np.isinf(self.position.energy)
        proposals = [
            moves.Proposal(layout, 0.0) if stays else moves.propose(space, layout, self._tree_rng)
            for space, layout, stays in zip(self._spaces, self.layouts, unscored, strict=True)
        ]
        plan = self._plan(proposals)
        swept = jax.device_get(
            sweep(self._target, self._algorithm, self._x, self._y, self.position, plan)
        )
        self.position = swept.position
        for i in np.flatnonzero(swept.tree_accepted):
            self.layouts[i] = proposals[i].layout
        return swept

    def _plan(self, proposals: list[moves.Proposal]) -> Plan:
        rng, count = self._rng, len(proposals)
        new_z, log_jump = self._jump(np.array([proposal.jump for proposal in proposals]))
        log_ratio = np.array([proposal.log_ratio for proposal in proposals]) + log_jump
        mass = self._parameters.for_slots(self._curvature, self._slots)
        return Plan(
            slot=padded_slots(self.layouts, self._y.shape[1]),
            new_slot=padded_slots([proposal.layout for proposal in proposals], self._y.shape[1]),
            new_z=new_z,
            allowance=log_ratio + rng.standard_exponential(count),  # that is, minus log(uniform)
            momentum=np.sqrt(mass) * rng.standard_normal(mass.shape),
            inverse_mass=1 / mass,
            # Jittered, since a new tree may need shorter steps than those it was tuned for.
            step_size=self._step_size * rng.uniform(0.3, 1.3, count),
            key=rng.integers(2**32, size=(count, 2), dtype=np.uint32),
        )

    def _jump(self, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z with the newborn leaves filled in, and the proposal densities' part of the ratios."""
        direction, parent_slot, child_slot = jumps.T
        shared, rows = self._parameters.unpack(self.position.z.copy())
        chain = np.arange(len(jumps))
        parent, child = rows[chain, parent_slot], rows[chain, child_slot]
        child = np.where(direction[:, None] > 0, self._newborn.draw(parent, self._rng), child)
        rows[chain, child_slot] = child
        new_z = np.hstack([shared, rows.reshape(len(jumps), -1)])
        return new_z, -direction * self._newborn.log_density(child, parent)

    def _tune_mass(self, gain: float) -> None:
        # One mass serves all slots, so that a leaf's history does not bias its moves.
        shared, rows = self._parameters.unpack(self.position.gradient**2)
        in_use = np.array([count_leaves(layout.tree) for layout in self.layouts])
        squares = np.hstack([shared, rows.sum(axis=1) / in_use[:, None]])
        # One wild gradient must not freeze a chain.
        squares = np.minimum(squares, 30 * self._curvature)
        average = self._curvature + gain / 2 * (squares - self._curvature)
        self._curvature = np.maximum(average, 0.5 * self._parameters.spread**-2)

    def _rescue_stragglers(self) -> None:
        """A chain far below the best on its data would spend the draws climbing. It joins that one.

        The margin is wider than chance and a leaf's density together, so rival modes survive.
        """
        score = np.array([layout.log_prior for layout in self.layouts]) - self.position.energy
        margin = 10 + 2 * self._parameters.leaf_size
        leader = {self._spaces[i]: i for i in np.argsort(score)}
        best = np.array([leader[space] for space in self._spaces])
        source = np.where(score < score[best] - margin, best, np.arange(len(score)))
        self.layouts = [self.layouts[i] for i in source]
        self.position = Position(*(values[source] for values in self.position))
        self._step_size, self._curvature = self._step_size[source], self._curvature[source]

    def _restart_unscored(self) -> None:
        for i in np.flatnonzero(np.isinf(self.position.energy)):
            self.position = self.position._replace(z=self.position.z.copy())
            self.position.z[i] = Chain.fresh(self._parameters, self._slots, self._rng).z
