"""The trees and hyperparameters of several fits, given any data, in arrays of a fixed shape.

It costs one Cholesky for each leaf, where a fit costs hundreds. So a search can take in new points
between fits, and query all of its outputs in one call that never compiles again.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction import kriging, routing
from mads_tgp_jax.tgp.prediction.factors import Setup, factor_all, padded_leaves
from mads_tgp_jax.tgp.trees.tree import Coordinates, Tree


class Structure(NamedTuple):
    """What a fit has learned, apart from its data."""

    scaling: Scaling
    trees: list[Tree]
    hyper: Hyper

    @classmethod
    def of(cls, draws: Draws, latest: int) -> "Structure":
        hyper = Hyper(*(values[-latest:] for values in draws.hyper))
        return cls(draws.data.scaling, draws.trees[-latest:], hyper)

    def as_classifier(self) -> "Structure":
        """For labels of ±½, of which the sign matters. Far from the data, either stays possible.

        Labels that all agree must not make it sure of places that it has not seen.
        """
        ones = np.ones_like(self.hyper.nugget)
        hyper = self.hyper._replace(
            lengthscale=np.minimum(self.hyper.lengthscale, 1.0),
            nugget=np.clip(self.hyper.nugget, 1e-3, 0.1),
            variance_shape=1e6 * ones,  # holds σ² at the labels' own ¼
            variance_scale=1e6 * 0.25 * ones,
            coefficient_variance=ones,
        )
        return self._replace(hyper=hyper, scaling=self.scaling._replace(level=0.0, spread=1.0))


class Output(NamedTuple):
    """A structure, and the data that it is given."""

    structure: Structure
    x: Points
    y: Values


class Shape(NamedTuple):
    """The room in the arrays. With the covariance, it is all that compiled code depends on."""

    covariance: Covariance
    outputs: int
    draws: int
    slots: int
    points: int
    variances: bool  # Without them, no factor is kept.


class Conditioned(NamedTuple):
    """The leaves of all draws of all outputs, on the device. The first `count` are in use."""

    count: Any
    leaves: kriging.Factored
    sigma2: Any
    output: Any
    draw: Any
    slot: Any
    forest: routing.Forest  # of each output
    scaling: Scaling  # of each output

    def by_draw(self, shape: Shape, function: Callable[..., Any], x: Array) -> Any:
        """`function(leaf, place, scale, held)` at each point `x` from the leaf that holds it.

        `scale` maps points to the leaf's units, and `held` says which lie in it. The results have
        two more axes in front, for the output and the draw. The points are too few to be worth
        sorting, so each leaf takes them all.
        """
        route = functools.partial(routing.route, levels=shape.covariance.levels, x=x)
        slots = jax.vmap(route)(self.forest, self.scaling)

        def of_leaf(place: Any) -> Any:
            scale = kriging.pick(self.scaling, self.output[place]).inputs
            held = slots[self.output[place], self.draw[place]] == self.slot[place]
            values = function(kriging.pick(self.leaves, place), place, scale, held)
            return jax.tree.map(lambda a: jnp.where(held, a, 0.0), values)

        def add(place: Array, total: Any) -> Any:
            at = self.output[place], self.draw[place]
            return jax.tree.map(lambda a, b: a.at[at].add(b), total, of_leaf(place))

        rows = shape.outputs, shape.draws
        zeros = jax.tree.map(lambda a: jnp.zeros(rows + a.shape), jax.eval_shape(of_leaf, 0))
        return jax.lax.fori_loop(0, self.count, add, zeros)


def condition(shape: Shape, outputs: Sequence[Output]) -> Conditioned:
    """Call it inside `float64`."""
    places = shape.outputs * shape.draws * shape.slots
    offset = 0
    rows, of_leaves, scalings, forests, tables = [], [], [], [], []
    for number, ((scaling, trees, hyper), x, y) in enumerate(outputs):
        points = Coordinates(x, scaling)
        for draw, tree in enumerate(trees):
            for slot, leaf_rows in points.route(tree):
                rows.append(leaf_rows + offset)
                of_leaves.append((number, draw, slot, *(a[draw, slot] for a in hyper)))
        units = shape.covariance.units
        tables.append(scaling.table(scaling.inputs(x), scaling.response(y), units=units))
        scalings.append(scaling)
        trees = trees + trees[:1] * (shape.draws - len(trees))
        levels = shape.covariance.levels
        forests.append(routing.Forest.of(trees, x.shape[1], levels, shape.slots - 1))
        offset += len(y)
    plan = Packed.of(
        np.array(len(rows)),
        *padded_leaves(np.concatenate(tables), rows, (places, shape.points)),
        *_columns(of_leaves, places),
        *_columns(forests, shape.outputs),
        *_columns(scalings, shape.outputs),
    )
    return factor_outputs.on_device(shape, plan)


@Program
def factor_outputs(shape: Shape, plan: Packed) -> Conditioned:
    arrays = plan.unpack()
    count, table, real, output, draw, slot = itertools.islice(arrays, 6)
    hyper = Hyper(*itertools.islice(arrays, len(Hyper._fields)))
    forest = routing.Forest(*itertools.islice(arrays, len(routing.Forest._fields)))
    scaling = Scaling(*arrays)
    data = LeafData.of(table, real, hyper.lengthscale.shape[-1])
    leaves = factor_all(Setup(shape.covariance, 1, "float64"), count, data, hyper, shape.variances)
    sigma2 = (hyper.variance_scale + leaves.squares) / (hyper.variance_shape + real.sum(axis=1))
    return Conditioned(count, leaves, sigma2, output, draw, slot, forest, scaling)


@Program
def means(shape: Shape, model: Conditioned, x: Array) -> Float[Array, "points outputs"]:
    """The posterior means, in the user's units."""

    def mean(leaf: kriging.Factored, place: Array, scale: Any, held: Array) -> Array:
        return kriging.mean_at(shape.covariance, leaf, scale(x))

    return model.scaling.level + model.scaling.spread * model.by_draw(shape, mean, x).mean(1).T


