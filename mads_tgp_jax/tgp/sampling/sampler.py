"""The MCMC's steps, on the host. All chains move at once, and share each call to the device."""

import itertools
import math
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.device import is_wide
from mads_tgp_jax.tgp.sampling.hamiltonian import End, Start, Transition
from mads_tgp_jax.tgp.sampling.starts import NOT_FINITE
from mads_tgp_jax.tgp.sampling.target import Density, Shared
from mads_tgp_jax.tgp.sampling.tuning import Tuning
from mads_tgp_jax.tgp.trees import learning, moves
from mads_tgp_jax.tgp.trees.arrays import Indices, Leaves, Trees, chosen
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.prior import TreeArrays

_FEW_POINTS = 64  # More bring the sites' posterior near to a normal, which short moves cover.
_MOVES = 2  # of the tree in a cycle, or more in a large one
_CHEAP_CELL = {False: 128, True: 512}  # on a CPU, and on an accelerator; see `Mover`
_TARGET_ACCEPTANCE = 0.8
_FEW_SHARED = 2  # sites. More of them tie the leaves together, and mix badly by a random walk.
_WALK_LENGTH = 2.0  # in posterior deviations
_STEPS_A_MEASURE = 6  # between the first two measurements of the masses; later ones are rarer


class Chains:
    """The states of many chains, and their tuning."""

    def __init__(self, trees: Trees, curvature: Shared, step_sizes: Values, spread: Values) -> None:
        self.trees = trees
        self.curvature = curvature  # of the log density along each shared site, which is its mass
        self.tuning = Tuning(step_sizes, trees.order.shape[1], spread)

    @property
    def step_size(self) -> Values:
        each = np.arange(len(self.curvature))
        return self.tuning.step_size(each, self.trees.rows((each, 0 * each)))


