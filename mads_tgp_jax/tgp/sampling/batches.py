"""Runs a function of a leaf over many leaves, each at the smallest padded size that holds it.

A program is compiled for one size, and knows nothing of the data's size or the tree's shape. So a
tree costs what its leaves cost, and all fits with the same prior and inputs share their programs.
"""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.sampling import ahead

# Each size compiles, so they are far apart. Large powers of two would thrash a CPU's cache.
SIZES = (32, 64, 120, 252, 380, 504, 720, 1008, 1440, 2000)
_LEAST_TABLE = 1024  # rows. The table is padded too, to 8 times as many until it fits.
_CPU_WIDTH = 32
_ACCELERATOR_WIDTHS = (64, 16, 4, 1)
_MOST_WASTE = 1.5  # an accelerator's width over the jobs in it
_MATRIX_BYTES = 2**28  # of one batched matrix on an accelerator; a few are alive at once


class Job(NamedTuple):
    """The arguments of one call of a function."""

    numbers: Float[np.ndarray, " k"]
    leaves: Sequence[RowNumbers]  # each leaf's rows of the table; most jobs have one leaf


class Layout(NamedTuple):
    """The shape of a batch of jobs. With the function, it is all that a program depends on."""

    size: int  # of each leaf, padded
    slots: int  # the leaves of each job
    n_inputs: int
    side_by_side: bool  # An accelerator is fastest when it is full, and a CPU inside its cache.


class Table:
    """The data of a fit, on the current device. Jobs name its rows, so it goes up only once."""

    def __init__(
        self, rows: Points, n_inputs: int, sizes: tuple[int, ...], side_by_side: bool
    ) -> None:
        height = _LEAST_TABLE
        while height <= len(rows):
            height *= 8
        # Row 0 is all zeros, and pads the leaves.
        self._rows = jax.device_put(np.pad(rows, ((1, height - 1 - len(rows)), (0, 0))))
        self._n_inputs = n_inputs
        self._sizes = sizes
        self.side_by_side = side_by_side

    def map(self, function: Callable[..., Array], jobs: Sequence[Job]) -> list[np.ndarray]:
        """`function(numbers, *leaves)` for each job, where each leaf is a `LeafData`.

        The function must be hashable, and return a vector.
        """
        alike = defaultdict(list)
        for number, job in enumerate(jobs):
            alike[self._size_of(job), len(job.leaves)].append(number)
        running = []
        for (size, slots), numbers in alike.items():
            layout = Layout(size, slots, self._n_inputs, self.side_by_side)
            ahead.wait_for((function, layout))
            for width in _widths(len(numbers), layout):
                batch, numbers = numbers[:width], numbers[width:]
                plan = _plan([jobs[number] for number in batch], width, size)
                running.append((batch, over_jobs.on_device((function, layout), self._rows, plan)))
        # An accelerator has all the batches before the host waits for any.
        results: list[Any] = [None] * len(jobs)
        for batch, values in running:
            for number, result in zip(batch, np.asarray(values), strict=False):
                results[number] = result
        return results

    def expect(self, function: Callable[..., Array], job: Job) -> None:
        """Such jobs will probably come, so a CPU with a core to spare compiles for them now."""
        if not self.side_by_side and ahead.has_spare_core():
            layout = Layout(self._size_of(job), len(job.leaves), self._n_inputs, False)
            plan = _plan([job], _CPU_WIDTH, layout.size)
            ahead.compile_ahead(over_jobs, (function, layout), self._rows, plan)

    def _size_of(self, job: Job) -> int:
        return self._sizes[bisect.bisect_left(self._sizes, max(map(len, job.leaves)))]


def _widths(count: int, layout: Layout) -> Iterator[int]:
    """The widths of batches that hold `count` jobs. Only an accelerator computes empty places."""
    most = max(_MATRIX_BYTES // (8 * layout.slots * layout.size**2), 1)
    while count > 0:
        width = _CPU_WIDTH
        if layout.side_by_side:
            width = next(w for w in _ACCELERATOR_WIDTHS if w <= min(_MOST_WASTE * count, most))
        yield width
        count -= width


def _plan(jobs: list[Job], width: int, size: int) -> Float[np.ndarray, "width columns"]:
    """One array, so one transfer. A row has a 1 if it is in use, a job's numbers, and its rows."""
    first_leaf = 1 + len(jobs[0].numbers)
    plan = np.zeros((width, first_leaf + len(jobs[0].leaves) * size))
    plan[: len(jobs), 0] = 1
    for row, job in zip(plan, jobs, strict=False):
        row[1:first_leaf] = job.numbers
        for slot, rows in enumerate(job.leaves):
            start = first_leaf + slot * size
            row[start : start + len(rows)] = rows + 1
    return plan


@Program
def over_jobs(static: tuple[Callable[..., Array], Layout], table: Array, plan: Array) -> Array:
    function, (size, slots, n_inputs, side_by_side) = static

    def of_job(row: Array) -> Array:
        rows = row[-slots * size :].reshape(slots, size).astype(jnp.int32)
        leaves = (LeafData.of(table.at[r].get(mode="clip"), r > 0, n_inputs) for r in rows)
        return function(row[1 : -slots * size], *leaves)

    if side_by_side:
        return jax.vmap(of_job)(plan)
    # A CPU takes the jobs in turn, and stops at the last, so one program serves any number.
    of_job = jax.jit(of_job)  # It is traced once, for its shape and for the loop.
    empty = jnp.zeros((len(plan), jax.eval_shape(of_job, plan[0]).size))

    def fill(i: Array, results: Array) -> Array:
        result = of_job(jax.lax.dynamic_index_in_dim(plan, i, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(results, result, i, 0)

    return jax.lax.fori_loop(jnp.uint32(0), plan[:, 0].sum().astype(jnp.uint32), fill, empty)