@Program
def moments(shape: Shape, model: Conditioned, x: Array) -> Float[Array, "3 outputs draws points"]:
    """Each draw's mean, the variance of its function and that of its noise, in scaled units."""

    def of_leaf(leaf: kriging.Factored, place: Array, scale: Any, held: Array) -> Array:
        mean, variance = kriging.moments_at(shape.covariance, leaf, scale(x))
        noise, sigma2 = jnp.full(len(x), leaf.hyper.nugget), model.sigma2[place]
        return jnp.stack([mean, sigma2 * variance, sigma2 * noise])

    return jnp.moveaxis(model.by_draw(shape, of_leaf, x), 2, 0)


@Program
def together(shape: Shape, model: Conditioned, x: Array) -> Float[Array, "outputs points+2 points"]:
    """Each output's mean, its noise variance, and then the rows of its covariance, in scaled units.

    The draws are mixed, so the covariance includes their disagreement.
    """

    def of_leaf(leaf: kriging.Factored, place: Array, scale: Any, held: Array) -> Any:
        new = kriging.given_data(shape.covariance, leaf, scale(x))
        matrix = jnp.where(held[:, None], kriging.between(shape.covariance, leaf, new, new), 0.0)
        noise, sigma2 = jnp.full(len(x), leaf.hyper.nugget), model.sigma2[place]
        return kriging.mean_at(shape.covariance, leaf, scale(x)), sigma2 * noise, sigma2 * matrix

    mean, noise, matrix = model.by_draw(shape, of_leaf, x)
    apart = mean - mean.mean(axis=1, keepdims=True)
    matrix = matrix.mean(axis=1) + apart.mT @ apart / shape.draws
    return jnp.concatenate([mean.mean(1)[:, None], noise.mean(1)[:, None], matrix], axis=1)


def _columns(rows: Sequence[Any], count: int) -> list[np.ndarray]:
    """Each column as an array of `count` rows, with the first rows repeated to fill it."""
    return [np.array(column)[np.arange(count) % len(rows)] for column in zip(*rows, strict=True)]
