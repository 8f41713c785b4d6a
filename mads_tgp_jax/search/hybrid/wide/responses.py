"""What the wide search models: which points, and each output's warped values at them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Outputs, Points, Values

_LEAST_GAP = 3e-3  # of the region's half-width: closer points would teach the model only noise


class Warp(NamedTuple):
    """Linear near `zero` and logarithmic far from it, so huge values do not hide small ones."""

    zero: float
    scale: float
    is_label: bool  # Only the side of `zero` matters.
    margin: float  # stands for `zero`, so that a model of a clipped output can get below it

    def __call__(self, y: Values) -> Values:
        if self.is_label:
            return np.where(y > self.zero, 0.5, -0.5)
        return np.where(y == self.zero, self.margin, np.arcsinh((y - self.zero) / self.scale))


def warp_of(y: Values, zero: float, is_constraint: bool) -> Warp:
    """A constraint with at most two values, such as a 0/1 flag, becomes a label."""
    sizes = np.abs(y - zero)
    scale = 2 * float(np.quantile(sizes[sizes > 0], 0.3))
    is_clipped = is_constraint and (y >= zero).all() and (y == zero).sum() > 1
    return Warp(zero, scale, is_constraint and len(np.unique(y)) <= 2, -0.3 * is_clipped)


def with_failures(y: Outputs, flags: list[int]) -> Outputs:
    """A last column is 1 where outputs are missing and no constraint in `flags` says why."""
    missing, explained = np.isnan(y).any(axis=1), (y[:, flags] > 0).any(axis=1)
    return np.column_stack([y, np.where(missing & explained, np.nan, missing)])


def spread_out(u: Points, least: int, most: int) -> Int[np.ndarray, " rows"]:
    """Rows that cover [-1, 1]^n, more densely near the origin. Any first few cover it too.

    Points outside count only as far as it takes to have `least`.
    """
    reach, distance = np.abs(u).max(axis=1), np.linalg.norm(u, axis=1)
    rows: list[int] = []
    gap = np.full(len(u), 1e9)
    worth = np.where(reach <= 1.5, 1 / (0.2 + distance), 0.0)
    while len(rows) < most:
        eligible = gap > _LEAST_GAP
        row = int(np.argmax(eligible * gap * worth))
        if not (eligible[row] and worth[row]):
            if len(rows) >= least or not eligible.any():
                break
            row = int(np.argmin(np.where(eligible, distance, np.inf)))
        rows.append(row)
        gap = np.minimum(gap, np.linalg.norm(u - u[row], axis=1))
    return np.array(rows, dtype=int)
