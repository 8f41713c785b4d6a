"""What a device holds of a posterior: its trees, and the factors of its distinct leaves."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import (
    DeviceChoice,
    Packed,
    Program,
    find_device,
    is_accelerator,
    optimized,
)
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.loops import collect
from mads_tgp_jax.tgp.prediction.routing import Forest
from mads_tgp_jax.tgp.trees.tree import Coordinates, Split

STORED_BYTES = 2**28  # of factors, on each device. The rest are factored again when needed.
_BATCH_BYTES = {False: 2**23, True: 2**26}  # on a CPU, and on an accelerator
_BATCH_LEAVES = {False: 128, True: 256}
_STEP_ELEMENTS = 2**24  # of the largest array in one step on an accelerator
_SIZES = (24, *(size << doublings for doublings in range(11) for size in (32, 40, 48, 56)))
_SMALL = 64  # Up to this size, optimized code would save milliseconds and cost a quarter second.
_LEAST_SLOTS = 16  # All posteriors with up to so many leaves a tree share their programs.
_FLOAT32_JITTER = 1e-7


class DistinctLeaf(NamedTuple):
    """Points and a covariance, which several draws may have in common."""

    rows: RowNumbers
    uses: list[tuple[int, int]]  # each a draw and a slot


class Batch(NamedTuple):
    """Leaves that are padded to one `size` and factored together. It has `places` for them."""

    first: int  # the number of its first leaf, among all
    size: int
    places: int
    leaves: list[DistinctLeaf]


class Setup(NamedTuple):
    """What a program's compiled code depends on, beside the shapes of its arrays."""

    covariance: Covariance
    width: int  # the items that run side by side
    dtype: str


