"""Prediction as a pure function, for the user's own jit, vmap and grad.

It routes and sorts as a sweep does. A gradient needs loops of a fixed length, so they are its own.
"""

import functools
import itertools
import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mads_tgp_jax._common.levels import indicators
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import criteria, kriging, routing
from mads_tgp_jax.tgp.prediction import factors as storing
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.predictor import LeafNumbers

_CHUNK = 4096
_TILE = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """All that a prediction needs, as a pytree."""

    covariance: Covariance = field(metadata={"static": True})
    logs: tuple[int, ...] = field(metadata={"static": True})
    scaling: Scaling
    forest: routing.Forest
    leaf_in_slot: Any
    numbers: LeafNumbers
    groups: list[kriging.Factored]  # the distinct leaves of each padded size


def predict(pytree: Model, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
    """The mean and variance at one point `(n,)`, or at many `(..., n)`."""
    scaling = pytree.scaling
    x, n, dtype = jnp.asarray(x), len(scaling.centre), scaling.centre.dtype
    if x.shape[-1:] != (n,):
        raise ValueError(f"x must have the {n} inputs along its last axis, not shape {x.shape}")
    if jnp.result_type(float).itemsize < dtype.itemsize:
        raise ValueError(
            "this pytree was made with float64 on, which is now off: call to_jax again"
        )
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        points = x.reshape(-1, n).astype(dtype)
        for i in pytree.logs:
            points = points.at[:, i].set(jnp.log10(points[:, i]))
        mean, variance = _in_chunks(pytree, points, noise)
    mean = scaling.level + scaling.spread * mean
    variance = scaling.spread**2 * variance
    for level in indicators(points, pytree.covariance.levels):  # An unknown one has no prediction.
        mean, variance = jnp.where(level.any(axis=1), jnp.stack([mean, variance]), jnp.nan)
    return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])


@jax.jit
def _in_chunks(model: Model, points: Array, noise: Array) -> Float[Array, "2 points"]:
    count, n = points.shape
    if count <= _TILE:
        return _mixture(model, noise, points)
    chunks = -(-count // _CHUNK)
    size = _TILE * -(-count // (chunks * _TILE))
    points = jnp.pad(points, ((0, chunks * size - count), (0, 0)), mode="edge")
    of_chunk = jax.checkpoint(functools.partial(_mixture, model, noise))
    values = jax.lax.map(of_chunk, points.reshape(chunks, size, n))
    return values.swapaxes(0, 1).reshape(2, -1)[:, :count]


def _mixture(model: Model, noise: Array, points: Array) -> Float[Array, "2 points"]:
    slot = routing.route(model.forest, model.scaling, model.covariance.levels, points)
    scaled = model.scaling.inputs(points)
    if len(points) > _TILE:
        mean, variance = _by_tile(model, slot, scaled)
    else:  # One tile holds them all, so every leaf takes it.
        # Without the checkpoint, a gradient would keep every leaf's covariances.
        of_leaf = jax.checkpoint(lambda leaf: _moments_at(model.covariance, leaf, scaled))
        values = jnp.concatenate([jax.lax.map(of_leaf, group) for group in model.groups])
        leaf = routing.in_slot(model.leaf_in_slot, slot)
        mean, variance = jnp.take_along_axis(values, leaf[:, None], axis=0).swapaxes(0, 1)
    return criteria.mix(model.numbers.moments(slot, mean, variance).observed(noise))


def _by_tile(model: Model, slot: Array, scaled: Array) -> tuple[Array, Array]:
    count = np.int32(len(scaled))
    tiles = routing.into_tiles(model.forest, model.leaf_in_slot, slot, count, _TILE)
    starts = np.cumsum([0, *(len(group.weights) for group in model.groups)])

    def in_group(i: int, leaf: Array, points: Array) -> Array:
        factored = kriging.pick(model.groups[i], leaf - starts[i])
        return _moments_at(model.covariance, factored, points).T

    branches: list[Any] = [functools.partial(in_group, i) for i in range(len(model.groups))]
    branches.append(lambda *_: jnp.zeros((_TILE, 2), scaled.dtype))  # for a tile that is not in use

    def of_tile(numbers: tuple[Array, Array]) -> Array:
        tile, leaf = numbers
        group = (starts[1:] <= leaf).sum()
        return jax.lax.switch(group, branches, leaf, tiles.take(scaled, tile))

    values = jax.lax.map(jax.checkpoint(of_tile), (jnp.arange(len(tiles.leaf)), tiles.leaf))
    return tiles.by_draw(values, 0), tiles.by_draw(values, 1)


def _moments_at(covariance: Covariance, leaf: kriging.Factored, scaled: Array) -> Array:
    if leaf.whitener is None:
        leaf = kriging.factor_leaf(covariance, leaf.data, leaf.hyper)
    return kriging.moments_at(covariance, leaf, scaled)


def model_of(draws: Draws, device: DeviceChoice) -> Model:
    """In JAX's present precision. Factors beyond the cap are computed in each call."""
    dtype = jnp.result_type(float)
    centre, factor, level, spread = draws.data.scaling
    offset = max(np.abs(centre * factor).max(), abs(level) / (spread or np.inf))
    if offset * jnp.finfo(dtype).eps > 1e-3:
        message = (
            f"an input or y lies {offset:.0e} times its range from zero, which {dtype} cannot "
            "resolve: subtract the offset before the fit, or turn on jax_enable_x64"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    factors = Factors(draws, device, dtype.name)
    while dtype == np.float32 and not _fits(factors) and (count := len(factors.draws.trees)) > 1:
        without_earliest_fifth = np.arange(-(-count // 5), count)
        factors = Factors(factors.draws.at(without_earliest_fifth), device, dtype.name)
    if factors.draws is not draws:
        message = (
            f"this pytree holds {len(factors.draws.trees)} of the {len(draws.trees)} draws, as "
            "float32 cannot factor the others when they are needed: turn on jax_enable_x64 for all"
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    with float64(device):
        groups = _groups(factors, whiteners=dtype == np.float32 or _fits(factors))
        arrays = draws.data.scaling, *factors.trees(), LeafNumbers.of(factors), groups
    model = Model(draws.covariance, tuple(draws.data.logs), *arrays)
    return jax.device_put(kriging.cast(jax.tree.map(np.asarray, model), dtype))


def _fits(factors: Factors) -> bool:
    elements = sum(len(batch.leaves) * batch.size**2 for batch in factors.batches)
    return elements * np.dtype(factors.dtype).itemsize <= storing.STORED_BYTES


def _groups(factors: Factors, whiteners: bool) -> list[kriging.Factored]:
    groups = []
    for _, batches in itertools.groupby(factors.batches, lambda batch: batch.size):
        parts = []
        for batch in batches:
            leaves = factors.prepare(batch)
            leaves = jax.device_get(leaves if whiteners else leaves._replace(whitener=None))
            parts.append(jax.tree.map(lambda a, batch=batch: a[: len(batch.leaves)], leaves))
        groups.append(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))
    return groups
