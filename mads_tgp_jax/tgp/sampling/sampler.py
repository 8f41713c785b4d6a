"""The MCMC's steps, on the host. All the chains of all outputs share each call to the device."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mads_tgp_jax.tgp.sampling.batches import Job, Table
from mads_tgp_jax.tgp.sampling.chain import Chain
from mads_tgp_jax.tgp.sampling.hamiltonian import End, Start, Transition
from mads_tgp_jax.tgp.sampling.target import LeafState, Target
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.queries import Probe, Query, Routine, Score, run_together
from mads_tgp_jax.tgp.trees.space import Node

T = TypeVar("T")

_FEW_POINTS = 64  # More bring the sites' posterior near to a normal, which short moves cover.
_MOVES = 2  # of the tree in a cycle, or more in a large one
_TARGET_ACCEPTANCE = 0.8
_FEW_SHARED = 2  # sites. More of them tie the leaves together, and mix badly by a random walk.
_WALK_LENGTH = 2.0  # in posterior deviations
_NO_ROWS = np.empty(0, dtype=int)


class _Block(NamedTuple):
    """What one trajectory moves: a chain's whole tree with the shared sites, or one leaf."""

    chain: Chain
    node: Node

    @property
    def is_whole(self) -> bool:
        return self.node is self.chain.root


