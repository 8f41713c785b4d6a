"""Δσ² of equation (2.5): the mean of cov(x, y)² / var(x) over reference points y.

The covariance is zero between leaves, so a leaf meets only the reference points that lie in it.
Draws that share a leaf may still differ in its boundary, so each such region has a separate sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.device import Program, find_device, power_of_two
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import predictor, routing, tasks
from mads_tgp_jax.tgp.prediction.dense import coarse_size
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.loops import collect
from mads_tgp_jax.tgp.prediction.streaming import MANY

_PIECE = 64  # the reference points that a CPU takes at a time
_LEAST_REGIONS = 4  # On a CPU, leaves with up to so many share their programs.


class _Regions(NamedTuple):
    """The reference points in each leaf of a batch, cut into pieces."""

    pieces: Any  # (places,): how many are in use
    rows: Any  # (places, pieces, piece): of the block
    inside: Any  # (places, pieces, regions, piece): whether each lies in each region


class _Block(NamedTuple):
    """Some of the reference points, on the device."""

    scaled: Any
    weights: Any  # of each: `criteria.stretch`, over the largest of those
    unit: Any  # that largest
    region: Any  # (draws, slots): which of its leaf's regions each draw has
    of_batches: list[_Regions]


class VarianceReduction:
    """The task of a sweep. Its reference points go up once to each device."""

    def __init__(self, reference: Points) -> None:
        self._reference = reference
        self._on_device: dict[Any, list[_Block]] = {}

    def __call__(self, factors: Factors, points: Points) -> np.ndarray:
        if (device := find_device(None)) not in self._on_device:
            parts = np.split(self._reference, range(MANY, len(self._reference), MANY))
            self._on_device[device] = [jax.device_put(_block(factors, part)) for part in parts]
        blocks, queued = self._on_device[device], []
        regions = [block.of_batches[0].inside.shape[2] for block in blocks]
        sigma2, values = predictor.leaf_moments(factors).variance, None
        for rows, chunk in predictor.sorted_chunks(factors, points, max(regions), least=MANY):
            total: Any = None
            for (scaled, weights, unit, region, of_batches), width in zip(
                blocks, regions, strict=True
            ):
                shared = scaled, weights
                extras = predictor.Extras(of_batches, shared, of_batches[0].rows.shape[2])
                values = predictor.krige(factors, chunk, _reductions, width, values, extras)
                total = add_draws.queue(None, total, chunk, values, sigma2, region, unit)
            queued.append((rows, total))
        return predictor.joined(queued)[None] / len(self._reference)


def _block(factors: Factors, points: Points) -> _Block:
    """Sorts up to `MANY` reference points into the leaves and the regions that hold them."""
    slots, region = predictor.slots_of(factors, points), np.zeros_like(factors.numbers)
    masks: list[list[np.ndarray]] = []  # for each leaf, its distinct regions
    for leaf in factors.leaves:
        distinct: dict[bytes, int] = {}
        for draw, slot in leaf.uses:
            region[draw, slot] = distinct.setdefault((slots[draw] == slot).tobytes(), len(distinct))
        masks.append([np.frombuffer(mask, bool) for mask in distinct])
    held = [np.flatnonzero(np.any(regions, axis=0)) for regions in masks]
    if factors.is_wide:
        size = piece = max(coarse_size(max(map(len, held))), _PIECE)
        regions = power_of_two(max(map(len, masks)))
    else:
        size, piece = MANY, _PIECE
        regions = max(power_of_two(max(map(len, masks))), _LEAST_REGIONS)
    of_batches = []
    for batch in factors.batches:
        counts, rows = np.zeros(batch.places, np.int32), np.zeros((batch.places, size), np.int16)
        inside = np.zeros((batch.places, regions, size), bool)
        for place in range(len(batch.leaves)):
            in_leaf, count = held[batch.first + place], len(held[batch.first + place])
            counts[place], rows[place, :count] = count, in_leaf
            for number, mask in enumerate(masks[batch.first + place]):
                inside[place, number, :count] = mask[in_leaf]
        pieces = inside.reshape(batch.places, regions, -1, piece).swapaxes(1, 2)
        of_batches.append(
            _Regions(-(-counts // piece), rows.reshape(batch.places, -1, piece), pieces)
        )
    scaled = factors.draws.data.scaling.inputs(np.resize(points, (MANY, points.shape[1])))
    stretch = np.resize(tasks.stretch(factors, points), MANY)
    weights = (stretch / (unit := stretch.max() or 1.0)).astype(factors.dtype)
    return _Block(scaled.astype(factors.dtype), weights, np.array(unit), region, of_batches)


def _reductions(
    covariance: Covariance,
    leaf: kriging.Factored,
    regions: _Regions,
    reference: Array,
    weights: Array,
) -> Callable[[Array], Float[Array, "regions points"]]:
    """In units of the leaf's σ², and summed over the reference points of each region."""

    def given(piece: Array) -> kriging.GivenData:
        return kriging.given_data(covariance, leaf, reference[kriging.pick(regions.rows, piece)])

    ys = collect(given, regions.pieces, len(regions.rows))

    def of_points(points: Array) -> Array:
        x = kriging.given_data(covariance, leaf, points)

        def sums(piece: Array) -> Array:
            y, inside, rows = kriging.pick((ys, regions.inside, regions.rows), piece)
            return (inside * weights[rows]) @ kriging.between(covariance, y, x) ** 2

        total = collect(sums, regions.pieces, len(regions.rows)).sum(axis=0)
        return total / (x.variance + covariance.new_noise(leaf.data, leaf.hyper))

    return of_points


@Program
def add_draws(
    static: None,
    total: Array | None,
    chunk: predictor.Chunk,
    values: Array,
    sigma2: Array,
    region: Array,
    unit: Array,
) -> Float[Array, " points"]:
    """Adds to `total` the mean over the draws of σ² times the sum for each one's region."""
    sums = chunk.tiles.by_draw(values, routing.in_slot(region, chunk.slot))
    mean = unit * jnp.mean(routing.in_slot(sigma2, chunk.slot) * sums, axis=0).astype(float)
    return mean if total is None else total + mean
