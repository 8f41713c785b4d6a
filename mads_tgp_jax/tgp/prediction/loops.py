"""The loop that runs a function over many leaves or tiles, and the programs that hold it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mads_tgp_jax.tgp.device import LongProgram, Program, find_device, is_accelerator
from mads_tgp_jax.tgp.leaves.covariance import Covariance


def fill(results: Any, function: Callable[[Any], Any], start: Any, stop: Any, width: int) -> Any:
    """`results[i] = function(i)` for each i from `start` up to `stop`, `width` of them at a time.

    The bounds are values and not shapes, so any number of items runs the same compiled code. A CPU
    is fastest with one item in its cache, and an accelerator with a few wide steps.
    """

    def one(i: Array, results: Any) -> Any:
        put = functools.partial(
            jax.lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, results, function(i))

    def several(step: Array, results: Any) -> Any:
        items = jnp.minimum(start + step * width + jnp.arange(width), stop - 1)
        parts = jax.vmap(function)(items)
        return jax.tree.map(lambda whole, part: whole.at[items].set(part), results, parts)

    if width == 1:
        return jax.lax.fori_loop(start, stop, one, results)
    return jax.lax.fori_loop(0, (stop - start + width - 1) // width, several, results)


def collect(function: Callable[[Any], Any], count: Any, places: int, width: int) -> Any:
    """`function(i)` for the first `count` of so many places, and zeros for the others."""
    function = jax.jit(function, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(function, jnp.zeros_like(count))
    zeros = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), shapes)
    return fill(zeros, function, jnp.zeros_like(count), count, width)


class QueuedProgram(Program):
    """One that the host need not wait for. Waking for each would be 5% of a sweep's time."""

    def queue(self, *arguments: Any) -> Any:
        """Only for code without LAPACK calls, since those must take turns."""
        options = () if is_accelerator(find_device(None)) else self._cpu_options()
        return self.jitted(options)(*arguments)


class TileProgram(QueuedProgram):
    """One that krigs many tiles. Its result takes over the memory of its second argument."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        jit = functools.partial(jax.jit, function, static_argnums=0, donate_argnums=1)
        self.jitted = functools.cache(lambda options: jit(compiler_options=dict(options)))

    def run(self, covariance: Covariance, *arguments: Any) -> Any:
        """The user's own kernel or mean may call LAPACK."""
        return self.on_device(*arguments) if covariance.functions else self.queue(*arguments)


class LongTileProgram(TileProgram, LongProgram):
    """On a CPU it compiles in three times as long, and runs three times as fast."""


class MiddleTileProgram(LongTileProgram):
    """A fifth faster to compile than a long one, and up to a fifth slower to run."""

    def _cpu_options(self) -> tuple[tuple[str, Any], ...]:
        return *super()._cpu_options(), ("xla_backend_optimization_level", 1)
