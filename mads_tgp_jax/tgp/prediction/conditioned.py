"""The trees and hyperparameters of several fits, given any data, in arrays of a fixed shape.

It costs one Cholesky for each draw, where a fit costs hundreds. So a search can take in new points
between fits, and query all of its outputs in one call that never compiles again.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import Packed, Program, is_wide
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction import criteria, dense
from mads_tgp_jax.tgp.trees.tree import Tree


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
            variance_shape=1e6 * ones,  # holds σ² at ¼, the variance of such labels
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
    """The padded sizes of the arrays, and all else that compiled code depends on."""

    covariance: Covariance
    slots: int
    points: int
    variances: bool  # Without them, no factor is kept.


def condition(shape: Shape, outputs: Sequence[Output]) -> dense.Arrays:
    """With one more axis in front, for the outputs. Call it inside `float64`."""
    covariance, sizes, parts = shape.covariance, dense.BlockShape(shape.slots, 1, shape.points), []
    for (scaling, trees, hyper), x, y in outputs:
        table = scaling.table(
            scaling.inputs(x), scaling.response(y), given=x, covariance=covariance
        )
        parts.append(dense.Arrays.of(covariance, sizes, scaling, x, table, trees, hyper))
    stacked = jax.tree.map(lambda *arrays: np.array(arrays), *parts)
    return factor_outputs.on_device(shape, Packed.of(stacked))


@Program
def factor_outputs(shape: Shape, plan: Packed) -> dense.Arrays:
    return _each_output(
        lambda a: dense.factored(shape.covariance, a, shape.variances), *plan.unpack()
    )


@Program
def means(shape: Shape, model: dense.Arrays, x: Array) -> Float[Array, "points outputs"]:
    """The posterior means, in the user's units."""
    scaled = _each_draw(shape, model, dense.Draw.mean, x).mean(axis=1)
    return model.scaling.level + model.scaling.spread * scaled.T


@Program
def moments(shape: Shape, model: dense.Arrays, x: Array) -> Float[Array, "3 outputs draws points"]:
    """Each draw's mean, the variance of its function and that of its noise, in scaled units."""
    return jnp.stack(_each_draw(shape, model, dense.Draw.moments, x)[:3])


@Program
def together(
    shape: Shape, model: dense.Arrays, x: Array
) -> Float[Array, "outputs points+2 points"]:
    """Each output's mean, its noise variance, and then the rows of its covariance, in scaled units.

    The draws are mixed, so the covariance includes their disagreement.
    """
    mean, matrix, noise = _each_draw(shape, model, lambda d, x: (*d.joint(x), d.noise(x)), x)
    matrix = jax.vmap(criteria.mix_jointly)(mean, matrix)
    return jnp.concatenate([mean.mean(1)[:, None], noise.mean(1)[:, None], matrix], axis=1)


def _each_draw(shape: Shape, model: dense.Arrays, function: Callable[..., Any], x: Array) -> Any:
    return _each_output(lambda a: dense.each_draw(shape.covariance, a, function, x), model)


def _each_output(function: Callable[[dense.Arrays], Any], model: dense.Arrays) -> Any:
    return jax.vmap(function)(model) if is_wide() else jax.lax.map(function, model)
