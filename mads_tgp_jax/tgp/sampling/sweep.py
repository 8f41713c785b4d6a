"""The device's half of a sweep: score each chain's tree move, then run NumPyro's kernel."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from mads_tgp_jax.tgp.leaves.likelihood import Covariance, log_likelihoods, membership
from mads_tgp_jax.tgp.leaves.parameters import Parameters

_LEAPFROG_STEPS = 4  # for HMC
_NUTS_DEPTH = 6


@dataclass(frozen=True)
class Target:
    """The posterior of the hyperparameters, given a tree."""

    parameters: Parameters
    covariance: Covariance

    def energy(self, z: Array, x: Array, y: Array, slot: Array) -> Array:
        """Minus the log density. A free slot has no part in it."""
        hyper, log_shared, log_leaf = self.parameters.evaluate(z)
        in_use = membership(slot, len(log_leaf)).any(axis=0)
        log_leaf += log_likelihoods(self.covariance, x, y, slot, hyper)
        return -log_shared - jnp.where(in_use, log_leaf, 0.0).sum()


class Position(NamedTuple):
    """Where the chains are, a row each. NumPy arrays on the host, JAX arrays in a sweep."""

    z: Any
    energy: Any
    gradient: Any


class Plan(NamedTuple):
    """What the host decided for one sweep."""

    slot: Any  # of each point, under the present tree
    new_slot: Any  # under the proposed tree
    new_z: Any
    allowance: Any  # the tree move is accepted if the energy rises by less than this
    momentum: Any
    inverse_mass: Any
    step_size: Any
    key: Any


class Swept(NamedTuple):
    position: Position
    tree_accepted: Any
    accept_probability: Any  # of NumPyro's kernel


@partial(jax.jit, static_argnames=("target", "algorithm"))
def sweep(
    target: Target, algorithm: str, x: Array, y: Array, position: Position, plan: Plan
) -> Swept:
    return jax.vmap(partial(_sweep_chain, target, algorithm))(x, y, position, plan)


def _sweep_chain(
    target: Target, algorithm: str, x: Array, y: Array, position: Position, plan: Plan
) -> Swept:
    energy, gradient = jax.value_and_grad(target.energy)(plan.new_z, x, y, plan.new_slot)
    accepted = (energy - position.energy < plan.allowance) & jnp.isfinite(gradient).all()
    # An accepted move brings its own energy and gradient, so the kernel's are never stale.
    slot, position = jax.tree.map(
        partial(jnp.where, accepted),
        (plan.new_slot, Position(plan.new_z, energy, gradient)),
        (plan.slot, position),
    )

    init_kernel, sample_kernel = hmc(partial(target.energy, x=x, y=y, slot=slot), algo=algorithm)
    state = init_kernel(
        ParamInfo(*position),
        num_warmup=0,
        step_size=plan.step_size,
        inverse_mass_matrix=plan.inverse_mass,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        num_steps=_LEAPFROG_STEPS,
        trajectory_length=None,
        max_tree_depth=_NUTS_DEPTH,
        rng_key=jax.random.wrap_key_data(plan.key, impl="threefry2x32"),
    )
    # Without momentum or gradient, a free slot stays where it is.
    shared, leaves = target.parameters.unpack(plan.momentum)
    leaves *= membership(slot, len(leaves)).any(axis=0)[:, None]
    state = sample_kernel(state._replace(r=jnp.concatenate([shared, leaves.ravel()])))
    position = Position(state.z, state.potential_energy, state.z_grad)
    return Swept(position, accepted, state.accept_prob)
