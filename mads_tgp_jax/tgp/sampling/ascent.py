"""Steps of an optax optimizer on a model's params, given the states of some chains."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax.tgp.device import Program, is_wide, power_of_two
from mads_tgp_jax.tgp.leaves import likelihood, trainable
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.leaves.trainable import ByName
from mads_tgp_jax.tgp.sampling.batches import DeviceTable
from mads_tgp_jax.tgp.sampling.target import Shared, Target
from mads_tgp_jax.tgp.trees.arrays import Leaves

STEPS = 25  # in one call
_MOST_POINTS = 504  # of a leaf. A larger one has a new random sample of its points in each call.
_CPU_PLACES = 64  # for leaves. A CPU stops at the last, so one program serves up to so many.


class Progress(NamedTuple):
    """Where an optimizer stands. It stays on the device."""

    values: ByName  # of the params
    free: ByName  # the same, unconstrained
    state: Any  # optax's
    damping: Any  # a factor on the optimizer's steps
    gain: Any  # by how much the last call lowered the objective; NaN if it had no finite gradient


class _Terms(NamedTuple):
    """The leaves whose densities make the objective, with a row each."""

    shared: Any
    z: Any
    rows: Any
    weights: Any  # of the shared sites' prior, of the leaf's, and of its likelihood


@dataclass(frozen=True)
class Ascent:
    """It minimizes -log p(y, sites | tree, params), as a mean over the chains and the points."""

    target: Target
    optimizer: Any
    n_inputs: int

    def start(self, values: ByName) -> Progress:
        return first_progress.on_device(self.optimizer, values, self._constraints)

    def advance(
        self,
        progress: Progress,
        table: DeviceTable,
        leaves: Leaves,
        shared: Shared,
        rng: np.random.Generator,
    ) -> Progress:
        """Takes `STEPS` steps in one call to the device. Any of the leaves' rows may be -1."""
        is_point, count = leaves.rows >= 0, len(leaves.rows)
        points = is_point.sum(axis=1)
        size = table.size_for(min(points.max(), _MOST_POINTS))
        order = np.argsort(rng.random(is_point.shape) - is_point, axis=1)[:, :size]
        rows = np.full((count, size), -1)
        rows[:, : order.shape[1]] = np.take_along_axis(leaves.rows, order, axis=1)
        shares = 1 / np.bincount(leaves.tree)[leaves.tree], np.ones(count), (points / size).clip(1)
        terms = shared[leaves.tree], leaves.z, rows, np.column_stack(shares) / max(points.sum(), 1)
        places = np.arange(max(power_of_two(count), 1 if is_wide() else _CPU_PLACES))
        padded = _Terms(*(array[places % count] for array in terms))
        padded.weights[count:] = 0
        return ascend.on_device(self, progress, table.rows, padded, count, self._constraints)

    @property
    def _constraints(self) -> ByName:
        return self.target.covariance.params.constraints


@Program
def first_progress(optimizer: Any, values: ByName, constraints: ByName) -> Progress:
    free = trainable.unconstrained(values, constraints)
    return Progress(values, free, optimizer.init(free), np.ones(()), np.zeros(()))


@Program
def ascend(
    ascent: Ascent, start: Progress, table: Array, terms: _Terms, count: Array, constraints: ByName
) -> Progress:
    """It ends at the best point that it saw. If that is the start, or if a step went where the
    objective is not finite, later steps are half as long, until they gain to the last again.
    """
    import optax  # It is slow to import, and most models have no params.

    def of_leaf(free: ByName, leaf: _Terms) -> Array:
        target = ascent.target.given(trainable.constrained(free, constraints))
        prior = target.parameters.evaluate(leaf.shared, leaf.z)
        data = LeafData.at(table, leaf.rows, ascent.n_inputs)
        of_data = _log_likelihood(target.covariance, data, prior.hyper)
        return -leaf.weights @ jnp.stack([prior.log_shared, prior.log_leaf, of_data])

    @jax.jit
    def with_gradient(free: ByName) -> Any:
        if is_wide():
            return jax.value_and_grad(lambda at: jax.vmap(of_leaf, (None, 0))(at, terms).sum())(
                free
            )

        def add(i: Array, total: Any) -> Any:
            leaf = jax.tree.map(lambda array: array[i], terms)
            return jax.tree.map(jnp.add, total, jax.value_and_grad(of_leaf)(free, leaf))

        return jax.lax.fori_loop(0, count, add, jax.tree.map(jnp.zeros_like, (np.zeros(()), free)))

    # A line search differentiates the objective, and JAX cannot reverse that loop.
    objective = jax.custom_jvp(lambda free: with_gradient(free)[0])

    @objective.defjvp
    def slope(arguments: Any, steps: Any) -> tuple[Array, Any]:
        value, gradient = with_gradient(*arguments)
        return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, *steps)))

    searches = []

    def value_fn(free: ByName) -> Array:
        searches.append(True)
        return objective(free)

    optimizer = optax.with_extra_args_support(ascent.optimizer)

    def step(carry: Any, _: None) -> Any:
        free, state, least, best = carry
        value, gradient = with_gradient(free)
        is_finite = jnp.isfinite(value + sum(map(jnp.sum, jax.tree.leaves(gradient))))
        least, best = _chosen(is_finite & (value < least), (value, free), (least, best))
        extras = {"value": value, "grad": gradient, "value_fn": value_fn}
        change, new_state = optimizer.update(gradient, state, free, **extras)
        moved = jax.tree.map(lambda a, b: a + start.damping * b, free, change)
        free, state = _chosen(is_finite, (moved, new_state), (free, state))
        return (free, state, least, best), jnp.where(is_finite, value, jnp.inf)

    first = start.free, start.state, np.array(np.inf), start.free
    (_, state, least, best), values = jax.lax.scan(step, first, length=STEPS)
    if searches:  # Its memory of the curvature is of this objective, and the next is another.
        state = optimizer.init(best)
    overshot = (not searches) & (jnp.isinf(values[-1] - least) | (values[1:].min() > least))
    factor = jnp.where(overshot, 0.5, jnp.where(values[-1] == least, 2.0, 1.0))
    damping, gain = jnp.minimum(factor * start.damping, 1.0), values[0] - least
    return Progress(trainable.constrained(best, constraints), best, state, damping, gain)


def _chosen(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jax.lax.select(condition, a, b), first, second)


def _log_likelihood(covariance: Covariance, data: LeafData, hyper: Hyper) -> Array:
    """For `jax.grad` in anything that C rests on, without a derivative of the Cholesky factor."""
    matrix, residual = covariance.of_data(data, hyper)
    added = likelihood.within(covariance, data, hyper).sum(axis=1)
    solved = likelihood.solve(*jax.lax.stop_gradient((matrix, residual, added, hyper)))
    linear = jnp.vdot(solved.slope, matrix) + solved.beside_c(residual, added)
    value = likelihood.student_t(hyper.variance_shape, hyper.variance_scale, *solved.terms)
    return value + (linear - jax.lax.stop_gradient(linear))
