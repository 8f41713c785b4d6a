"""What the wide search models: which points, and each output's warped values at them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.spec.outputs import violated

_LEAST_GAP = 3e-3  # of the region's half-width: closer points would teach the model only noise
_TINY = 1e-9  # of a constraint's largest violation


class Warp(NamedTuple):
    """Linear near `zero` and logarithmic far from it, so huge values do not hide small ones."""

    zero: float
    scale: float
    is_label: bool  # A classifier's label: only the side of `zero` matters.
    # What `zero` itself maps to. Negative for a constraint reported as max(c, 0), whose model
    # would otherwise never predict that it holds.
    margin: float
    is_linear: bool = False  # Shift and scale only.

    def __call__(self, y: Values) -> Values:
        if self.is_label:
            return np.where(y > self.zero, 0.5, -0.5)
        scaled = (y - self.zero) / self.scale
        if self.is_linear:
            return scaled
        return np.where((y <= self.zero) & (self.margin < 0), self.margin, np.arcsinh(scaled))

    def inverse(self, warped: Values) -> Values:
        """Of an objective."""
        scaled = warped if self.is_linear else np.sinh(warped.clip(-50, 50))
        return self.zero + self.scale * scaled


def warp_of(y: Values, zero: float, is_constraint: bool) -> Warp:
    """A constraint with at most two values, such as a 0/1 flag, becomes a label."""
    if is_constraint and (y == y.min()).sum() > 1 and zero - y.min() < _TINY * (y.max() - zero):
        y = np.maximum(y, zero)  # A small tolerance has moved a clipped constraint's floor.
    sizes = np.abs(y - zero)
    scale = 2 * float(np.quantile(sizes[sizes > 0], 0.3))
    is_clipped = is_constraint and (y >= zero).all() and (y == zero).sum() > 1
    return Warp(zero, scale, is_constraint and len(np.unique(y)) <= 2, -0.3 * is_clipped)


def with_failures(y: Outputs, flags: list[int]) -> Outputs:
    """`y` with one more column, which is 1 where outputs are missing and 0 where none is.

    It is NaN where a broken constraint among the columns `flags` already explains the failure.
    """
    missing, explained = np.isnan(y).any(axis=1), violated(y[:, flags]).any(axis=1)
    return np.column_stack([y, np.where(missing & explained, np.nan, missing)])


def spread_out(
    u: Points, least: int, most: int, least_gap: float = _LEAST_GAP
) -> Int[np.ndarray, " rows"]:
    """Up to `most` rows that cover [-1, 1]^n, more densely near the origin.

    This is farthest-point sampling, so the first few rows cover the region too. Points well
    outside it are taken only to reach `least` rows.
    """
    reach, distance = np.abs(u).max(axis=1), np.linalg.norm(u, axis=1)
    rows: list[int] = []
    gap = np.full(len(u), 1e9)
    worth = np.where(reach <= 1.5, 1 / (0.2 + distance), 0.0)
    while len(rows) < most:
        eligible = gap > least_gap
        row = int(np.argmax(eligible * gap * worth))
        if not (eligible[row] and worth[row]):
            if len(rows) >= least or not eligible.any():
                break
            row = int(np.argmin(np.where(eligible, distance, np.inf)))
        rows.append(row)
        gap = np.minimum(gap, np.linalg.norm(u - u[row], axis=1))
    return np.array(rows, dtype=int)
