"""The distinct leaves of a posterior's draws, in batches of one padded size, and their factors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Packed, find_device, is_accelerator
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.batches import Batching, width_of
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.trees.tree import Coordinates

STORED_BYTES = 2**28  # of factors, on each device. The rest are factored again when needed.
_BATCH_BYTES = {False: 2**23, True: 2**26}  # on a CPU, and on an accelerator
_BATCH_LEAVES = {False: 64, True: 256}
_CHUNK_VALUES = 2**21  # over all draws
_ONE_SIZE = 64  # Smaller data have one padded size, since a second would cost more to compile.
_FLOAT32_JITTER = 1e-7


class DistinctLeaf(NamedTuple):
    """Points and a covariance, which a rejected step repeats in the next draw."""

    rows: RowNumbers
    uses: list[tuple[int, int]]  # each a draw and a slot


class Batch(NamedTuple):
    """Leaves that are factored together. Its arrays have `places` for them."""

    number: int
    size: int
    places: int
    leaves: list[DistinctLeaf]


def padded_leaves(
    table: np.ndarray, leaves: Sequence[RowNumbers], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's rows of the table, and which are real, in `shape` places and rows."""
    values, real = np.zeros((*shape, table.shape[1])), np.zeros(shape, dtype=bool)
    for i, rows in enumerate(leaves):
        values[i, : len(rows)], real[i, : len(rows)] = table[rows], True
    return values, real


class Factors:
    """Factors each batch on the current device when it is asked for, and keeps what fits."""

    def __init__(self, draws: Draws, dtype: str, device: Any, keeps: bool = True) -> None:
        self._keeps, self._table = keeps, draws.data.table(draws.covariance.units)
        self.draws, self.dtype, self.hyper = draws, dtype, draws.hyper
        if dtype == "float32":
            # A tiny nugget gives huge weights, whose sum float32 cannot carry.
            nugget = np.maximum(self.hyper.nugget, self.hyper.jitter(_FLOAT32_JITTER))
            self.hyper = self.hyper._replace(nugget=nugget)
        self.side_by_side = is_accelerator(find_device(device))
        self.batches = self._batches(_distinct_leaves(draws))
        # For what float32 cannot do. It keeps nothing, so that the cap holds for the two together.
        self.exact = self if dtype == "float64" else Factors(draws, "float64", device, keeps=False)
        needed = sum(b.places * b.size**2 for b in self.batches) * np.dtype(dtype).itemsize
        # The points of a sweep's chunk. More of them share the cost of factoring again.
        values = _CHUNK_VALUES * (1 if needed <= STORED_BYTES else 4)
        self.chunk = min(max(512, values // len(draws.trees)), 2**16)
        self._stored: dict[Any, dict[int, kriging.Factored]] = defaultdict(dict)
        self._sigma2 = np.full(draws.chi_squares.shape, np.nan)

    def setup(self, elements: int, places: int) -> kriging.Setup:
        """For a program over `places` items, whose largest array has so many elements."""
        width = width_of(elements, places) if self.side_by_side else 1
        return kriging.Setup(self.draws.covariance, width, self.dtype)

    def of(self, batch: Batch) -> kriging.Factored:
        stored = self._stored[find_device(None)]
        if batch.number in stored:
            return stored[batch.number]
        factored = self.factor(batch)
        used = sum(other.whitener.nbytes for other in (factored, *list(stored.values())))
        if self._keeps and used <= STORED_BYTES:
            stored[batch.number] = factored
        return factored

    def factor(self, batch: Batch) -> kriging.Factored:
        draws, slots = np.transpose([own.uses[0] for own in batch.leaves])
        rows, shape = [leaf.rows for leaf in batch.leaves], (batch.places, batch.size)
        first = np.resize(draws, batch.places), np.resize(slots, batch.places)
        plan = Packed.of(
            np.array(len(rows)),
            *padded_leaves(self._table, rows, shape),
            *(values[first] for values in self.hyper),
        )
        factored = kriging.factor.on_device(self.setup(batch.size**2, batch.places), plan)
        if np.isnan(self._sigma2[batch.leaves[0].uses[0]]):
            self._record_variances(batch, jax.device_get(factored.squares))
        return factored

    def sigma2(self, batch: Batch) -> np.ndarray:
        """By draw and slot, with those of this batch filled in. It is always from float64."""
        if np.isnan(self.exact._sigma2[batch.leaves[0].uses[0]]):
            self.exact.of(batch)
        return self.exact._sigma2

    def _record_variances(self, batch: Batch, squares: np.ndarray) -> None:
        if not np.isfinite(squares).all():
            raise FloatingPointError(
                "a draw's covariance is singular: let the prior have a larger nugget"
            )
        scale, chi_squares = self.hyper.variance_scale, self.draws.chi_squares
        for leaf, own in reversed(list(zip(batch.leaves, squares, strict=False))):
            for use in reversed(leaf.uses):  # The first is last, as it marks the batch as done.
                self._sigma2[use] = (scale[use] + own) / chi_squares[use]

    def _batches(self, leaves: list[DistinctLeaf]) -> list[Batch]:
        points = self.draws.data.modelled
        largest = points if points <= 2000 else max(len(leaf.rows) for leaf in leaves)
        sizes = Batching.up_to(largest, self.side_by_side).sizes
        sizes = sizes[-1:] if points <= _ONE_SIZE else sizes
        by_size, batches = defaultdict(list), list[Batch]()
        for leaf in leaves:
            by_size[next(size for size in sizes if size >= len(leaf.rows))].append(leaf)
        for size, own in by_size.items():
            fits = _BATCH_BYTES[self.side_by_side] // (8 * size**2)
            places = max(1, min(fits, _BATCH_LEAVES[self.side_by_side]))
            for start in range(0, len(own), places):
                batches.append(Batch(len(batches), size, places, own[start : start + places]))
        return batches


def _distinct_leaves(draws: Draws) -> list[DistinctLeaf]:
    data, hyper = draws.data, draws.hyper
    coordinates = Coordinates(data.points, data.scaling)
    of_matrix = np.dstack(
        [hyper.lengthscale, hyper.nugget, hyper.coefficient_variance, hyper.sites]
    )
    if draws.covariance.reads_variance:
        of_matrix = np.dstack([of_matrix, hyper.variance_shape, hyper.variance_scale])
    points: dict[bytes, RowNumbers] = {}
    leaves: dict[tuple[int, bytes], DistinctLeaf] = {}
    for draw, tree in enumerate(draws.trees):
        for slot, rows in coordinates.route(tree):
            rows = points.setdefault(rows.tobytes(), rows)
            key = id(rows), of_matrix[draw, slot].tobytes()
            leaves.setdefault(key, DistinctLeaf(rows, [])).uses.append((draw, slot))
    return list(leaves.values())
