"""Functions from the prior: a tree, each leaf's hyperparameters, and then its GP."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.options import parts_of, tree_prior_of
from mads_tgp_jax.tgp.prediction.factors import padded_leaves
from mads_tgp_jax.tgp.prediction.predictor import MAX_JOINT_POINTS
from mads_tgp_jax.tgp.sampling.target import prior_at
from mads_tgp_jax.tgp.trees.space import Cell, TreeSpace

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

_TRIES = 1000  # for a tree that the limits allow


def draw_functions(
    model: "TreedGP", data: Dataset, size: int, noise: bool, rng: np.random.Generator
) -> Float[np.ndarray, "size points"]:
    """At the points of `data`, whose response plays no part."""
    points, n = data.x.shape
    if not 1 < points <= MAX_JOINT_POINTS:
        raise ValueError(f"prior draws take 2 to {MAX_JOINT_POINTS} points, not {points}")
    parameters, covariance = parts_of(model, n, data)
    space = TreeSpace(data, tree_prior_of(model, data.modelled, n, data))
    leaves = [(draw, rows) for draw in range(size) for rows in draw_partition(space, rng)]
    of_draws, of_leaves = (rng.integers(2**31, size=count) for count in (size, len(leaves)))
    seeds = np.column_stack([of_draws[[draw for draw, _ in leaves]], of_leaves])
    hyper = prior_at(parameters, parameters.draw(seeds)).hyper
    sigma2 = hyper.variance_scale / rng.chisquare(hyper.variance_shape)
    scaling = data.scaling._replace(level=0.0, spread=1.0)
    table = scaling.table(data.scaled_x, np.zeros(data.modelled), units=model.units)
    values, deviation = np.empty((2, size, data.modelled))
    for i, (draw, rows) in enumerate(leaves):
        padded = padded_leaves(table, [rows], (1, max(64, 2 ** (len(rows) - 1).bit_length())))
        normals = math.sqrt(sigma2[i]) * rng.standard_normal(padded[1].shape[1])
        plan = Packed.of(normals, *(a[0] for a in padded), *(a[i] for a in hyper))
        values[draw, rows] = prior_path(covariance, plan)[: len(rows)]
        deviation[draw, rows] = math.sqrt(sigma2[i] * hyper.nugget[i])
    if not np.isfinite(values).all():
        raise FloatingPointError("a draw is not finite: check that the kernel is positive definite")
    values, deviation = values[:, data.point_of], deviation[:, data.point_of]
    return values + noise * deviation * rng.standard_normal(values.shape)


def draw_partition(space: TreeSpace, rng: np.random.Generator) -> list[RowNumbers]:
    """The leaves of a tree from the prior. One that breaks a limit is drawn again."""

    def grow(cell: Cell, depth: int) -> list[RowNumbers] | None:
        if rng.random() >= space.split_probability(cell, depth):
            return [cell.rows]
        if not cell.axes:
            return None
        line = cell.line(direction := space.draw_direction(cell, rng))
        if not line.low < line.high:
            return None
        cells = space.divide(cell, direction, rng.uniform(line.low, line.high))
        left, right = (grow(own, depth + 1) for own in cells)
        return left and right and left + right

    for _ in range(_TRIES):
        if space.prior.input_weights == "dirichlet":
            n = len(space.weights)
            space.weights = rng.dirichlet(np.full(n, 1 / max(len(space.inputs), 1))) + 1e-300
        leaves = grow(space.cell(np.arange(space.data.modelled)), 0)
        if leaves and len(leaves) <= space.prior.max_leaves:
            return leaves
    raise ValueError("the tree prior seldom gives a tree within max_leaves and max_leaf_points")


@Program
def prior_path(covariance: Covariance, plan: Packed) -> Array:
    normals, table, real, *values = plan.unpack()
    hyper = Hyper(*values)
    data = LeafData.of(table, real, len(hyper.lengthscale))
    matrix, residual = covariance.of_data(data, hyper._replace(nugget=100 * hyper.jitter()))
    return jax.lax.linalg.cholesky(matrix) @ jnp.where(real, normals, 0.0) - residual
