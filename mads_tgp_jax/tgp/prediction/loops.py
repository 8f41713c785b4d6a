"""Runs a function over many leaves or tiles, in the way that suits the device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mads_tgp_jax.tgp.device import is_wide


def fill(results: Any, function: Callable[[Any], Any], start: Any, stop: Any) -> Any:
    """`results[i] = function(i)` for each i from `start` up to `stop`, one after another.

    The bounds are values and not shapes, so any number of items runs the same compiled code.
    """

    def one(i: Array, results: Any) -> Any:
        put = functools.partial(
            jax.lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, results, function(i))

    return jax.lax.fori_loop(start, stop, one, results)


def collect(function: Callable[[Any], Any], count: Any, places: int) -> Any:
    """`function(i)` for the first `count` of so many places.

    A CPU leaves zeros in the others. An accelerator computes them all, in one step.
    """
    if is_wide():
        return jax.vmap(function)(jnp.arange(places, dtype=count.dtype))
    function = jax.jit(function, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(function, jnp.zeros_like(count))
    zeros = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), shapes)
    return fill(zeros, function, jnp.zeros_like(count), count)
