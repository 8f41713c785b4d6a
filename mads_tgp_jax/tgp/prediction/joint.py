"""A posterior's draws at a few thousand points together, for the host. Call it inside `float64`."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Program, is_wide, power_of_two
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import dense
from mads_tgp_jax.tgp.prediction.criteria import Moments

MAX_POINTS = 4096
_ENTRIES = {False: 2**20, True: 2**25}  # of one call's matrices, on a CPU and on an accelerator
_MOST_DRAWS = {False: 4, True: 64}  # in one call


def joint_draws(
    draws: Draws, points: Points, rows: RowNumbers, noise: bool, rng: np.random.Generator
) -> Float[np.ndarray, "paths points"]:
    """A path through the points from each of the draws in `rows`."""
    paths = rng.standard_normal((len(rows), len(points)))
    for row, mean, lower in _each(draws, points, np.unique(rows), "root", noise):
        paths[rows == row] = mean + paths[rows == row] @ lower.T
    return paths


def moments(draws: Draws, points: Points) -> Moments:
    """Of a few draws at a few points, with a row a draw. It compiles a single program."""
    return of_few(draws.covariance, dense.Arrays.of_draws(draws), points)


@Program
def of_few(covariance: Covariance, arrays: dense.Arrays, x: Array) -> Moments:
    return dense.each_draw(covariance, arrays, dense.Draw.moments, x)


def mean_covariance(draws: Draws, points: Points, rows: RowNumbers) -> np.ndarray:
    """The function's covariance within a draw, averaged over the draws in `rows`."""
    total = np.zeros((len(points), len(points)))
    for _, _, matrix in _each(draws, points, rows, "joint", False):
        total += matrix / len(rows)
    return total


def _each(
    draws: Draws, points: Points, rows: RowNumbers, method: str, noise: bool
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each row, and the mean and the matrix that this method of `dense.Draw` gives."""
    count, size = len(points), max(dense.coarse_size(len(points)), 64)
    width = max(
        1, min(_ENTRIES[is_wide()] // size**2, _MOST_DRAWS[is_wide()], power_of_two(len(rows)))
    )
    padded = np.resize(points.astype(float), (size, points.shape[1]))
    shape = dense.shape_of(draws)
    for start in range(0, len(rows), width):
        some = rows[start : start + width]
        arrays = dense.Arrays.of_draws(draws.at(np.resize(some, width)), shape)
        means, matrices = joint((draws.covariance, method), arrays, padded, count, noise)
        yield from zip(some, means[:, :count], matrices[:, :count, :count], strict=False)


@Program
def joint(
    static: tuple[Covariance, str], arrays: dense.Arrays, x: Array, count: Array, noise: Array
) -> Any:
    """The padding counts as noisy, since it repeats points."""
    covariance, method = static
    is_noisy = jnp.where(jnp.arange(len(x)) < count, noise, 1e6)
    return dense.each_draw(covariance, arrays, lambda d, x: getattr(d, method)(x, is_noisy), x)