class Factors:
    """Factors each batch on the current device when it is asked for, and keeps what fits."""

    def __init__(
        self, draws: Draws, device: DeviceChoice, dtype: str = "float64", sizes: Sequence[int] = ()
    ) -> None:
        """With the `sizes` of another, it shares that one's programs."""
        self.draws = draws
        self.dtype = dtype
        self.hyper = draws.hyper
        self.side_by_side = is_accelerator(find_device(device))
        self.slots = max(_LEAST_SLOTS, 2 ** (draws.chi_squares.shape[1] - 1).bit_length())
        leaves = self._leaves()
        self.sizes = sizes or _padded_sizes([len(leaf.rows) for leaf in leaves])
        self.batches = self._batches(leaves)
        self.leaves = [leaf for batch in self.batches for leaf in batch.leaves]
        self.latest: Any = None  # the latest few points, and their kriging
        self.screen: Any = None  # what `best` makes at its first call
        self._on_device: dict[Any, dict[Hashable, Any]] = defaultdict(dict)
        self._free_bytes: dict[Any, int] = defaultdict(lambda: STORED_BYTES)
        self._sigma2 = np.ones((len(draws.trees), self.slots))
        self._with_sigma2: set[int] = set()  # batches
        self.exact = self  # for what float32 cannot do
        if dtype == "float32":
            # A tiny nugget gives huge weights, whose sum float32 cannot carry.
            nugget = np.maximum(self.hyper.nugget, self.hyper.jitter(_FLOAT32_JITTER))
            self.hyper = self.hyper._replace(nugget=nugget)
            self.exact = Factors(draws, device)
            self.exact._free_bytes = defaultdict(int)  # The cap holds for the two together.

    @property
    def all_fit(self) -> bool:
        return sum(map(self._bytes, self.batches)) <= STORED_BYTES

    def setup(self, elements: int, most: int) -> Setup:
        """For a program over at `most` so many items, whose largest array has these `elements`."""
        width = max(1, min(most, _STEP_ELEMENTS // elements)) if self.side_by_side else 1
        return Setup(self.draws.covariance, width, self.dtype)

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Arrays that are made, and sent to the current device, only once."""
        arrays = self._on_device[find_device(None)]
        if key not in arrays:
            arrays[key] = jax.device_put(make())
        return arrays[key]

    def trees(self) -> tuple[Forest, np.ndarray]:
        """The trees, and the number of the distinct leaf in each slot of each draw."""
        draws = self.draws
        numbers = np.zeros((len(draws.trees), self.slots), np.int32)
        for number, leaf in enumerate(self.leaves):
            for use in leaf.uses:
                numbers[use] = number
        room = self.slots - 1 if any(isinstance(tree, Split) for tree in draws.trees) else 0
        return Forest.of(draws.trees, draws.data.x.shape[1], draws.covariance.levels, room), numbers

    def of(self, batch: Batch) -> Any:
        """The batch's leaves, ready to predict."""
        device = find_device(None)
        leaves = self._on_device[device].get(batch.first)
        if leaves is None:
            leaves = self.prepare(batch)
            if self._bytes(batch) <= self._free_bytes[device]:
                self._free_bytes[device] -= self._bytes(batch)
                self._on_device[device][batch.first] = leaves
        return leaves

    def prepare(self, batch: Batch) -> Any:
        table = self.kept("table", self._table)
        plan = self.kept(("plan", batch.first), functools.partial(self._plan, batch))
        with optimized(batch.size > _SMALL):
            factored = factor.on_device(self.setup(batch.size**2, batch.places), table, *plan)
        if self.exact is self and batch.first not in self._with_sigma2:
            self._record_sigma2(batch, jax.device_get(factored.squares))
        return factored

    def sigma2(self, batches: Sequence[Batch]) -> np.ndarray:
        """By draw and slot, with those of these batches filled in. It is always from float64."""
        for batch in batches:
            if batch.first not in self.exact._with_sigma2:
                self.exact.of(batch)
        return self.exact._sigma2

    def _record_sigma2(self, batch: Batch, squares: np.ndarray) -> None:
        if not np.isfinite(squares).all():
            raise FloatingPointError(
                "a draw's covariance is singular: let the prior have a larger nugget"
            )
        for leaf, of_leaf in zip(batch.leaves, squares, strict=False):
            for use in leaf.uses:
                total = self.hyper.variance_scale[use] + of_leaf
                self._sigma2[use] = total / self.draws.chi_squares[use]
        self._with_sigma2.add(batch.first)

    def _table(self) -> np.ndarray:
        """The data, padded with zeros to a power of 8 rows."""
        table = self.draws.data.table(self.draws.covariance.units)
        rows = next(8**power for power in range(2, 8) if 8**power >= len(table))
        return np.pad(table, ((0, rows - len(table)), (0, 0)))

    def _plan(self, batch: Batch) -> tuple[np.ndarray, Packed]:
        rows = np.full((batch.places, batch.size), -1, np.int32)
        for place, leaf in enumerate(batch.leaves):
            rows[place, : len(leaf.rows)] = leaf.rows
        draw, slot = np.resize([leaf.uses[0] for leaf in batch.leaves], (batch.places, 2)).T
        return rows, Packed.of(np.array(len(batch.leaves)), *(a[draw, slot] for a in self.hyper))

    def _leaves(self) -> list[DistinctLeaf]:
        return distinct_leaves(self.draws)

    def _leaf_bytes(self, size: int) -> int:
        return size**2 * np.dtype(self.dtype).itemsize

    def _bytes(self, batch: Batch) -> int:
        return batch.places * self._leaf_bytes(batch.size)

    def _places(self, size: int) -> int:
        fits = _BATCH_BYTES[self.side_by_side] // (8 * size**2)
        return max(1, min(fits, _BATCH_LEAVES[self.side_by_side]))

    def _batches(self, leaves: list[DistinctLeaf]) -> list[Batch]:
        by_size = defaultdict(list)
        for leaf in leaves:
            by_size[min(size for size in self.sizes if size >= len(leaf.rows))].append(leaf)
        batches: list[Batch] = []
        first = 0
        for size, alike in by_size.items():
            places = self._places(size)
            for start in range(0, len(alike), places):
                batches.append(Batch(first + start, size, places, alike[start : start + places]))
            first += len(alike)
        return batches


@Program
def factor(setup: Setup, table: Array, rows: Array, plan: Packed) -> kriging.Factored:
    """Always in float64, and then cast. `rows` are each leaf's in the table, or -1 for padding."""
    count, *values = plan.unpack()
    hyper = Hyper(*values)
    padded = jnp.where(rows[..., None] >= 0, table.at[rows].get(mode="clip"), 0.0)
    data = LeafData.of(padded, rows >= 0, hyper.lengthscale.shape[-1])
    return kriging.cast(factor_all(setup, count, data, hyper), setup.dtype)


def factor_all(
    setup: Setup, count: Array, data: LeafData, hyper: Hyper, whiteners: bool = True
) -> kriging.Factored:
    """The first `count` leaves of a batch."""

    def one(i: Array) -> tuple[Array, Array, Array | None]:
        leaf = kriging.factor_leaf(setup.covariance, *kriging.pick((data, hyper), i))
        return leaf.weights, leaf.squares, leaf.whitener if whiteners else None

    return kriging.Factored(data, hyper, *collect(one, count, len(data.y), setup.width))


def distinct_leaves(draws: Draws) -> list[DistinctLeaf]:
    data, hyper = draws.data, draws.hyper
    coordinates = Coordinates(data.points, data.scaling)
    of_matrix = [hyper.lengthscale, hyper.nugget, hyper.coefficient_variance, hyper.sites]
    if draws.covariance.reads_variance:
        of_matrix += [hyper.variance_shape, hyper.variance_scale]
    values = np.dstack(of_matrix)
    points: dict[bytes, RowNumbers] = {}
    leaves: dict[tuple[int, bytes], DistinctLeaf] = {}
    for draw, tree in enumerate(draws.trees):
        for slot, rows in coordinates.route(tree):
            rows = points.setdefault(rows.tobytes(), rows)  # Equal rows are one object.
            key = id(rows), values[draw, slot].tobytes()
            leaves.setdefault(key, DistinctLeaf(rows, [])).uses.append((draw, slot))
    return list(leaves.values())


def padded_leaves(
    table: np.ndarray, leaves: Sequence[RowNumbers], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's rows of the table, and which are real, in `shape` places and rows."""
    values = np.zeros((*shape, table.shape[1]))
    real = np.zeros(shape, dtype=bool)
    for i, rows in enumerate(leaves):
        values[i, : len(rows)] = table[rows]
        real[i, : len(rows)] = True
    return values, real


def _padded_sizes(counts: list[int]) -> list[int]:
    """For leaves of so many points. Each size must be compiled, so it has to save much work."""
    # With very many leaves, compiling takes little of the time.
    ratio = 2 / 3 if len(counts) < 1000 else 7 / 8
    sizes: list[int] = []
    for count in sorted(set(counts), reverse=True):
        size = next(size for size in _SIZES if size >= count)
        if not sizes or size <= min(ratio * sizes[-1], sizes[-1] - 32):
            sizes.append(size)
    return sizes
