"""The fast fit: a tree grown greedily, with its hyperparameters at their mode by optax."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.sampling.chain import Chain
from mads_tgp_jax.tgp.sampling.hamiltonian import End, Start, read_plan
from mads_tgp_jax.tgp.sampling.sampler import Sampler
from mads_tgp_jax.tgp.sampling.target import Target

STEPS = 6  # each a descent, with a regrowth of the tree before some
_ADAM_STEPS = 12


@Program
def descend(target: Target, table: Array, plan: Packed) -> End:
    """Adam from each start, in the sampler's whitened coordinates. It ends at its best point."""
    _, starts, energy = read_plan(target, table, plan)
    optimizer = optax.adam(optax.cosine_decay_schedule(3.0, _ADAM_STEPS, 0.05), b1=0.5, b2=0.9)

    def of_block(start: Start) -> End:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            u, memory, best, least = state
            value, gradient = jax.value_and_grad(partial(energy, start))(u)
            best, least = jnp.where(value < least, u, best), jnp.fmin(value, least)
            update, memory = optimizer.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), memory)
            # Where the Cholesky failed, go back towards the best point.
            u = jnp.where(jnp.isfinite(value), u + update, (u + best) / 2)
            return (u, memory, best, least), None

        origin = jnp.zeros_like(start.momentum)
        first = origin, optimizer.init(origin), origin, jnp.array(jnp.inf, float)
        best, least = jax.lax.scan(step, first, length=_ADAM_STEPS)[0][2:]
        return End(*start.moved(best), least, 0 * start.shared, jnp.zeros(()), jnp.ones(()))

    return jax.vmap(of_block)(starts)


class ModeFinder(Sampler):
    """A sampler that only descends. Burn-in's regrowth is all that changes its trees."""

    def step(self, chains: Sequence[Chain], gain: float = 0.0, trees: bool = True) -> None:
        super().step(chains, 0.0, trees=False)

    def best(self, chains: Sequence[Chain]) -> Chain:
        return max(chains, key=self._log_evidence)

    def _transition(self, plan: Packed) -> End:
        return descend(self.target, self._table, plan)

    def _log_evidence(self, chain: Chain) -> float:
        """Laplace's approximation: densities in different dimensions compare once given widths."""
        roots = [chain.mass.inverse_root(leaf.cell) for leaf in chain.root.leaves()]
        splits = [node for _, node in chain.root.walk() if node.children]
        gaps = np.log([node.line.gap(node.cut) for node in splits]).sum()
        widths = np.linalg.slogdet(np.sqrt(2 * np.pi) * np.array(roots))[1].sum()
        return chain.log_density + gaps + widths
