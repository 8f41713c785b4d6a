"""NumPyro's HMC or NUTS on the hyperparameters, given the tree.

One trajectory moves a block: one leaf's sites, or all of a chain's. It moves in whitened
coordinates u, with z = z₀ + Ru for the shared sites and for each leaf. R holds the step size and
the root of the inverse mass matrix, so the kernel's own are both 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.sampling.target import Target

_NUTS_DEPTH = 6


def _bits_of(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    whole = (key[0].astype(jnp.uint64) << 32) | key[1]
    return jnp.broadcast_to(whole.astype(f"uint{width}"), shape)


# Given its momentum, HMC needs one random number, to accept or reject. The host draws that as the
# key, and this generator hands it on. A real one would be a third of all that there is to compile.
_KEY_AS_BITS = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.full(2, seed, jnp.uint32),
    split=lambda key, shape: jnp.broadcast_to(key, (*shape, 2)),
    random_bits=_bits_of,
    fold_in=lambda key, _: key,
    name="key as bits",
)


class Start(NamedTuple):
    """Where a trajectory begins. The block's leaves fill its first slots."""

    shared: Any  # (shared,)
    z: Any  # (slots, leaf)
    shared_scale: Any  # (shared,): the diagonal of R; 0 if they stay
    root: Any  # (slots, leaf, leaf): R; 0 for a free slot
    momentum: Any  # (shared + slots * leaf,)
    steps: Any  # (): HMC's leapfrog steps
    key: Any  # (2,): whole numbers under 2³²

    def packed(self) -> np.ndarray:
        return np.concatenate(self, axis=None)

    @classmethod
    def blank(cls, shared: int, slots: int, leaf: int) -> "Start":
        """Zeros, for so many shared sites, leaves, and sites of a leaf."""
        shapes = (shared,), (slots, leaf), (shared,), (slots, leaf, leaf), (shared + slots * leaf,)
        return cls(*map(np.zeros, (*shapes, (), (2,))))

    @classmethod
    def unpacked(cls, vector: Array, shared: int, slots: int, leaf: int) -> "Start":
        blank = cls.blank(shared, slots, leaf)
        parts = jnp.split(vector, np.cumsum([part.size for part in blank[:-1]]).tolist())
        return cls(*(part.reshape(like.shape) for part, like in zip(parts, blank, strict=True)))

    def moved(self, u: Array) -> tuple[Array, Array]:
        """The shared sites and the leaves' at `u`."""
        shared, leaves = jnp.split(u, [len(self.shared)])
        step = (self.root * leaves.reshape(self.z.shape)[:, None]).sum(axis=2)
        return self.shared + self.shared_scale * shared, self.z + step


class End(NamedTuple):
    """Where a trajectory ended."""

    acceptance: float  # the probability that its proposal had
    log_shared: float  # the prior of the shared sites
    log_leaves: float  # the density of the leaves' data and sites, given the shared ones
    shared: Any
    z: Any

    @classmethod
    def unpacked(cls, vector: np.ndarray, start: Start) -> "End":
        acceptance, log_shared, energy = vector[:3].tolist()
        shared, z = vector[3 : 3 + len(start.shared)], vector[3 + len(start.shared) :]
        return cls(acceptance, log_shared, -energy - log_shared, shared, z.reshape(start.z.shape))


@dataclass(frozen=True)
class Transition:
    """One trajectory, from a packed `Start` to a packed `End`."""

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
        generator = _KEY_AS_BITS if self.algorithm == "HMC" else "threefry2x32"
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
            rng_key=jax.random.wrap_key_data(start.key.astype(jnp.uint32), impl=generator),
        )

        def trajectory(number: Array, state: Any) -> Any:
            # Number 0 is one step at rest. It finds the first energy and gradient with the
            # kernel's own copy of the likelihood, so that a second need not be compiled.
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
        return jnp.hstack(
            [state.accept_prob, log_shared, state.potential_energy, shared, z.ravel()]
        )

    def _energy(self, start: Start, leaves: tuple[LeafData, ...], u: Array) -> Array:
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