class Sampler:
    """Takes steps in cycles of two or three, each of which leaves the posterior as it is.

    1. The tree prior's sites move, if it has any. Reversible-jump moves change the trees, and then
       NumPyro's kernel moves the other sites.
    2. The shared sites take a step of a random walk, which needs no gradient.
    3. With more than a few points, a third step does nothing.

    Draws of one cycle still differ in σ², and in where a boundary lies between the data. That is
    most of the uncertainty, and such draws share their factors in a prediction.

    Leaves are independent given the shared sites, so each has a separate trajectory, which is
    accepted by itself. A single leaf takes the shared sites along.
    """

    def __init__(
        self,
        density: Density,
        space: TreeArrays,
        algorithm: str,
        points: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._space, self._rng = density, space, rng
        parameters = self._parameters = density.target.parameters
        learning.refuse_names(space, parameters.evaluate.shapes.sites)
        sites = parameters.leaf_size  # More of them need longer trajectories.
        if points <= _FEW_POINTS:
            self._cycle, self._leapfrog_steps = 2, int(np.clip(sites + 1, 6, 10))
        else:
            self._cycle, self._leapfrog_steps = 3, int(np.clip(sites // 3 + 1, 3, 8))
        fixed_steps = self._leapfrog_steps if is_wide() else None
        self._transition = Transition(density.target, algorithm, fixed_steps)
        birth = BirthProposal(*parameters.leaf)
        self._mover = moves.Mover(space, birth, rng, density.score, _CHEAP_CELL[is_wide()])
        # A series of short fits must not repeat the same few kinds of move.
        first = 2 * int(rng.integers(len(moves.SCHEDULE) // 2))
        self._kinds = itertools.islice(itertools.cycle(moves.SCHEDULE), first, None)
        self._together = parameters.shared_size > _FEW_SHARED
        self._tree_moves = _MOVES

    def expect(self, points: int) -> None:
        """Starts compiling the move of a leaf of so many points."""
        if self._transition.algorithm != "MAP" and not self._together:
            shapes = Start.shapes(self._parameters.shared_size, 1, self._parameters.leaf_size)
            self._density.table.expect(self._transition, sum(map(math.prod, shapes)), points)

    def tune(self, chains: Chains, steps: int, bar: Any) -> None:
        """Burn-in: steps that also adapt the step sizes and the masses. `bar` counts them."""
        density, measured = self._density, 0
        bar.total += steps
        for number in range(steps):
            if number == _STEPS_A_MEASURE * (2**measured - 1):
                # The masses are averaged over the places that the chain has been.
                leaves, shared = chains.trees.leaves(), chains.trees.shared
                information = density.expand(leaves, shared).information
                chains.tuning.learn(leaves, information, gain=1 / (1 + measured))
                if measured < 2:
                    shared[:], chains.curvature = density.fit_shared(
                        leaves, shared, chains.curvature
                    )
                measured += 1
            self._tree_moves = max(_MOVES, round(chains.trees.n_leaves.mean() / 4))
            self.step(chains, number, gain=1 / math.sqrt(number / self._cycle + 4))
            bar.update()
        if (chains.trees.log_given_tree == -np.inf).any():
            raise FloatingPointError(NOT_FINITE)

    def step(self, chains: Chains, number: int, gain: float = 0.0) -> None:
        """`number` counts the steps. A `gain` above 0 tunes the kernels, which only burn-in may."""
        with np.errstate(divide="ignore", invalid="ignore"):  # What is forbidden has a log of -inf.
            if number % self._cycle == 0:
                self._move_trees(chains)
                self._move_sites(chains, gain)
            elif number % self._cycle == 1 and self._parameters.shared_size and not self._together:
                self._walk_shared(chains)

    def _move_trees(self, chains: Chains) -> None:
        learning.move_sites(self._space, chains.trees, self._rng)
        counts = np.zeros((2, len(chains.curvature)))
        for kind in itertools.islice(self._kinds, self._tree_moves):
            chains.trees = moves.move(self._mover, chains.trees, kind, counts)
        chains.trees.statistics[:, 2] = counts[1] / counts[0]

    def _move_sites(self, chains: Chains, gain: float) -> None:
        """A trajectory moves a block: one leaf, or with many shared sites all of a tree's."""
        trees, nodes = chains.trees, chains.trees.leaf_nodes()
        leaves, n_leaves = trees.leaves(nodes), trees.n_leaves
        if self._together:
            tree, first, count = np.arange(len(n_leaves)), n_leaves.cumsum() - n_leaves, n_leaves
            rows = trees.rows((tree, 0 * tree))
        else:
            tree, first, count = leaves.tree, np.arange(len(leaves.z)), np.ones_like(leaves.tree)
            rows = leaves.rows
        # Jittered, since a new tree may need shorter steps than those it was tuned for.
        step_size = chains.tuning.step_size(tree, rows) * (0.6 + 0.7 * self._rng.random(len(tree)))
        roots = chains.tuning.inverse_root(leaves)
        acceptance, log_shared, log_leaves, diverged = np.empty((4, len(tree)))
        slots = 2 ** np.ceil(np.log2(count)).astype(int)  # Each number of slots compiles.
        for width in set(slots.tolist()):
            (blocks,) = (slots == width).nonzero()
            is_used = np.arange(width) < count[blocks, None]
            members = first[blocks, None] + is_used * np.arange(width)
            end, diverged[blocks] = self._trajectories(
                chains, leaves, roots, members, is_used, step_size[blocks]
            )
            acceptance[blocks], log_shared[blocks], log_leaves[blocks] = end[:3]
            trees.shared[tree[blocks]] = end.shared
            trees.z[chosen(nodes, members[is_used])] = end.z[is_used]
        if gain:
            chains.tuning.scale_step_size(tree, rows, 2 * gain * (acceptance - _TARGET_ACCEPTANCE))
        trees.statistics[tree[diverged > 0], 0] = 1  # It stays until a draw is kept.
        trees.statistics[:, 1] = np.bincount(tree, acceptance) / np.bincount(tree)
        trees.log_given_tree[tree] = log_shared
        total = trees.log_given_tree + np.bincount(tree, log_leaves)
        trees.log_given_tree[:] = np.where(np.isfinite(total), total, -np.inf)

    def _trajectories(
        self,
        chains: Chains,
        leaves: Leaves,
        roots: np.ndarray,
        members: Indices,
        is_used: np.ndarray,
        step_size: Values,
    ) -> tuple[End, Values]:
        """Of blocks whose slots hold these `members` of the leaves, and whether each diverged."""
        rng, tree = self._rng, leaves.tree[members[:, 0]]
        shared, z = chains.trees.shared[tree], leaves.z[members]
        is_whole = (is_used.sum(axis=1) == chains.trees.n_leaves[tree])[:, None]
        # Momentum that moves nothing would keep NUTS from seeing a U-turn.
        moves = np.hstack([is_whole.repeat(shared.shape[1], 1), is_used.repeat(z.shape[2], 1)])
        start = Start(
            shared=shared,
            z=z,
            shared_scale=is_whole * step_size[:, None] / np.sqrt(chains.curvature[tree]),
            root=(is_used * step_size[:, None])[..., None, None] * roots[members],
            momentum=moves * rng.standard_normal(moves.shape),
            steps=np.full(len(z), self._leapfrog_steps),
            key=np.floor(2**32 * rng.random((len(z), 2))),
        )
        rows = np.where(is_used[..., None], leaves.rows[members], -1)
        ends = self._density.table.map(self._transition, start.packed(), rows, 4 + moves.shape[1])
        return End.unpacked(ends[:, :-1], start), ends[:, -1]

    def _walk_shared(self, chains: Chains) -> None:
        """A Metropolis step. A single leaf's trajectory has moved the shared sites already."""
        trees = chains.trees
        walks = trees.is_split[:, 0]
        if not walks.any():
            return
        length = _WALK_LENGTH / math.sqrt(trees.shared.shape[1])
        shared = self._rng.normal(trees.shared, length / np.sqrt(chains.curvature))
        leaves = trees.leaves((walks[:, None] & trees.is_leaf).nonzero())
        new = self._density.given_trees(leaves, shared)
        accepted = walks & (new > trees.log_given_tree - self._rng.standard_exponential(len(new)))
        trees.shared[accepted], trees.log_given_tree[accepted] = shared[accepted], new[accepted]
