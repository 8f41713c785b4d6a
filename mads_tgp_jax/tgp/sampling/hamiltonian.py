"""NumPyro's HMC or NUTS on the hyperparameters, given the tree.

One trajectory moves a block: one leaf's sites, or all of a chain's. It moves in whitened
coordinates u, with z = z₀ + Ru for the shared sites and for each leaf. R holds the step size and
the root of the inverse mass matrix, so NumPyro's kernel has 1 for both.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.sampling.target import Target

_NUTS_DEPTH = 6


class Start(NamedTuple):
    """Where a trajectory begins. The block's leaves fill its first slots.

    On the host, each array has one more axis in front, for many blocks.
    """

    shared: Any  # (shared,)
    z: Any  # (slots, leaf)
    shared_scale: Any  # (shared,): the diagonal of R; 0 if they stay
    root: Any  # (slots, leaf, leaf): R; 0 for a free slot
    momentum: Any  # (shared + slots * leaf,)
    steps: Any  # (): HMC's leapfrog steps
    key: Any  # (2,): the words of a Threefry key

    def packed(self) -> np.ndarray:
        """A row of numbers for each block, so that all go to the device in one transfer."""
        return np.column_stack(
            [part.reshape(len(part), math.prod(part.shape[1:])) for part in self]
        )

    @staticmethod
    def shapes(shared: int, slots: int, leaf: int) -> list[tuple[int, ...]]:
        """For so many shared sites, leaves, and sites of a leaf."""
        of_sites = [(shared,), (slots, leaf), (shared,), (slots, leaf, leaf)]
        return [*of_sites, (shared + slots * leaf,), (), (2,)]

    @classmethod
    def unpacked(cls, vector: Array, shared: int, slots: int, leaf: int) -> "Start":
        shapes = cls.shapes(shared, slots, leaf)
        parts = jnp.split(vector, np.cumsum(list(map(math.prod, shapes[:-1]))).tolist())
        return cls(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))

    def moved(self, u: Array) -> tuple[Array, Array]:
        """The shared sites and the leaves' at `u`."""
        shared, leaves = jnp.split(u, [len(self.shared)])
        step = (self.root * leaves.reshape(self.z.shape)[:, None]).sum(axis=2)
        return self.shared + self.shared_scale * shared, self.z + step


class End(NamedTuple):
    """Where trajectories ended, with a row each."""

    acceptance: Any  # the probability that its proposal had
    log_shared: Any  # the prior of the shared sites
    log_leaves: Any  # the density of the leaves' data and sites, given the shared ones
    shared: Any
    z: Any

    @classmethod
    def unpacked(cls, vectors: np.ndarray, start: Start) -> "End":
        acceptance, log_shared, energy = vectors[:, :3].T
        shared, z = np.hsplit(vectors[:, 3:], [start.shared.shape[1]])
        return cls(acceptance, log_shared, -energy - log_shared, shared, z.reshape(start.z.shape))


@dataclass(frozen=True)
class Transition:
    """One trajectory, from a packed `Start` to a packed `End` and whether it diverged."""

    target: Target
    algorithm: str  # "HMC" or "NUTS"
    # An accelerator needs HMC's number of steps when it compiles, or the host steers the loop.
    # With None they are the start's, so that one program serves any number.
    fixed_steps: int | None

    def __call__(self, vector: Array, *leaves: LeafData) -> Array:
        parameters = self.target.parameters
        start = Start.unpacked(vector, parameters.shared_size, len(leaves), parameters.leaf_size)
        energy, origin = partial(self._energy, start, leaves), jnp.zeros_like(start.momentum)
        compiles_once = self.algorithm == "HMC" and self.fixed_steps is None
        first = (jnp.inf, origin) if compiles_once else jax.value_and_grad(energy)(origin)
        init_kernel, sample_kernel = hmc(energy, algo=self.algorithm)
        state = init_kernel(
            ParamInfo(origin, jnp.asarray(first[0], float), first[1]),
            num_warmup=0,
            inverse_mass_matrix=jnp.ones_like(origin),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            num_steps=self.fixed_steps,
            trajectory_length=start.steps,
            max_tree_depth=_NUTS_DEPTH,
            rng_key=jax.random.wrap_key_data(start.key.astype(jnp.uint32), impl="threefry2x32"),
        )

        def trajectory(number: Array, state: Any) -> Any:
            # Number 0 is one step at rest. It finds the first energy and gradient with the
            # kernel's copy of the likelihood, so that a second need not be compiled.
            length = jnp.where(number, start.steps, 1.0)
            new = sample_kernel(state._replace(r=number * start.momentum, trajectory_length=length))
            return new._replace(r=state.r, trajectory_length=state.trajectory_length)

        state = state._replace(r=start.momentum)
        if compiles_once:
            state = jax.lax.fori_loop(0, 2, trajectory, state)
        else:
            state = sample_kernel(state)
        shared, z = start.moved(state.z)
        log_shared = parameters.evaluate(shared, z[0]).log_shared
        end = state.accept_prob, log_shared, state.potential_energy, shared, z.ravel()
        return jnp.hstack([*end, state.diverging])

    def _energy(self, start: Start, leaves: tuple[LeafData, ...], u: Array) -> Array:
        """The potential energy: minus the log posterior of the block's sites."""
        shared, z = start.moved(u)

        def of_leaf(z: Array, data: LeafData) -> tuple[Array, Array]:
            prior = self.target.parameters.evaluate(shared, z)
            of_data = likelihood.log_likelihood(self.target.covariance, data, prior.hyper)
            return prior.log_shared, prior.log_leaf + of_data

        if len(leaves) == 1:
            log_shared, log_leaf = of_leaf(z[0], leaves[0])
            return -log_shared - log_leaf
        stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *leaves)
        log_shared, log_leaves = jax.vmap(of_leaf)(z, stacked)
        return -log_shared[0] - jnp.where(stacked.real[:, 0], log_leaves, 0.0).sum()
