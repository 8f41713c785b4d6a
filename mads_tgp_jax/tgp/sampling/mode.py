"""The fast fit: one tree grown greedily, with its hyperparameters at their mode by optax."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import map_draws
from mads_tgp_jax.tgp.prediction.streaming import chunks, padded
from mads_tgp_jax.tgp.sampling.sampler import NOT_FINITE, Chain, Kept, padded_slots
from mads_tgp_jax.tgp.sampling.sweep import Target
from mads_tgp_jax.tgp.trees.space import Layout, Node, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, count_leaves, replace_node

_STEPS = 60
_BATCH = 32  # trees scored in one call
_FIRST_CUTS = 128  # spread over all leaves and inputs, before the best one's neighbours


@partial(jax.jit, static_argnames="target")
def descend(target: Target, x: Array, y: Array, z: Array, slot: Array) -> tuple[Array, Array]:
    """Adam from each row of `z`. Returns the best point on each path, and its energy."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.5, _STEPS, 0.05), b1=0.7, b2=0.9)

    def one(z: Array, slot: Array) -> tuple[Array, Array]:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            z, memory, best, least = state
            energy, gradient = jax.value_and_grad(target.energy)(z, x, y, slot)
            best, least = jnp.where(energy < least, z, best), jnp.fmin(energy, least)
            update, memory = optimizer.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), memory)
            # Where the Cholesky failed, go back towards the best point.
            z = jnp.where(jnp.isfinite(energy), z + update, (z + best) / 2)
            return (z, memory, best, least), None

        start = z, optimizer.init(z), z, jnp.array(jnp.inf, z.dtype)
        return jax.lax.scan(step, start, length=_STEPS)[0][2:]

    return jax.vmap(one)(z, slot)


@partial(jax.jit, static_argnames="target")
def energies(target: Target, x: Array, y: Array, z: Array, slot: Array) -> Array:
    return map_draws(lambda row: target.energy(row[0], x, y, row[1]), (z, slot), len(x) ** 2)


class ModeFinder:
    def __init__(self, target: Target, data: Dataset, space: TreeSpace, width: int) -> None:
        """`width` starts, or candidate splits, are optimized side by side."""
        self._target, self._space, self._width = target, space, width
        self._data = target, data.scaled_x, data.scaled_y
        parameters = target.parameters
        # Densities in different dimensions compare only once each is given a width: the prior's.
        spread = parameters.spread[parameters.shared_size :]
        self._log_width = np.log(np.sqrt(2 * np.pi) * spread).sum()

    def find(self, starts: list[Chain]) -> Kept:
        score, layout, z = self._best([(self._space.layout(c.tree), c.z) for c in starts])
        if not np.isfinite(score):
            raise FloatingPointError(NOT_FINITE)
        while (splits := self._promising_splits(layout, z)) and (grown := self._best(splits))[
            0
        ] > score:
            score, layout, z = grown
        last = starts[0]._replace(tree=layout.tree, z=z)
        return Kept([layout], z[None], np.array([score]), last)

    def _best(
        self, candidates: list[tuple[Layout, np.ndarray]]
    ) -> tuple[float, Layout, np.ndarray]:
        z, slot = (padded(array, self._width) for array in self._arrays(candidates))
        z, energy = jax.device_get(descend(*self._data, z, slot))
        scores = [
            layout.log_prior + (count_leaves(layout.tree) - 1) * self._log_width - energy[i]
            for i, (layout, _) in enumerate(candidates)
        ]
        i = int(np.argmax(scores))
        return scores[i], candidates[i][0], z[i]

    def _promising_splits(self, layout: Layout, z: np.ndarray) -> list[tuple[Layout, np.ndarray]]:
        """The best few splits, judged with the parent's hyperparameters in both children."""
        free = count_leaves(layout.tree)
        rules = [
            (node, axis, float(value))
            for node in layout.nodes
            if isinstance(node.tree, Leaf) and free < self._space.slots
            for axis, values in node.cell.allowed.items()
            for value in values
        ]
        if not rules:
            return []

        def split(node: Node, axis: int, value: float) -> tuple[Layout, np.ndarray]:
            assert isinstance(node.tree, Leaf)
            shared, rows = self._target.parameters.unpack(z.copy())
            rows[free] = rows[node.tree.slot]
            tree = replace_node(layout.tree, node.path, Split(axis, value, node.tree, Leaf(free)))
            return self._space.layout(tree), np.concatenate([shared, rows.ravel()])

        def ranked(indices: list[int]) -> list[int]:
            candidates = [split(*rules[i]) for i in indices]
            pieces = zip(*(chunks(a, _BATCH) for a in self._arrays(candidates)), strict=True)
            batches = [energies(*self._data, z, slot) for (_, z), (_, slot) in pieces]
            energy = np.concatenate(jax.device_get(batches))[: len(indices)]
            cost = energy - [layout.log_prior for layout, _ in candidates]
            return [indices[i] for i in np.argsort(cost) if np.isfinite(cost[i])]

        stride = -(-len(rules) // _FIRST_CUTS)
        best = ranked(list(range(0, len(rules), stride)))[: self._width]
        if stride > 1 and best:
            near = range(max(best[0] - stride, 0), min(best[0] + stride, len(rules)))
            best = ranked(sorted({*best, *near}))[: self._width]
        return [split(*rules[i]) for i in best]

    def _arrays(self, candidates: list[tuple[Layout, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        layouts, z = zip(*candidates, strict=True)
        return np.array(z), padded_slots(layouts, len(self._data[2]))
