"""Prediction as a pure function, for the user's own jit, vmap and grad."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from mads_tgp_jax._common.levels import LevelCounts, indicators
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import factors as storing
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.kriging import Factored, factor_leaf, moments_at
from mads_tgp_jax.tgp.trees.tree import height, regions


class _Group(NamedTuple):
    """The distinct leaves of one padded size, and a row for each use that a draw makes of one."""

    leaves: Factored
    leaf: Any
    region: Any
    sigma2: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """All that a prediction needs, as a pytree."""

    covariance: Covariance = field(metadata={"static": True})
    scaling: Scaling
    groups: list[_Group]
    logs: tuple[int, ...] = field(default=(), metadata={"static": True})


def inside(region: Array, points: Array, levels: LevelCounts) -> Bool[Array, " points"]:
    """Whether scaled points lie in a leaf, whose `region` is from `trees.tree.regions`."""
    features = jnp.hstack([points, points**2, *indicators(points, levels)])
    along = (region[:, None, :-2] * features).sum(axis=2)
    return ((along <= region[:, -2:-1]) == (region[:, -1:] > 0)).all(axis=0)


def predict(pytree: Model, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
    """The mean and variance at one point `(n,)`, or at many `(..., n)`."""
    scaling, covariance = pytree.scaling, pytree.covariance
    x, n, dtype = jnp.asarray(x), len(scaling.centre), scaling.centre.dtype
    if x.shape[-1:] != (n,):
        raise ValueError(f"x must have the {n} inputs along its last axis, not shape {x.shape}")
    if jnp.result_type(float).itemsize < dtype.itemsize:
        raise ValueError(
            "this pytree was made with float64 on, which is now off: call to_jax again"
        )
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        points = x.reshape(-1, n)
        for i in pytree.logs:
            points = points.astype(dtype).at[:, i].set(jnp.log10(points[:, i]))
        points = scaling.inputs(points).astype(dtype)
        state = (jnp.zeros(len(points), dtype),) * 3
        for leaves, *uses in pytree.groups:

            def add(state: Any, use: Any, leaves: Factored = leaves) -> tuple[Any, None]:
                """Welford's update of the mixture, at the points in this leaf."""
                (count, mean, squares), (index, region, sigma2) = state, use
                leaf, weight = (
                    leaves.at(index),
                    inside(region, points, covariance.levels).astype(dtype),
                )
                if leaf.whitener is None:
                    leaf = factor_leaf(covariance, leaf.data, leaf.hyper)
                own, variance = moments_at(covariance, leaf, points)
                variance = sigma2 * (variance + noise * covariance.new_noise(leaf.data, leaf.hyper))
                new = mean + weight * (own - mean) / (count + 1)
                squares += weight * (variance + (own - mean) * (own - new))
                return (count + weight, new, squares), None

            # Without the checkpoint, a gradient would keep every leaf's factor.
            state = jax.lax.scan(jax.checkpoint(add), state, tuple(uses))[0]
    count, mean, squares = state
    mean, variance = scaling.level + scaling.spread * mean, scaling.spread**2 * squares / count
    for level in indicators(points, covariance.levels):  # An unknown level has no prediction.
        mean, variance = jnp.where(level.any(axis=1), jnp.stack([mean, variance]), jnp.nan)
    return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])


def model_of(draws: Draws, device: DeviceChoice) -> Model:
    """In JAX's present precision. Factors beyond the cap are computed in each call."""
    dtype, (centre, factor, level, spread) = jnp.result_type(float), draws.data.scaling
    offset = max(np.abs(centre * factor).max(), abs(level) / (spread or np.inf))
    if offset * jnp.finfo(dtype).eps > 1e-3:
        message = (
            f"an input or y lies {offset:.0e} times its range from zero, which {dtype} cannot "
            "resolve: subtract the offset before the fit, or turn on jax_enable_x64"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    factors = Factors(draws, dtype.name, device)
    while dtype == np.float32 and not _fits(factors) and len(factors.draws.trees) > 1:
        factors = Factors(_fewer(factors.draws), dtype.name, device)
    if factors.draws is not draws:
        message = (
            f"this pytree holds {len(factors.draws.trees)} of the {len(draws.trees)} draws, as "
            "float32 cannot factor the others when they are needed: turn on jax_enable_x64 for all"
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    with float64(device):
        groups = _groups(factors, keep=dtype == np.float32 or _fits(factors))
    scaling = jax.tree.map(lambda value: np.asarray(value, dtype), draws.data.scaling)
    return jax.device_put(Model(draws.covariance, scaling, groups, tuple(draws.data.logs)))


def _fits(factors: Factors) -> bool:
    elements = sum(len(batch.leaves) * batch.size**2 for batch in factors.batches)
    return elements * np.dtype(factors.dtype).itemsize <= storing.STORED_BYTES


def _fewer(draws: Draws) -> Draws:
    """Without the earliest fifth."""
    kept = slice(-(-len(draws.trees) // 5), None)
    hyper = jax.tree.map(lambda a: a[kept], draws.hyper)
    return replace(draws, trees=draws.trees[kept], hyper=hyper, chi_squares=draws.chi_squares[kept])


def _groups(factors: Factors, keep: bool) -> list[_Group]:
    draws, groups = factors.draws, []
    slots, depth = draws.chi_squares.shape[1], max(1, *map(height, draws.trees))
    layout = draws.data.scaling, draws.covariance.levels, slots, depth
    region = np.array([regions(tree, *layout) for tree in draws.trees])
    for size in sorted({batch.size for batch in factors.batches}):
        batches, parts = [batch for batch in factors.batches if batch.size == size], []
        for batch in batches:
            factored = factors.factor(batch)
            factored = jax.device_get(factored if keep else factored._replace(whitener=None))
            parts.append(factored.at(slice(len(batch.leaves))))
            sigma2 = factors.sigma2(batch)
        leaves = [leaf for batch in batches for leaf in batch.leaves]
        index, draw, slot = np.transpose(
            [(i, *use) for i, own in enumerate(leaves) for use in own.uses]
        )
        of_uses = (values[draw, slot].astype(factors.dtype) for values in (region, sigma2))
        stacked = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        groups.append(_Group(stacked, index.astype(np.int32), *of_uses))
    return groups
