"""A posterior's draws at a few thousand points together, for the host. Call it inside `float64`."""

from collections.abc import Iterator
from typing import Any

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
    for row, mean, lower in _each(draws, points, np.unique(rows), dense.Draw.root, noise):
        paths[rows == row] = mean + paths[rows == row] @ lower.T
    return paths


def moments(draws: Draws, points: Points) -> Moments:
    """Of a few draws at a few points, with a row a draw. It compiles a single program."""
    return of_draws((draws.covariance, dense.Draw.moments), dense.Arrays.of_draws(draws), points)


def mean_covariance(draws: Draws, points: Points, rows: RowNumbers) -> np.ndarray:
    """The function's covariance within a draw, averaged over the draws in `rows`."""
    total = np.zeros((len(points), len(points)))
    for _, _, matrix in _each(draws, points, rows, dense.Draw.joint, False):
        total += matrix / len(rows)
    return total


def _each(
    draws: Draws, points: Points, rows: RowNumbers, method: Any, noise: bool
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each row, and the mean and the matrix that this method of `dense.Draw` gives."""
    count, size = len(points), max(dense.coarse_size(len(points)), 64)
    fits = max(1, _ENTRIES[is_wide()] // size**2)
    width = min(fits, _MOST_DRAWS[is_wide()], power_of_two(len(rows)))
    padded = np.resize(points.astype(float), (size, points.shape[1]))
    # The padding repeats points, so it needs much noise to keep the matrix regular.
    shape, noises = dense.shape_of(draws), np.where(np.arange(size) < count, noise, 1e6)
    for start in range(0, len(rows), width):
        some = rows[start : start + width]
        arrays = dense.Arrays.of_draws(draws.at(np.resize(some, width)), shape)
        means, matrices = of_draws((draws.covariance, method), arrays, padded, noises)
        yield from zip(some, means[:, :count], matrices[:, :count, :count], strict=False)


@Program
def of_draws(static: tuple[Covariance, Any], arrays: dense.Arrays, x: Array, *rest: Any) -> Any:
    """A method of `dense.Draw` at the points, for each draw."""
    covariance, method = static
    return dense.each_draw(covariance, arrays, lambda draw, x: method(draw, x, *rest), x)
