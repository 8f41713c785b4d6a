"""Functions from the prior: a tree, each leaf's hyperparameters, and then its GP."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import Packed, Program, power_of_two
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.options import TreedGPOptions, parts_of, tree_prior_of
from mads_tgp_jax.tgp.prediction.joint import MAX_POINTS
from mads_tgp_jax.tgp.trees.arrays import Trees, chosen, joined
from mads_tgp_jax.tgp.trees.prior import TreeArrays
from mads_tgp_jax.tgp.trees.space import TreeSpace
from mads_tgp_jax.tgp.trees.sparsity import redraw_weights

_TRIES = 1000  # for a tree that the limits allow


def draw_functions(
    model: TreedGPOptions, data: Dataset, size: int, noise: bool, rng: np.random.Generator
) -> Float[np.ndarray, "size points"]:
    """At the points of `data`, whose response plays no part."""
    points, n = data.x.shape
    if not 1 < points <= MAX_POINTS:
        raise ValueError(f"prior draws take 2 to {MAX_POINTS} points, not {points}")
    parameters, covariance = parts_of(model, n, data)
    space = TreeSpace(data, tree_prior_of(model, data.modelled, n, data))
    tree, padded_rows, _ = draw_trees(space, size, rng).leaves()
    leaves = [
        (draw, np.sort(rows[rows >= 0])) for draw, rows in zip(tree, padded_rows, strict=True)
    ]
    of_draws, of_leaves = (rng.integers(2**31, size=count) for count in (size, len(leaves)))
    seeds = np.column_stack([of_draws[tree], of_leaves])
    hyper = parameters.constrained(parameters.draw(seeds)).hyper
    sigma2 = hyper.variance_scale / rng.chisquare(hyper.variance_shape)
    scaling = data.scaling._replace(level=0.0, spread=1.0)
    zeros = np.zeros(data.modelled)
    table = scaling.table(data.scaled_x, zeros, given=data.given_points, covariance=covariance)
    values, deviation = np.empty((2, size, data.modelled))
    for i, (draw, rows) in enumerate(leaves):
        real = np.arange(max(64, power_of_two(len(rows)))) < len(rows)
        normals = math.sqrt(sigma2[i]) * rng.standard_normal(len(real))
        padded = table[np.resize(rows, len(real))]
        plan = Packed.of(normals, padded, real, Hyper(*(a[i] for a in hyper)))
        values[draw, rows] = prior_path(covariance, plan)[: len(rows)]
        deviation[draw, rows] = math.sqrt(sigma2[i] * hyper.nugget[i])
    if not np.isfinite(values).all():
        raise FloatingPointError("a draw is not finite: check that the kernel is positive definite")
    values, deviation = values[:, data.point_of], deviation[:, data.point_of]
    return values + noise * deviation * rng.standard_normal(values.shape)


def draw_trees(space: TreeSpace, count: int, rng: np.random.Generator) -> Trees:
    """From the prior. One that breaks a limit is drawn again."""
    arrays, drawn = TreeArrays([space]), []
    root = space.leaf(space.cell(np.arange(space.data.modelled)), 0, np.empty(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_TRIES):
            trees = arrays.of([0] * count, [root] * count, np.empty((count, 0)))
            if space.prior.input_weights == "dirichlet":
                redraw_weights(arrays, trees, rng)
            trees = _grown(arrays, trees, rng)
            is_allowed = (trees.log_prior > -np.inf) & (trees.n_leaves <= space.prior.max_leaves)
            drawn.append(trees.take(np.flatnonzero(is_allowed)))
            if not (count := count - is_allowed.sum()):
                return joined(drawn)
    raise ValueError("the tree prior seldom gives a tree within max_leaves and max_leaf_points")


def _grown(arrays: TreeArrays, trees: Trees, rng: np.random.Generator) -> Trees:
    """Each node in turn is split or not. New nodes take later places, so each has one turn."""
    place = 0
    while (exists := trees.depth[:, place] >= 0).any() and place < 2 * arrays.limits.max_leaves:
        trees = trees.with_places(2 * trees.n_leaves.max() + 2)
        splits = rng.random(len(exists)) < exists * arrays.split_probability(trees)[:, place]
        nodes = chosen((np.arange(len(exists)), np.full(len(exists), place)), splits)
        trees.add_children(nodes)
        arrays.draw_directions(trees, nodes, rng)
        lines = arrays.lines(trees, nodes)
        trees.threshold[nodes] = rng.uniform(lines.low, lines.high)
        arrays.lay(trees, nodes)
        place += 1
    return trees


@Program
def prior_path(covariance: Covariance, plan: Packed) -> Array:
    """One leaf's function: its mean plus L times the normals, where LLᵀ has no noise."""
    normals, table, real, hyper = plan.unpack()
    data = LeafData.of(table, real, len(hyper.lengthscale))
    matrix, residual = covariance.of_data(data, hyper._replace(nugget=100 * hyper.jitter()))
    return jax.lax.linalg.cholesky(matrix) @ jnp.where(real, normals, 0.0) - residual
