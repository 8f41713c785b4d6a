"""One Markov chain: its state, its tuning, and what it carries from one fit to the next."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.trees.space import Cell, Node, TreeSpace
from mads_tgp_jax.tgp.trees.sparsity import InputWeights
from mads_tgp_jax.tgp.trees.tree import Leaf, Tree

_REMEMBERED = 512
_FIRST_STEP_SIZE = 0.4  # in posterior deviations


class Checkpoint(NamedTuple):
    """A chain apart from its data, from which another fit can go on."""

    tree: Tree
    shared: Float[np.ndarray, " shared"]
    z: Float[np.ndarray, "slots leaf"]
    step_size: float
    curvature: Float[np.ndarray, " shared"]  # of the log density along each, which is its mass

    @classmethod
    def fresh(cls, parameters: Parameters, rng: np.random.Generator) -> "Checkpoint":
        shared, z = (
            centre + spread * rng.normal(0, 0.5, len(centre))
            for centre, spread in (parameters.shared, parameters.leaf)
        )
        return cls(Leaf(0), shared, z[None], _FIRST_STEP_SIZE, parameters.shared.spread**-2)


class State(NamedTuple):
    """A chain after one step."""

    root: Node
    shared: Float[np.ndarray, " shared"]
    log_density: float  # of the tree and the hyperparameters together, up to a constant


class Mass:
    """HMC's mass matrix for any leaf: the prior's precision, plus the information of its points.

    Burn-in shares each leaf's information among its points. So a leaf that no tree has had yet gets
    a mass that suits it, and the mass depends on the tree alone, as the kernel needs.
    """

    def __init__(self, points: int, spread: Float[np.ndarray, " leaf"]) -> None:
        self._precision = np.diag(spread**-2)
        self._shares = np.zeros((1, self._precision.size))
        self._share_of = np.zeros(points, dtype=int)
        self._roots: dict[Cell, np.ndarray] = {}

    def learn(self, cells: list[Cell], measured: np.ndarray, gain: float) -> None:
        """Move each cell's information towards the `measured` one, where that is finite."""
        old = np.array([self._information(cell) for cell in cells])
        new = np.where(np.isfinite(measured).all(axis=(1, 2), keepdims=True), measured, old)
        counts = np.array([max(len(cell.rows), 1) for cell in cells])
        self._shares = (old + gain * (new - old)).reshape(len(cells), -1) / counts[:, None]
        self._share_of[:], self._roots = 0, {}
        for number, cell in enumerate(cells):
            self._share_of[cell.rows] = number

    def inverse_root(self, cell: Cell) -> Float[np.ndarray, "leaf leaf"]:
        """R, where RRᵀ is the inverse of the cell's mass."""
        if cell not in self._roots:
            if len(self._roots) > _REMEMBERED:
                self._roots.clear()
            values, vectors = np.linalg.eigh(self._precision + self._information(cell))
            self._roots[cell] = vectors / np.sqrt(values.clip(self._precision.diagonal().min()))
        return self._roots[cell]

    def _information(self, cell: Cell) -> np.ndarray:
        counts = np.bincount(self._share_of[cell.rows], minlength=len(self._shares))
        return (counts @ self._shares).reshape(self._precision.shape)


class Chain:
    """A chain on the data of `space`, whose rows begin at `offset` in the device's table."""

    def __init__(
        self, space: TreeSpace, offset: int, cell: Cell, start: Checkpoint, parameters: Parameters
    ) -> None:
        self.space, self.offset = space, offset
        self.root, self.shared = space.adopt(start.tree, start.z, cell), start.shared
        self.curvature = start.curvature
        # Kept for each point, like the mass, so that a leaf's depends on its points alone.
        self.log_step_size = np.full(max(space.data.modelled, 1), np.log(start.step_size))
        self.mass = Mass(space.data.modelled, parameters.leaf.spread)
        self.log_density = -math.inf
        is_sparse = space.prior.input_weights == "dirichlet"
        self.input_weights = InputWeights(space) if is_sparse else None

    @property
    def state(self) -> State:
        of_weights = self.input_weights.log_ratio(self.root) if self.input_weights else 0.0
        return State(self.root, self.shared, self.log_density + of_weights)

    def set_log_density(self, given_tree: float) -> None:
        """From that of the data and the hyperparameters."""
        is_finite = math.isfinite(given_tree)
        self.log_density = self.root.log_prior + given_tree if is_finite else -math.inf

    def scale_step_size(self, cell: Cell, log_factor: float) -> None:
        """A step of over one posterior deviation gains nothing."""
        self.log_step_size[cell.rows] = np.minimum(self.log_step_size[cell.rows] + log_factor, 0.0)

    def step_size(self, cell: Cell) -> float:
        values = self.log_step_size[cell.rows] if len(cell.rows) else self.log_step_size
        return math.exp(values.sum() / len(values))

    def checkpoint(self) -> Checkpoint:
        z = np.array([leaf.z for leaf in self.root.leaves()])
        return Checkpoint(
            self.space.export(self.root),
            self.shared,
            z,
            self.step_size(self.root.cell),
            self.curvature,
        )

    def take_in(self, cell: Cell) -> None:
        """Go on with the points of another cell."""
        tree, _, z, step_size, _ = self.checkpoint()
        self.log_step_size[:] = math.log(step_size)
        self.root = self.space.adopt(tree, z, cell)
