"""Runs a function of one leaf over many, each at the smallest padded size that holds it.

So a tree costs what its leaves cost, and no shape of tree needs a compilation of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import padded_size
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper

_SIZES = (32, 48, 64, 88, 112, 144, 192, 240, 288, 384, 512, 720, 1024, 1440)
_MATRIX_BYTES = 2**28  # of one batched matrix on an accelerator; a few are alive at once
_PADDING = -1


class Schedule(NamedTuple):
    """The leaves of one call. It may have more places than leaves."""

    rows: Int[Array, "places largest"]  # of the data, then padding
    order: Int[Array, " places"]  # the places, by the size of their leaves
    ends: Int[Array, " sizes+1"]  # in `order`: of the empty places, then of each padded size


@dataclass(frozen=True)
class Batching:
    """The padded sizes of leaves, and how many leaves of one size run side by side."""

    sizes: tuple[int, ...]
    side_by_side: bool  # An accelerator is fastest when it is full, and a CPU inside its cache.

    @classmethod
    def up_to(cls, points: int, side_by_side: bool) -> "Batching":
        largest = padded_size(points)
        sizes = [size for size in _SIZES if size <= 0.8 * largest]
        # Each size compiles, and leaves are seldom tiny or nearly as large as the data.
        usual = [size for size in sizes if largest / 9 <= size <= max(largest / 2.5, 64)]
        rare = [size for size in sizes[-2::-3] if size not in usual]
        return cls((*sorted(usual + rare), largest), side_by_side)

    def coarse(self) -> "Batching":
        """With fewer sizes to compile, for a function that is seldom called."""
        return replace(self, sizes=self.sizes[::-2][::-1])

    def schedule(self, leaves: Sequence[RowNumbers | None], places: int) -> Schedule:
        """On the host. None leaves a place empty."""
        rows = np.full((places, self.sizes[-1]), _PADDING, dtype=np.int32)
        counts = np.zeros(places, dtype=np.int32)
        for place, own in enumerate(leaves):
            if own is not None:
                rows[place, : len(own)], counts[place] = own, len(own)
        order = counts.argsort()
        return Schedule(rows, order, counts[order].searchsorted((0, *self.sizes), side="right"))  # type: ignore[arg-type]

    def map(
        self,
        function: Callable[[LeafData, Hyper], Any],
        table: Float[Array, "points columns"],
        schedule: Schedule,
        hyper: Hyper,
        empty: Any,
    ) -> Any:
        """`function(data, hyper)` for each place, on the device.

        `empty` is the result of an empty place. A shorter result fills its first entries.
        """
        places = len(schedule.order)
        results = jax.tree.map(lambda a: jnp.broadcast_to(a, (places, *a.shape)), empty)
        for i, size in enumerate(self.sizes):

            def one(place: Array, size: int = size) -> Any:
                rows = jax.lax.dynamic_slice(schedule.rows, (place, 0 * place), (1, size))[0]
                own = jax.tree.map(lambda a: a[place], hyper)
                real = rows != _PADDING
                values = jnp.where(real[:, None], table.at[rows].get(mode="clip"), 0.0)
                return function(LeafData.of(values, real, len(own.lengthscale)), own)

            width = width_of(size**2, places) if self.side_by_side else 1
            span = schedule.ends[i], schedule.ends[i + 1]
            results = fill(results, one, *span, width, schedule.order)
        return results


def width_of(elements: int, places: int) -> int:
    """How many items run side by side on an accelerator, given the size of their largest array."""
    return max(1, min(places, _MATRIX_BYTES // (8 * elements)))


def fill(
    results: Any,
    function: Callable[[Array], Any],
    start: Any,
    stop: Array,
    width: int,
    order: Array | None = None,
) -> Any:
    """`results[i] = function(i)` for each i in `order[start:stop]`, `width` of them at a time.

    The bounds are values and not shapes, so any number of items runs the same compiled code.
    """

    def put(whole: Array, part: Array, at: Array) -> Array:
        if width == 1:
            return jax.lax.dynamic_update_slice(whole, part[None], (at, *[0 * at] * part.ndim))
        return whole.at[at, *map(slice, part.shape[1:])].set(part)

    def batch(number: Array, results: Any) -> Any:
        at = start + number * width
        if width > 1:  # The last batch repeats its last item.
            at = jnp.minimum(at + jnp.arange(width), stop - 1)
        at = at if order is None else order[at]
        parts = function(at) if width == 1 else jax.vmap(function)(at)
        return jax.tree.map(lambda whole, part: put(whole, part, at), results, parts)

    return jax.lax.fori_loop(0, (stop - start + width - 1) // width, batch, results)
