"""Precision, padding and batch sizes: what keeps compilations few and memory bounded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float


class Sizes(NamedTuple):
    matrix_bytes: int  # the memory budget of one batched matrix; a few are alive at once
    points: int  # a chunk of a long sweep, for each device
    tile: int  # the side of a block of Δσ²'s covariance


# A CPU is fastest inside its cache, and an accelerator when it is full.
_CPU = Sizes(matrix_bytes=2**18, points=512, tile=128)
_ACCELERATOR = Sizes(matrix_bytes=2**28, points=8192, tile=8192)


def sizes() -> Sizes:
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR


@contextmanager
def float64() -> Iterator[None]:
    """The JAX settings that this package computes under. The user's own come back afterwards."""
    # A proposal whose Cholesky fails is NaN by design, and is rejected.
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def inner(a: Float[Array, "k a"], b: Float[Array, "k b"]) -> Float[Array, "a b"]:
    """aᵀb. The barrier makes XLA transpose first, which on a CPU halves the product's time."""
    return jax.lax.optimization_barrier(a.T) @ b


def padded_size(count: int) -> int:
    """The bucket for `count` data points: a multiple of 8, or of more past 128."""
    step = max(8, 2 ** ((count - 1).bit_length() - 4))
    return max(16, -(-count // step) * step)


def map_draws(function: Callable[[Any], Any], draws: Any, elements: int) -> Any:
    """Map over draws, as many at once as the device suits. One draw's matrix has `elements`."""
    count = len(jax.tree.leaves(draws)[0])
    fits = min(count, max(1, sizes().matrix_bytes // (8 * elements)))
    # A batch that divides the count leaves no remainder to compile apart.
    batch = max(size for size in range(1, fits + 1) if count % size == 0)
    return jax.lax.map(function, draws, batch_size=batch if batch > 1 else None)
