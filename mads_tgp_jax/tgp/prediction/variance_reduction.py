"""Δσ² of equation (2.5): Σ_y cov(x, y)² / var(x), over reference points y.

The covariance is zero between leaves, so the tiles of a leaf meet only each other.
"""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.device import find_device
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.factors import Batch, Factors, Setup
from mads_tgp_jax.tgp.prediction.loops import MiddleTileProgram, collect
from mads_tgp_jax.tgp.prediction.predictor import Chunk, chunk_size, joined, sorted_chunk
from mads_tgp_jax.tgp.prediction.streaming import MANY, chunks, cut, padded

_REGIONS = 8  # in one job


class Job(NamedTuple):
    """A distinct leaf, and some of the regions that the draws' trees give it."""

    place: Any  # in its batch
    number: Any  # among all leaves
    draws: Any  # with `slots`: where to find each region
    slots: Any
    weights: Any  # the sum of σ² over the draws with each region, or 0 for padding


class VarianceReduction:
    """The task of a sweep. Its reference points go up once to each device."""

    def __init__(self, reference: Points) -> None:
        self._reference = reference
        self._on_device: dict[Any, list[tuple[Array, int]]] = {}

    def __call__(self, factors: Factors, points: Points) -> np.ndarray:
        symmetric = len(points) <= MANY and np.array_equal(points, self._reference)
        queued = []
        for rows in cut(len(points), chunk_size(factors, len(points))):
            count = rows.stop - rows.start
            x = padded(points[rows], MANY if count <= MANY else None)
            chunk = sorted_chunk(factors, x, count)
            total = jnp.zeros(len(x))
            if symmetric:
                total = _added(factors, total, chunk, None)
            else:
                for block in self._blocks():
                    total = _added(factors, total, chunk, sorted_chunk(factors, *block))
            queued.append((rows, total))
        draws = factors.draws
        unit = draws.data.scaling.spread**2 / (len(self._reference) * len(draws.trees))
        return unit * joined(queued)[None]

    def _blocks(self) -> list[tuple[Array, int]]:
        device = find_device(None)
        if device not in self._on_device:
            self._on_device[device] = [
                (jax.device_put(block), rows.stop - rows.start)
                for rows, block in chunks(self._reference, MANY)
            ]
        return self._on_device[device]


def _added(factors: Factors, total: Array, chunk: Chunk, reference: Chunk | None) -> Array:
    for batch in factors.batches:
        leaves = factors.of(batch)
        setup = factors.setup(max(batch.size, MANY) ** 2, batch.places)
        for jobs in factors.kept(("jobs", batch.first), partial(_jobs, factors, batch)):
            total = add_jobs.run(setup.covariance, setup, total, leaves, *jobs, chunk, reference)
    return total


def _jobs(factors: Factors, batch: Batch) -> list[tuple[np.int32, Job]]:
    """In groups of the batch's places, each with its count."""
    sigma2 = factors.sigma2([batch])
    jobs = []
    for place, leaf in enumerate(batch.leaves):
        first_use: dict[Any, tuple[int, int]] = {}
        weights: dict[tuple[int, int], float] = defaultdict(float)
        for draw, slot in leaf.uses:  # Equal trees give it one region.
            use = first_use.setdefault((factors.draws.trees[draw], slot), (draw, slot))
            weights[use] += sigma2[draw, slot]
        regions = [(*use, weight) for use, weight in weights.items()]
        regions += [(0, 0, 0.0)] * (-len(regions) % _REGIONS)
        jobs += [(place, regions[i : i + _REGIONS]) for i in range(0, len(regions), _REGIONS)]
    groups = []
    for start in range(0, len(jobs), batch.places):
        places, parts = zip(*jobs[start : start + batch.places], strict=True)
        table = padded(np.array(parts), batch.places)
        at = np.resize(np.array(places, np.int32), batch.places)
        draws, slots = table[..., :2].astype(np.int32).transpose(2, 0, 1)
        group = Job(at, batch.first + at, draws, slots, table[..., 2].astype(factors.dtype))
        groups.append((np.int32(len(places)), group))
    return groups


@MiddleTileProgram
def add_jobs(
    setup: Setup,
    total: Array,
    leaves: kriging.Factored,
    count: Array,
    jobs: Job,
    chunk: Chunk,
    reference: Chunk | None,
) -> Float[Array, " points"]:
    """A `reference` of None is the chunk itself, where symmetry saves half of the work."""

    def of_job(i: Array) -> Array:
        job = kriging.pick(jobs, i)
        return _reductions(setup, kriging.pick(leaves, job.place), job, chunk, reference)

    return total + collect(of_job, count, len(jobs.place), setup.width).sum(axis=0)


def _reductions(
    setup: Setup, leaf: kriging.Factored, job: Job, chunk: Chunk, reference: Chunk | None
) -> Float[Array, " points"]:
    covariance = setup.covariance
    symmetric = reference is None
    others = chunk if reference is None else reference

    def tiles_in(points: Chunk) -> Array:
        return points.tiles.first[job.number + 1] - points.tiles.first[job.number]

    def prepared(points: Chunk, i: Array) -> tuple[kriging.GivenData, Array]:
        """The leaf's i-th tile, and which of its points lie in each of the regions."""
        tile = points.tiles.first[job.number] + i
        scaled = points.tiles.take(points.scaled, tile).astype(setup.dtype)
        slot = points.slot.at[job.draws[:, None], points.tiles.rows[tile]]
        inside = slot.get(mode="fill", fill_value=-1) == job.slots[:, None]
        return kriging.given_data(covariance, leaf, scaled), inside.astype(setup.dtype)

    most = len(others.scaled) // others.tiles.rows.shape[1]
    ys = collect(lambda j: prepared(others, j), tiles_in(others), most, 1)

    def add_tile(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, later = state  # `later` has what earlier tiles added to the others, by symmetry.
        x, x_inside = kriging.pick(ys, i) if symmetric else prepared(chunk, i)

        def add_pair(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, later = state
            y, y_inside = kriging.pick(ys, j)
            squares = kriging.between(covariance, leaf, y, x) ** 2
            if symmetric:
                later = later.at[j].add(squares @ x_inside.T)
            return sums + y_inside @ squares, later

        start = later[i].T if symmetric else jnp.zeros_like(x_inside)
        first = i if symmetric else 0 * i
        sums, later = jax.lax.fori_loop(first, tiles_in(others), add_pair, (start, later))
        observed = x.variance + covariance.new_noise(leaf.data, leaf.hyper)
        rows = chunk.tiles.rows[chunk.tiles.first[job.number] + i]
        return total.at[rows].set(job.weights @ (x_inside * sums) / observed, mode="drop"), later

    state = jnp.zeros(len(chunk.scaled), setup.dtype), jnp.zeros_like(ys[1].mT)
    return jax.lax.fori_loop(0, tiles_in(chunk), add_tile, state)[0]
