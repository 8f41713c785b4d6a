"""What a device holds of a posterior: its trees, and the factors of its distinct leaves."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import (
    DeviceChoice,
    Effort,
    Packed,
    Program,
    compile_effort,
    find_device,
    is_wide,
    power_of_two,
    step_bytes,
    stored_bytes,
)
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction.dense import SINGULAR
from mads_tgp_jax.tgp.prediction.loops import collect
from mads_tgp_jax.tgp.prediction.patches import with_patches
from mads_tgp_jax.tgp.prediction.routing import Forest, padded_slots, with_slots
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF, Coordinates, count_leaves

_CPU_BATCH_BYTES = 2**23
_CPU_BATCH_LEAVES = 128
_LEAST_WIDE_BATCH = 64  # places. Smaller batches would compile apart, and save no time.
_SIZES = (24, *(size << doublings for doublings in range(11) for size in (32, 40, 48, 56)))
_SMALL = 64  # Up to this size, optimized code would save milliseconds and cost a quarter second.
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

    def most_tiles(self, points: int, tile: int) -> int:
        """That so many points can fill. A draw has each point once, and so does a leaf."""
        draws = {draw for leaf in self.leaves for draw, _ in leaf.uses}
        return min(len(draws), len(self.leaves)) * points // tile + len(self.leaves)


class Factors:
    """Factors each batch on the current device when it is asked for.

    It keeps what fits under the device's cap, and factors the rest again each time.
    """

    def __init__(
        self, draws: Draws, device: DeviceChoice, dtype: str = "float64", sizes: Sequence[int] = ()
    ) -> None:
        """With the `sizes` of another, it shares that one's programs."""
        draws, self.origins = with_patches(draws)
        self.draws = draws
        self.dtype = dtype
        self.is_wide = is_wide(device)
        self.step_bytes, self._stored_bytes = step_bytes(device), stored_bytes(device)
        self.most_leaves = max(map(count_leaves, draws.trees))
        self.slots = padded_slots(draws.chi_squares.shape[1])
        self.hyper, self.chi_squares = with_slots((draws.hyper, draws.chi_squares), self.slots)
        leaves = self._leaves()
        counts = self._counts(leaves)
        self.sizes = sizes or _padded_sizes(counts)
        self.batches = self._batches(leaves, counts)
        self.leaves = [leaf for batch in self.batches for leaf in batch.leaves]
        self.numbers = np.zeros((len(draws.trees), self.slots), np.int32)  # of each slot's leaf
        for number, leaf in enumerate(self.leaves):
            for use in leaf.uses:
                self.numbers[use] = number
        self.latest: Any = None  # the latest few points, and their kriging
        self._on_device: dict[Any, dict[Hashable, Any]] = defaultdict(dict)
        self._free_bytes: dict[Any, int] = defaultdict(functools.partial(int, self._stored_bytes))
        self.squares = np.full(len(leaves), np.nan)  # each leaf's yᵀC⁻¹y, once it is factored
        self.exact = self  # for what float32 cannot do
        if dtype == "float32":
            # A tiny nugget gives huge weights, whose sum float32 cannot carry.
            nugget = np.maximum(self.hyper.nugget, self.hyper.jitter(_FLOAT32_JITTER))
            self.hyper = self.hyper._replace(nugget=nugget)
            self.exact = Factors(draws, device)
            self.exact._free_bytes = defaultdict(int)  # The cap holds for the two together.

    @property
    def all_fit(self) -> bool:
        return sum(map(self._bytes, self.batches)) <= self._stored_bytes

    def holds(self, leaf: DistinctLeaf, use: tuple[int, int]) -> np.ndarray:
        """Which of a leaf's rows lie in it, in one draw and slot. A patch has others around it."""
        data, (draw, slot) = self.draws.data, use
        if data.modelled <= LARGEST_LEAF:
            return np.ones(len(leaf.rows), dtype=bool)
        points = Coordinates(data.points[leaf.rows], data.scaling)
        return points.slots(self.draws.trees[draw]) == slot

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Arrays that are made, and sent to the current device, only once."""
        arrays = self._on_device[find_device(None)]
        if key not in arrays:
            arrays[key] = jax.device_put(make())
        return arrays[key]

    def forest(self) -> Forest:
        """An accelerator makes every cut that the trees are padded to, so it gets few more."""
        draws, is_tight = self.draws, self.is_wide or self.most_leaves == 1
        slots = power_of_two(self.most_leaves) if is_tight else self.slots
        return Forest.of(draws.trees, draws.data.x.shape[1], draws.covariance.levels, slots - 1)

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
        """Factors a batch. The first time, it also brings each leaf's yᵀC⁻¹y to the host."""
        table = self.kept("table", self._table)
        plan = self.kept(("plan", batch.first), functools.partial(self._plan, batch))
        with compile_effort(Effort.USUAL if batch.size > _SMALL else Effort.LEAST):
            factored = factor.on_device((self.draws.covariance, self.dtype), table, *plan)
        if self.exact is self and np.isnan(self.squares[batch.first]):
            if not np.isfinite(squares := jax.device_get(factored.squares)).all():
                raise FloatingPointError(SINGULAR)
            self.squares[batch.first :][: len(batch.leaves)] = squares[: len(batch.leaves)]
        return factored

    def sigma2(self) -> np.ndarray:
        """σ² by draw and slot. It is always from float64."""
        for batch in self.exact.batches:
            if np.isnan(self.exact.squares[batch.first]):
                self.exact.of(batch)
        return (self.hyper.variance_scale + self.exact.squares[self.numbers]) / self.chi_squares

    def _table(self) -> np.ndarray:
        """The data, padded with zeros to a power of 8 rows."""
        table = self.draws.data.table(self.draws.covariance)
        rows = next(8**power for power in range(2, 8) if 8**power >= len(table))
        return np.pad(table, ((0, rows - len(table)), (0, 0)))

    def _plan(self, batch: Batch) -> tuple[np.ndarray, Packed]:
        """What `factor` needs of a batch: each leaf's rows, and its hyperparameters."""
        rows = np.full((batch.places, batch.size), -1, np.int32)
        for place, leaf in enumerate(batch.leaves):
            rows[place, : len(leaf.rows)] = leaf.rows
        draw, slot = np.resize([leaf.uses[0] for leaf in batch.leaves], (batch.places, 2)).T
        return rows, Packed.of(
            np.array(len(batch.leaves)), Hyper(*(a[draw, slot] for a in self.hyper))
        )

    def _leaves(self) -> list[DistinctLeaf]:
        return distinct_leaves(self.draws)

    def _leaf_bytes(self, size: int) -> int:
        return size**2 * np.dtype(self.dtype).itemsize

    def _bytes(self, batch: Batch) -> int:
        return batch.places * self._leaf_bytes(batch.size)

    def _counts(self, leaves: list[DistinctLeaf]) -> list[int]:
        """The points that each leaf is padded for.

        On an accelerator a draw's leaves share a size, and so a batch. Then the host knows how many
        tiles the batch has, whichever of them each point is in.
        """
        if not self.is_wide:
            return [len(leaf.rows) for leaf in leaves]
        largest: dict[int, int] = defaultdict(int)
        for leaf in leaves:
            for draw, _ in leaf.uses:
                largest[draw] = max(largest[draw], len(leaf.rows))
        return [max(largest[draw] for draw, _ in leaf.uses) for leaf in leaves]

    def _places(self, size: int, leaves: int) -> int:
        """In each batch of so many leaves."""
        if not self.is_wide:
            return max(1, min(_CPU_BATCH_BYTES // (8 * size**2), _CPU_BATCH_LEAVES))
        fits = power_of_two(self.step_bytes // (16 * size**2) + 1)
        return min(fits, max(power_of_two(leaves), _LEAST_WIDE_BATCH))

    def _batches(self, leaves: list[DistinctLeaf], counts: list[int]) -> list[Batch]:
        """Groups the leaves by the least padded size that holds them."""
        by_size = defaultdict(list)
        for leaf, count in zip(leaves, counts, strict=True):
            by_size[min(size for size in self.sizes if size >= count)].append(leaf)
        batches: list[Batch] = []
        first = 0
        for size, alike in by_size.items():
            places = self._places(size, len(alike))
            for start in range(0, len(alike), places):
                batches.append(Batch(first + start, size, places, alike[start : start + places]))
            first += len(alike)
        return batches


@Program
def factor(
    static: tuple[Covariance, str], table: Array, rows: Array, plan: Packed
) -> kriging.Factored:
    """Always in float64, and then cast. `rows` are each leaf's in the table, or -1 for padding."""
    (covariance, dtype), (count, hyper) = static, plan.unpack()
    data = LeafData.at(table, rows, hyper.lengthscale.shape[-1])

    def one(i: Array) -> tuple[Array, ...]:
        return kriging.factor_leaf(covariance, *kriging.pick((data, hyper), i))[2:]

    leaves = kriging.cast(kriging.Factored(data, hyper, *collect(one, count, len(rows))), dtype)
    return leaves._replace(data=leaves.data._replace(given=data.given, common=data.common))


def distinct_leaves(draws: Draws) -> list[DistinctLeaf]:
    """Two draws share a leaf if they give the same points the same covariance matrix."""
    data, hyper = draws.data, draws.hyper
    coordinates = Coordinates(data.points, data.scaling)
    of_matrix = [hyper.lengthscale, hyper.nugget, hyper.coefficient_variance, hyper.sites]
    if draws.covariance.reads_variance:
        of_matrix += [hyper.variance_shape, hyper.variance_scale]
    values = np.dstack(of_matrix)
    points: dict[bytes, RowNumbers] = {}
    leaves: dict[tuple[int, bytes], DistinctLeaf] = {}
    for draw, tree in enumerate(draws.trees):
        for slot, rows in coordinates.training(tree):
            rows = points.setdefault(rows.tobytes(), rows)  # Equal rows are one object.
            key = id(rows), values[draw, slot].tobytes()
            leaves.setdefault(key, DistinctLeaf(rows, [])).uses.append((draw, slot))
    return list(leaves.values())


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