class Sampler:
    """Its steps run in cycles of two or three. The first moves the tree, and then the sites by
    NumPyro's kernel. The second is a cheap random walk of the shared sites, and a third rests.
    Draws of one cycle still differ in σ², and in where a boundary lies between the data. That is
    most of the doubt, and such draws share their factors in a prediction.

    Leaves are independent given the shared sites, so each has a trajectory of its own, and is
    accepted by itself. A single leaf takes the shared sites along.
    """

    def __init__(
        self, target: Target, algorithm: str, table: Table, points: int, rng: np.random.Generator
    ) -> None:
        self.target, self.table, self.rng = target, table, rng
        sites = target.parameters.leaf_size  # More of them need longer trajectories.
        if points <= _FEW_POINTS:
            self.cycle, self._leapfrog_steps = 2, int(np.clip(sites + 1, 6, 10))
        else:
            self.cycle, self._leapfrog_steps = 3, int(np.clip(sites // 3 + 1, 3, 8))
        fixed_steps = self._leapfrog_steps if table.side_by_side else None
        self._transition = Transition(target, algorithm, fixed_steps)
        self._birth = BirthProposal(*target.parameters.leaf)
        self._together = target.parameters.shared_size > _FEW_SHARED
        self._walks = 0 < target.parameters.shared_size <= _FEW_SHARED
        self._tree_moves = _MOVES

    def step(self, chains: Sequence[Chain], number: int, gain: float = 0.0) -> None:
        """`number` counts the steps. A `gain` above 0 tunes the kernels, which only burn-in may."""
        if gain:
            leaves = sum(chain.root.n_leaves for chain in chains) / len(chains)
            self._tree_moves = max(_MOVES, round(leaves / 4))
        if number % self.cycle == 0:
            self.edit_trees(chains, self._move_tree)
            self._move_sites(chains, gain)
        elif number % self.cycle == 1 and self._walks:
            self._walk_shared([chain for chain in chains if chain.root.children])

    def run(
        self, chains: Sequence[Chain], routine: Callable[[moves.Mover, Node], Routine[T]]
    ) -> list[T]:
        """The result of a routine on each chain's tree."""

        def answer(queries: list[tuple[int, Query]]) -> list[Any]:
            asked: dict[bool, list[LeafState]] = {True: [], False: []}
            for i, query in queries:
                leaf = LeafState(query.rows + chains[i].offset, chains[i].shared, query.z)
                asked[isinstance(query, Probe)].append(leaf)
            scores = (Score(*s[:2]) for s in self.target.score(self.table, asked[False]))
            expansions = iter(self.target.expand(self.table, asked[True]))
            return [next(expansions if isinstance(q, Probe) else scores) for _, q in queries]

        movers = [moves.Mover(c.space, self._birth, self.rng, c.input_weights) for c in chains]
        routines = [routine(mover, c.root) for mover, c in zip(movers, chains, strict=True)]
        with np.errstate(divide="ignore", invalid="ignore"):  # A forbidden cut has a log of -inf.
            return run_together(routines, answer)

    def edit_trees(
        self, chains: Sequence[Chain], edit: Callable[[moves.Mover, Node], Routine[Node]]
    ) -> None:
        for chain, root in zip(chains, self.run(chains, edit), strict=True):
            chain.root = root

    def expect(self, chain: Chain, moves_too: bool) -> None:
        """Starts compiling for the sizes of its leaves: their scores, and perhaps their moves."""
        for leaf in chain.root.leaves():
            self.target.expect(self.table, LeafState(leaf.cell.rows, chain.shared, leaf.z))
            if moves_too and self._transition.algorithm != "MAP" and not self._together:
                blank = Start.blank(len(chain.shared), 1, len(leaf.z))
                self.table.expect(self._transition, Job(blank.packed(), [leaf.cell.rows]))

    def log_densities(self, cases: Sequence[tuple[Chain, np.ndarray]]) -> list[float]:
        """Of each chain's tree and sites, with the given shared sites in place of its own."""
        states = [
            LeafState(leaf.cell.rows + chain.offset, shared, leaf.z)
            for chain, shared in cases
            for leaf in chain.root.leaves()
        ]
        scores, totals = iter(self.target.score(self.table, states)), []
        for chain, _ in cases:
            leaves = [next(scores) for _ in range(chain.root.n_leaves)]
            of_leaves = sum(float(leaf.prefixes[-1]) + leaf.log_leaf for leaf in leaves)
            totals.append(chain.root.log_prior + leaves[0].log_shared + of_leaves)
        return totals

    def _move_tree(self, mover: moves.Mover, root: Node) -> Routine[Node]:
        for _ in range(self._tree_moves):
            root = yield from moves.move(mover, root)
        return root

    def _move_sites(self, chains: Sequence[Chain], gain: float) -> None:
        blocks = [
            _Block(chain, node)
            for chain in chains
            for node in ([chain.root] if self._together else chain.root.leaves())
        ]
        starts = list(map(self._start, blocks))
        results = self.table.map(self._transition, list(map(_job, blocks, starts)))
        ends: dict[Chain, list[End]] = {chain: [] for chain in chains}
        for (chain, node), end in zip(blocks, map(End.unpacked, results, starts), strict=True):
            ends[chain].append(end)
            if gain:
                chain.scale_step_size(node.cell, 2 * gain * (end.acceptance - _TARGET_ACCEPTANCE))
        for chain, moved in ends.items():
            chain.root = chain.root.with_z(z for end in moved for z in end.z)
            chain.shared = moved[0].shared
            chain.set_log_density(moved[0].log_shared + sum(end.log_leaves for end in moved))

    def _walk_shared(self, chains: Sequence[Chain]) -> None:
        """A Metropolis step, which needs no gradient."""
        length = _WALK_LENGTH / math.sqrt(self.target.parameters.shared_size)
        cases = [(c, self.rng.normal(c.shared, length / np.sqrt(c.curvature))) for c in chains]
        for (chain, shared), new in zip(cases, self.log_densities(cases), strict=True):
            if new > chain.log_density - self.rng.standard_exponential():
                chain.shared, chain.log_density = shared, new

    def _start(self, block: _Block) -> Start:
        (chain, node), rng = block, self.rng
        leaves, shared_size = node.leaves(), len(chain.shared)
        slots = 2 ** (len(leaves) - 1).bit_length()  # Each number of slots compiles.
        # Jittered, since a new tree may need shorter steps than those it was tuned for.
        step_size = chain.step_size(node.cell) * (0.6 + 0.7 * rng.random())
        z = np.array([leaf.z for leaf in leaves + leaves[:1] * (slots - len(leaves))])
        root = np.zeros((*z.shape, z.shape[1]))
        root[: len(leaves)] = [step_size * chain.mass.inverse_root(leaf.cell) for leaf in leaves]
        momentum = rng.standard_normal(shared_size + z.size)
        # Momentum that moves nothing would keep NUTS from seeing a U-turn.
        momentum[shared_size + z[: len(leaves)].size :] = 0.0
        shared_scale = step_size / np.sqrt(chain.curvature)
        if not block.is_whole:
            shared_scale[:] = momentum[:shared_size] = 0.0
        key = np.floor(2**32 * rng.random(2))
        return Start(chain.shared, z, shared_scale, root, momentum, self._leapfrog_steps, key)


def _job(block: _Block, start: Start) -> Job:
    rows = [leaf.cell.rows + block.chain.offset for leaf in block.node.leaves()]
    return Job(start.packed(), rows + [_NO_ROWS] * (len(start.z) - len(rows)))
