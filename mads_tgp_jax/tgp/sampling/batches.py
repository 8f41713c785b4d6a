"""Runs a function of a leaf over many leaves, each at the smallest padded size that holds it.

A program is compiled for one size, and knows nothing of the data's size or the tree's shape. So a
tree costs what its leaves cost, and all fits with the same prior and inputs share their programs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.device import Program, is_wide, memory_of, power_of_two
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.sampling import ahead

# Each size compiles, so they are far apart. Large powers of two would thrash a CPU's cache.
_SIZES = (32, 64, 120, 252, 312, 380, 504, 600, 720, 856, 1008, 1440, 2000)
# An accelerator compiles more slowly, and takes as long for a small matrix as for a middling one.
_WIDE_SIZES = (256, 512, 1024, 1536, 2000)
_LEAST_TABLE = 1024  # rows. The table is padded too, to 8 times as many until it fits.
_CPU_WIDTH = 64
_WIDEST = 128
_NARROWEST = 8  # A narrower batch takes an accelerator as long.
_MATRICES = 256  # Of a batch's, so many would fill an accelerator. Some tens are alive at once.


def padded_sizes(largest: int) -> tuple[int, ...]:
    """For leaves of up to so many points, on the current device."""
    if not is_wide():
        return _SIZES
    return _WIDE_SIZES if largest > _WIDE_SIZES[0] else (max(power_of_two(largest), _SIZES[0]),)


class BatchShape(NamedTuple):
    """That of a batch of jobs. With the function, it is all that a program depends on."""

    size: int  # of each leaf, padded
    slots: int  # the leaves of each job
    n_inputs: int
    width: int  # the places for jobs


class DeviceTable:
    """The data of a fit, on the current device. Jobs name its rows, so it goes up only once."""

    def __init__(
        self, rows: Points, n_inputs: int, sizes: tuple[int, ...], params: Any = None
    ) -> None:
        """`params` replace those of a job's target, so that new values compile nothing."""
        height = _LEAST_TABLE
        while height <= len(rows):
            height *= 8
        self._on_host = np.pad(rows, ((0, height - len(rows)), (0, 0)))
        self.rows, self.params = jax.device_put((self._on_host, params or {}))
        self.n_inputs = n_inputs
        self._sizes = np.array(sizes)
        self._memory = memory_of() if is_wide() else None

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """The `repeats` of these rows."""
        return self._on_host[rows, self.n_inputs + 1]

    def weigh(self, weights: Values) -> None:
        """Replaces the `repeats` of the first rows."""
        self._on_host = self._on_host.copy()  # A CPU's array may share its memory.
        self._on_host[: len(weights), self.n_inputs + 1] = weights
        self.rows = jax.device_put(self._on_host)

    def map(
        self,
        function: Callable[..., Array],
        numbers: Float[np.ndarray, "jobs k"],
        rows: Int[np.ndarray, "jobs slots points"],
        length: int,
        few: bool = False,
    ) -> Float[np.ndarray, "jobs length"]:
        """`function(numbers, *leaves)` for each job, where each leaf is the `LeafData` of its rows.

        Rows of -1 come last, and stand for none. The function must be hashable. The vector that it
        returns is cut to `length`, or filled up with -inf. A function that mostly gets `few` jobs
        has narrower batches, since an accelerator computes the empty places too.
        """
        size_of = self.size_for((rows >= 0).sum(axis=2).max(axis=1))
        running = []
        for size in sorted(set(size_of.tolist())):
            shape, (alike,) = self._shape(size, rows.shape[1], few), (size_of == size).nonzero()
            ahead.wait_for((function, shape))
            for start in range(0, len(alike), shape.width):
                jobs = alike[start : start + shape.width]
                plan = _plan(numbers[jobs], rows[jobs, :, :size], shape)
                values = over_jobs.on_device((function, shape), self.rows, plan, self.params)
                running.append((jobs, values))
        # An accelerator has all the batches before the host waits for any.
        results = np.full((len(rows), length), -np.inf)
        for jobs, values in running:
            results[jobs, : values.shape[1]] = np.asarray(values)[: len(jobs), :length]
        return results

    def expect(
        self, function: Callable[..., Array], numbers: int, points: int, few: bool = False
    ) -> None:
        """Jobs of one such leaf will probably come, so a spare core compiles for them now."""
        if ahead.has_spare_core():
            shape = self._shape(int(self.size_for(points)), 1, few)
            plan = np.zeros((shape.width, 1 + numbers + shape.size))
            ahead.compile_ahead(over_jobs, (function, shape), self.rows, plan, self.params)

    def size_for(self, points: Any) -> Any:
        """The padded size of a leaf of so many points."""
        return self._sizes[self._sizes.searchsorted(points)]

    def _shape(self, size: int, slots: int, few: bool) -> BatchShape:
        """Each size has one width, so that it compiles once."""
        width = _CPU_WIDTH
        if self._memory:
            fits = self._memory // (_MATRICES * 8 * slots * size**2)
            width = min(power_of_two(fits // 2 + 1), _WIDEST)
            width = max(width // 4, min(width, _NARROWEST)) if few else width
        return BatchShape(size, slots, self.n_inputs, width)


def _plan(
    numbers: np.ndarray, rows: np.ndarray, shape: BatchShape
) -> Float[np.ndarray, "width columns"]:
    """One array, so one transfer. A row has a 1 if it is in use, a job's numbers, and its rows."""
    count, first_leaf = len(rows), 1 + numbers.shape[1]
    plan = np.zeros((shape.width, first_leaf + shape.slots * shape.size))
    plan[:count, 0] = 1
    plan[:count, 1:first_leaf] = numbers
    for slot in range(shape.slots):
        plan[:count, first_leaf + slot * shape.size :][:, : rows.shape[2]] = rows[:, slot] + 1
    return plan


@Program
def over_jobs(static: tuple[Any, BatchShape], table: Array, plan: Array, params: Any) -> Array:
    function, (size, slots, n_inputs, _) = static
    if params:
        function = replace(function, target=function.target.given(params))

    def of_job(row: Array) -> Array:
        rows = row[-slots * size :].reshape(slots, size).astype(jnp.int32)
        leaves = (LeafData.at(table, r - 1, n_inputs) for r in rows)
        return function(row[1 : -slots * size], *leaves)

    if is_wide():
        return jax.vmap(of_job)(plan)
    # A CPU takes the jobs in turn, and stops at the last, so one program serves any number.
    of_job = jax.jit(of_job)  # It is traced once, for its shape and for the loop.
    empty = jnp.zeros((len(plan), jax.eval_shape(of_job, plan[0]).size))

    def fill(i: Array, results: Array) -> Array:
        result = of_job(jax.lax.dynamic_index_in_dim(plan, i, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(results, result, i, 0)

    return jax.lax.fori_loop(jnp.uint32(0), plan[:, 0].sum().astype(jnp.uint32), fill, empty)
