"""Functions from the prior: a tree, each leaf's hyperparameters, and then its GP."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, check_data
from mads_tgp_jax.tgp.device import Packed, Program, power_of_two
from mads_tgp_jax.tgp.leaves import mixtures
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.options import TreedGPOptions, mixture_of, parts_of, tree_prior_of
from mads_tgp_jax.tgp.prediction.joint import MAX_POINTS
from mads_tgp_jax.tgp.sampling import noise_scales
from mads_tgp_jax.tgp.trees import learning
from mads_tgp_jax.tgp.trees.arrays import Rows, Trees, chosen, joined
from mads_tgp_jax.tgp.trees.partition import Partition
from mads_tgp_jax.tgp.trees.prior import TreeArrays
from mads_tgp_jax.tgp.trees.space import TreeSpace

_TRIES = 1000  # for a tree that the limits allow


class PriorDraws(NamedTuple):
    """What `sample_prior` gives with `full=True`. Each part has a row a draw.

    Attributes:
        values: The functions, at the points.
        trees: As in `Posterior.trees`.
        samples: The sites, as in `Posterior.samples`.
    """

    values: Float[np.ndarray, "size points"]
    trees: list[Partition]
    samples: dict[str, np.ndarray]


class Simulation(NamedTuple):
    """States from the prior, in the sampler's form, with the values that each gives."""

    values: Float[np.ndarray, "size points"]
    trees: Trees
    samples: dict[str, np.ndarray]
    parts: Parts
    arrays: TreeArrays

    def public(self) -> PriorDraws:
        design, trees = self.arrays.spaces[0].data, self.arrays.export(self.trees)
        datasets = (with_response(design, y) for y in self.values)
        return PriorDraws(self.values, list(map(Partition, trees, datasets)), self.samples)


def design_of(model: TreedGPOptions, X: Any, most: int = MAX_POINTS) -> Dataset:
    """The points of prior draws, with a response that plays no part."""
    design = check_data(X, np.arange(len(np.atleast_1d(X))), model.categorical)
    if not 1 < len(design.x) <= most:
        raise ValueError(f"prior draws take 2 to {most} points, not {len(design.x)}")
    design = design.but(scaling=design.scaling._replace(level=0.0, spread=1.0))
    return design.but(pooled=False) if mixture_of(model) else design  # Each row has its scale.


def with_response(design: Dataset, y: Values) -> Dataset:
    """It stays in the prior's units. Scaling by its own mean and range is no part of the model."""
    return design.but(y=y, readings=None)


def simulate(
    model: TreedGPOptions, data: Dataset, size: int, noise: bool, rng: np.random.Generator
) -> Simulation:
    """At the points of `design_of`. Call it inside `float64`."""
    n = data.x.shape[1]
    parameters, covariance = parts = parts_of(model, n, data)
    arrays = TreeArrays([TreeSpace(data, tree_prior_of(model, data.modelled, n, data))])
    learning.refuse_names(arrays, parameters.evaluate.shapes.sites)
    trees = draw_trees(arrays.spaces[0], size, rng)
    tree, rows, _ = trees.leaves()
    of_draws, of_leaves = (rng.integers(2**31, size=count) for count in (size, len(tree)))
    vectors = parameters.draw(np.column_stack([of_draws[tree], of_leaves]))
    shared, z = np.hsplit(vectors, [parameters.shared_size])
    first = tree.searchsorted(np.arange(size))
    trees = trees._replace(shared=shared[first], z=np.zeros((*trees.depth.shape, z.shape[1])))
    trees.z[trees.leaf_nodes()] = z
    prior = jax.tree.map(lambda a: a[: len(tree)], parameters.constrained(vectors))
    leaf, (number, place) = np.empty((size, data.modelled), int), (rows >= 0).nonzero()
    leaf[tree[number], rows[number, place]] = number  # of each point, in each draw
    hyper, of_rows = prior.hyper, leaf[:, data.point_of]
    is_shared = {name: shared for name, shared, _ in parameters.signature}
    samples = {k: a[first if is_shared.get(k) else of_rows] for k, a in prior.sites.items()}
    nugget, jitter = hyper.nugget[of_rows], hyper.jitter()
    if covariance.mixture:
        of_points = Hyper(*(a[leaf.ravel()] for a in hyper))
        scales = noise_scales.drawn(covariance.mixture, of_points, rng).reshape(leaf.shape)
        trees, samples[mixtures.SITE] = trees._replace(scales=scales), scales
        nugget = jitter[leaf] + (nugget - jitter[leaf]) * scales
    # The factoring needs a small nugget, which is a part of the noise if that is drawn too.
    small = 100 * jitter
    if noise and not data.pooled:
        np.minimum.at(small, leaf, nugget)
        nugget -= small[leaf]
    sigma = np.sqrt(hyper.variance_scale / rng.chisquare(hyper.variance_shape))
    paths = _paths(
        replace(covariance, mixture=None), data, hyper._replace(nugget=small), sigma, rows, rng
    )
    values = np.empty(leaf.shape)
    values[tree[number], rows[number, place]] = paths
    values = values[:, data.point_of]
    values += noise * sigma[of_rows] * np.sqrt(nugget) * rng.standard_normal(values.shape)
    return Simulation(values, trees, samples | learning.values_of(arrays, trees)[1], parts, arrays)


def _paths(
    covariance: Covariance,
    data: Dataset,
    hyper: Hyper,
    sigma: Values,
    leaves: Rows,
    rng: np.random.Generator,
) -> Values:
    """A function for each of the `leaves` at its points, one after another."""
    zeros, paths = np.zeros(data.modelled), []
    table = data.scaling.table(data.scaled_x, zeros, given=data.given_points, covariance=covariance)
    for i, rows in enumerate(leaves):
        rows = rows[rows >= 0]
        real = np.arange(max(64, power_of_two(len(rows)))) < len(rows)
        normals, padded = sigma[i] * rng.standard_normal(len(real)), np.resize(rows, len(real))
        plan = Packed.of(normals, table[padded], real, Hyper(*(a[i] for a in hyper)))
        paths.append(prior_path(covariance, plan)[: len(rows)])
    if not np.isfinite(values := np.concatenate(paths)).all():
        raise FloatingPointError("a draw is not finite: check that the kernel is positive definite")
    return values


def draw_trees(space: TreeSpace, count: int, rng: np.random.Generator) -> Trees:
    """From the prior. One that breaks a limit is drawn again."""
    arrays, drawn = TreeArrays([space]), []
    root = space.leaf(space.cell(np.arange(space.data.modelled)), 0, np.empty(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_TRIES):
            trees = arrays.of([0] * count, [root] * count, np.empty((count, 0)))
            if by_cell := space.prior.by_cell:
                trees.sites[:] = by_cell.draw(count, rng)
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
        nodes = chosen((np.arange(len(exists)), np.full(len(exists), place)), exists)
        nodes = chosen(nodes, rng.random(len(exists))[exists] < arrays.rule(trees, nodes)[0])
        trees.add_children(nodes)
        arrays.draw_directions(trees, nodes, rng)
        arrays.draw_thresholds(trees, nodes, rng)
        arrays.lay(trees, nodes)
        place += 1
    return trees


@Program
def prior_path(covariance: Covariance, plan: Packed) -> Array:
    """One leaf's function: its mean plus L times the normals, where LLᵀ is its covariance."""
    normals, table, real, hyper = plan.unpack()
    data = LeafData.of(table, real, len(hyper.lengthscale))
    matrix, residual = covariance.of_data(data, hyper)
    return jax.lax.linalg.cholesky(matrix) @ jnp.where(real, normals, 0.0) - residual
