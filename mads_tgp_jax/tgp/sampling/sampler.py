"""The MCMC's steps, on the host. All the chains of all outputs share each call to the device."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from mads_tgp_jax.tgp.device import Packed
from mads_tgp_jax.tgp.sampling.chain import Chain
from mads_tgp_jax.tgp.sampling.hamiltonian import End, Start, transition
from mads_tgp_jax.tgp.sampling.target import LeafState, Target, inform_leaves, score_leaves
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.queries import Query, Routine, Score, run_together
from mads_tgp_jax.tgp.trees.space import Node

_LEAPFROG_STEPS = (3, 10)  # the fewest and the most: more sites need longer trajectories
_MOVES = 2  # of the tree in a step, or more in a large one
_TARGET_ACCEPTANCE = 0.75
_LEAVES_A_CALL = 32


class _Block(NamedTuple):
    """What one trajectory moves: a chain's whole tree with the shared sites, or one leaf."""

    chain: Chain
    node: Node


class Sampler:
    """A step is a few tree moves, and then one transition of NumPyro's kernel.

    With a `shape`, a chain's hyperparameters move together, and the device has room for that many
    chains and leaves. With None each leaf moves alone, as leaves are independent given the shared
    sites, and those take a random walk.
    """

    def __init__(
        self,
        target: Target,
        algorithm: str,
        table: Array,
        shape: tuple[int, int] | None,
        rng: np.random.Generator,
    ) -> None:
        self.target, self.rng = target, rng
        self._algorithm, self._table = algorithm, table
        self._apart, self._shape = shape is None, shape or (_LEAVES_A_CALL, 1)
        self._birth = BirthProposal(*target.parameters.leaf)
        self._tree_moves, self._shared_next = _MOVES, False

    def step(self, chains: Sequence[Chain], gain: float = 0.0, trees: bool = True) -> None:
        """A `gain` above 0 tunes the kernels, which only burn-in may."""
        if gain:
            leaves = sum(chain.root.n_leaves for chain in chains) / len(chains)
            self._tree_moves = max(_MOVES, round(leaves / 4))
        if self._apart and self._shared_next and not gain:
            self._walk_shared(chains, gain)
            self._shared_next = False
            return
        if trees:
            self.edit_trees(chains, self._move_tree)
        if not self._apart:
            self._move_together(chains, gain)
            return
        self._move_leaves(chains, gain)
        self._shared_next = not gain
        if gain:
            self._walk_shared(chains, gain)

    def edit_trees(
        self, chains: Sequence[Chain], edit: Callable[[moves.Mover, Node], Routine[Node]]
    ) -> None:
        def answer(queries: list[tuple[int, Query]]) -> list[Score]:
            leaves = [
                LeafState(rows + chains[i].offset, chains[i].shared, z) for i, (rows, z) in queries
            ]
            values, _, log_leaf = score_leaves(self.target, self._table, leaves)
            return [
                Score(own[: len(leaf.rows) + 1], log_prior)
                for leaf, own, log_prior in zip(leaves, values, log_leaf.tolist(), strict=True)
            ]

        routines = [edit(moves.Mover(c.space, self._birth, self.rng), c.root) for c in chains]
        with np.errstate(divide="ignore", invalid="ignore"):  # A forbidden cut has a log of -inf.
            for chain, root in zip(chains, run_together(routines, answer), strict=True):
                chain.root = root

    def learn_masses(self, chains: Sequence[Chain], gain: float) -> None:
        states = [state for chain in chains for state in _leaf_states(chain, chain.shared)]
        measured = _by_chain(chains, inform_leaves(self.target, self._table, states))
        for chain, matrices in zip(chains, measured, strict=True):
            chain.mass.learn([leaf.cell for leaf in chain.root.leaves()], matrices, gain)

    def _move_tree(self, mover: moves.Mover, root: Node) -> Routine[Node]:
        for _ in range(self._tree_moves):
            root = yield from moves.move(mover, root)
        return root

    def _move_together(self, chains: Sequence[Chain], gain: float) -> None:
        start, end = self._run([_Block(chain, chain.root) for chain in chains], gain)
        least = self.target.parameters.shared.spread**-2 / 2
        for i, chain in enumerate(chains):
            chain.root, chain.shared = chain.root.with_z(iter(end.z[i])), end.shared[i]
            chain.set_energy(end.energy[i])
            if gain:  # One wild gradient must not freeze a chain.
                gradient = end.shared_gradient[i] / start.shared_scale[i]
                change = np.fmin(gradient**2, 30 * chain.curvature) - chain.curvature
                chain.curvature = np.maximum(chain.curvature + gain / 2 * change, least)

    def _move_leaves(self, chains: Sequence[Chain], gain: float) -> None:
        blocks = [_Block(chain, leaf) for chain in chains for leaf in chain.root.leaves()]
        ends = []
        for first in range(0, len(blocks), _LEAVES_A_CALL):
            batch = blocks[first : first + _LEAVES_A_CALL]
            ends.append([values[: len(batch)] for values in self._run(batch, gain)[1]])
        end = End(*map(np.concatenate, zip(*ends, strict=True)))
        z, parts = iter(end.z[:, 0]), np.column_stack([end.energy, end.log_shared])
        for chain, own in zip(chains, _by_chain(chains, parts), strict=True):
            chain.root = chain.root.with_z(z)
            # Each leaf's energy has the shared sites' prior, which must count once.
            chain.set_energy(own[:, 0].sum() + own[1:, 1].sum())

    def _walk_shared(self, chains: Sequence[Chain], gain: float) -> None:
        """A Metropolis step, which needs no gradient."""
        proposed = [c.shared + self.rng.normal(0, 2 / np.sqrt(c.curvature)) for c in chains]
        states = [s for c, new in zip(chains, proposed, strict=True) for s in _leaf_states(c, new)]
        values, log_shared, log_leaf = score_leaves(self.target, self._table, states)
        of_leaves = values[np.arange(len(states)), [len(state.rows) for state in states]] + log_leaf
        parts = _by_chain(chains, np.column_stack([of_leaves, log_shared]))
        for chain, shared, own in zip(chains, proposed, parts, strict=True):
            new = chain.root.log_prior + own[:, 0].sum() + own[0, 1]
            if accepted := bool(new > chain.log_density - self.rng.standard_exponential()):
                chain.shared, chain.log_density = shared, new
            chain.curvature = chain.curvature * math.exp(-2 * gain * (accepted - 0.45))

    def _run(self, blocks: list[_Block], gain: float) -> tuple[Start, End]:
        start, rows = self._starts(blocks)
        sites = self.target.parameters.leaf_size
        steps = np.clip(sites // 2 if self._apart else sites - 1, *_LEAPFROG_STEPS).astype(float)
        schedule = self.target.batching.schedule(rows, len(rows))
        end = self._transition(Packed.of(steps, *schedule, *start))
        for (chain, node), acceptance in zip(blocks, end.acceptance, strict=False) if gain else ():
            own, change = node.cell.rows, 2 * gain * (acceptance - _TARGET_ACCEPTANCE)
            chain.log_step_size[own] = np.minimum(chain.log_step_size[own] + change, 0.0)
        return start, end

    def _transition(self, plan: Packed) -> End:
        return transition((self.target, self._algorithm), self._table, plan)

    def _starts(self, blocks: list[_Block]) -> tuple[Start, list[Any]]:
        """And the rows of each slot's leaf."""
        parameters, rng, (count, slots) = self.target.parameters, self.rng, self._shape
        k, d = parameters.shared_size, parameters.leaf_size
        start = Start(
            shared=np.zeros((count, k)),
            z=np.zeros((count, slots, d)),
            count=np.zeros((count, slots)),
            shared_scale=np.zeros((count, k)),
            root=np.zeros((count, slots, d, d)),
            momentum=rng.standard_normal((count, k + slots * d)),
            key=rng.integers(2**32, size=(count, 2), dtype=np.uint32),
        )
        rows: list[Any] = [None] * (count * slots)
        for i, (chain, node) in enumerate(blocks):
            # Jittered, since a new tree may need shorter steps than those it was tuned for.
            step_size, leaves = chain.step_size(node.cell) * rng.uniform(0.5, 1.3), node.leaves()
            start.shared[i], start.z[i] = chain.shared, leaves[0].z
            start.shared_scale[i] = 0.0 if self._apart else step_size / np.sqrt(chain.curvature)
            # Momentum that moves nothing would keep NUTS from seeing a U-turn.
            start.momentum[i, : k * self._apart] = start.momentum[i, k + len(leaves) * d :] = 0.0
            for slot, leaf in enumerate(leaves):
                start.z[i, slot], start.count[i, slot] = leaf.z, len(leaf.cell.rows)
                start.root[i, slot] = step_size * chain.mass.inverse_root(leaf.cell)
                rows[i * slots + slot] = leaf.cell.rows + chain.offset
        return start, rows


def _leaf_states(chain: Chain, shared: np.ndarray) -> list[LeafState]:
    return [
        LeafState(leaf.cell.rows + chain.offset, shared, leaf.z) for leaf in chain.root.leaves()
    ]


def _by_chain(chains: Sequence[Chain], of_leaves: np.ndarray) -> list[np.ndarray]:
    return np.split(of_leaves, np.cumsum([chain.root.n_leaves for chain in chains[:-1]], dtype=int))
