"""Precision, padding and chunk sizes: what keeps compilations few and memory bounded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

# Bytes for one batched matrix. A CPU is fastest inside its cache, an accelerator when it is full.
_CPU_BUDGET = 2**19
_ACCELERATOR_BUDGET = 2**28


@contextmanager
def float64() -> Iterator[None]:
    """The JAX settings that this package computes under. The user's own come back afterwards."""
    # A proposal whose Cholesky fails is NaN by design, and is rejected.
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def padded_size(count: int) -> int:
    """The bucket for `count` data points: 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160..."""
    step = max(8, 2 ** ((count - 1).bit_length() - 3))
    return max(16, -(-count // step) * step)


def chunks(points: np.ndarray, sizes: tuple[int, ...]) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows of `points` in pieces, each padded to the first of `sizes` that holds them all."""
    size = next((size for size in sizes if size >= len(points)), sizes[-1])
    for start in range(0, len(points), size):
        piece = points[start : start + size]
        rows = slice(start, start + len(piece))
        if len(piece) < size:
            piece = np.concatenate([piece, np.repeat(piece[:1], size - len(piece), axis=0)])
        yield rows, piece


def map_draws(function: Callable[[Any], Any], draws: Any, elements: int) -> Any:
    """Map over draws, as many at once as the device suits. One draw's matrix has `elements`."""
    count = len(jax.tree.leaves(draws)[0])
    budget = _CPU_BUDGET if jax.default_backend() == "cpu" else _ACCELERATOR_BUDGET
    fits = min(count, max(1, budget // (8 * elements)))
    # A batch that divides the count leaves no remainder to compile apart.
    batch = max(size for size in range(1, fits + 1) if count % size == 0)
    return jax.lax.map(function, draws, batch_size=batch if batch > 1 else None)
