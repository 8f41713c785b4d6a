"""NumPyro's HMC or NUTS on the hyperparameters, given the trees, for all chains in one call.

A block is what one trajectory moves: all of a chain's sites, or those of one leaf.
It moves in whitened coordinates u, with z = z₀ + Ru for the shared sites and for each leaf.
R holds the step size and the root of the inverse mass matrix, so the kernel's own are both 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.batches import Schedule
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.sampling.target import Target

_NUTS_DEPTH = 6


class Start(NamedTuple):
    """Where each block's trajectory begins, a row a block. Its leaves fill its first slots."""

    shared: Any  # (blocks, shared)
    z: Any  # (blocks, slots, leaf)
    count: Any  # (blocks, slots): the points in each leaf; 0 for a free slot
    shared_scale: Any  # (blocks, shared): the diagonal of R; 0 if they stay
    root: Any  # (blocks, slots, leaf, leaf): R; 0 for a free slot
    momentum: Any  # (blocks, shared + slots * leaf)
    key: Any  # (blocks, 2)

    def moved(self, u: Array) -> tuple[Array, Array]:
        """One block's shared sites and leaves at `u`."""
        shared, leaves = jnp.split(u, [len(self.shared)])
        step = (self.root * leaves.reshape(self.z.shape)[:, None]).sum(axis=2)
        return self.shared + self.shared_scale * shared, self.z + step


class End(NamedTuple):
    """Where each block's trajectory ended."""

    shared: Any
    z: Any
    energy: Any  # minus the log density of the block's data and hyperparameters
    shared_gradient: Any  # in u
    log_shared: Any  # the shared sites' log prior at the start
    acceptance: Any  # its probability


def read_plan(
    target: Target, table: Array, plan: Packed
) -> tuple[Array, Start, Callable[..., Any]]:
    """The number of steps, the starts, and `energy(start, u)`, to be vmapped over the blocks."""
    steps, rows, order, ends, *start = plan.unpack()

    def all_leaves(table: Array, schedule: Schedule, hyper: Hyper) -> tuple[Array, Hyper]:
        empty = jnp.zeros(3), jax.tree.map(lambda a: jnp.zeros(a.shape[1:]), hyper)
        function = partial(likelihood.terms_and_gradient, target.covariance)
        return target.batching.map(function, table, schedule, hyper, empty)

    @custom_vmap
    def terms(table: Array, schedule: Schedule, hyper: Hyper) -> tuple[Array, Hyper]:
        """Only its shapes are used: the rule below computes it, for all blocks together."""
        return jnp.zeros((len(hyper.nugget), 3)), hyper

    @terms.def_vmap
    def terms_of_all_blocks(
        blocks: int, batched: Any, table: Array, schedule: Schedule, hyper: Hyper
    ) -> tuple[Any, Any]:
        # A plain vmap would run every slot of every block at every size.
        shape = blocks, hyper.nugget.shape[-1]
        hyper = jax.tree.map(
            lambda a, has: a if has else jnp.broadcast_to(a, (blocks, *a.shape)), hyper, batched[2]
        )
        flat = all_leaves(table, schedule, jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), hyper))
        results = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), flat)
        return results, jax.tree.map(lambda _: True, results)

    def energy(start: Start, u: Array) -> Array:
        prior = jax.vmap(target.parameters.evaluate, (None, 0))(*start.moved(u))
        hyper, fixed = prior.hyper, jax.lax.stop_gradient(prior.hyper)
        values, gradient = terms(table, Schedule(rows, order, ends), fixed)
        a, g = hyper.variance_shape, hyper.variance_scale
        log_leaf = prior.log_leaf + likelihood.student_t(a, g, *values.T)
        # This is zero, and its derivative is the gradient through C.
        tangent = sum(jnp.sum(d * (h - f)) for d, h, f in zip(gradient, hyper, fixed, strict=True))
        return -prior.log_shared[0] - jnp.where(start.count > 0, log_leaf, 0.0).sum() - tangent

    return steps, Start(*start), energy


@Program
def transition(static: tuple[Target, str], table: Array, plan: Packed) -> End:
    target, algorithm = static
    steps, starts, energy = read_plan(target, table, plan)

    def of_block(start: Start) -> End:
        potential, origin = partial(energy, start), jnp.zeros_like(start.momentum)
        init_kernel, sample_kernel = hmc(potential, algo=algorithm)
        first = jax.value_and_grad(potential)(origin) if algorithm == "NUTS" else (jnp.inf, origin)
        state = init_kernel(
            ParamInfo(origin, jnp.asarray(first[0], float), first[1]),
            num_warmup=0,
            inverse_mass_matrix=jnp.ones_like(origin),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            trajectory_length=1.0,
            max_tree_depth=_NUTS_DEPTH,
            rng_key=jax.random.wrap_key_data(start.key, impl="threefry2x32"),
        )._replace(r=start.momentum)

        def trajectory(number: Array, state: Any) -> Any:
            # Number 0 is one step at rest. It finds the first energy and gradient with the
            # kernel's own copy of the likelihood, so that a second need not be compiled.
            length = jnp.where(number, steps, 1.0)
            new = sample_kernel(state._replace(r=number * start.momentum, trajectory_length=length))
            return new._replace(trajectory_length=state.trajectory_length)

        is_nuts = algorithm == "NUTS"
        state = sample_kernel(state) if is_nuts else jax.lax.fori_loop(0, 2, trajectory, state)
        gradient = state.z_grad[: len(start.shared)]
        log_shared = target.parameters.evaluate(start.shared, start.z[0]).log_shared
        return End(
            *start.moved(state.z), state.potential_energy, gradient, log_shared, state.accept_prob
        )

    return jax.vmap(of_block)(starts)
