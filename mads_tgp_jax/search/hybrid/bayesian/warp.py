"""The scale on which an output is modelled."""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Values

_LINEAR_SHARE = 0.3  # This share of the values lie within half of the scale from `zero`.
PLATEAU = 0.65  # A median this share of the range above the best value marks a plateau.
_LEAST_SCALE = 0.05  # On a plateau, the scale is at least this share of the range.
_CLIPPED_MARGIN = -0.3  # See `Warp.margin`.
_TINY = 1e-9  # A constraint's value counts as 0 within this share of its largest violation.


class Warp(NamedTuple):
    """y → arcsinh((y − zero) / scale).

    It is linear near `zero` and logarithmic far from it, so huge values do not hide small ones.
    """

    zero: float
    scale: float
    is_label: bool = False  # A classifier's label: only the side of `zero` matters.
    # What `zero` itself maps to. It is negative for a constraint reported as max(c, 0), whose
    # model would otherwise never predict that it holds.
    margin: float = 0.0
    is_linear: bool = False  # It only shifts and scales.

    def __call__(self, y: Values) -> Values:
        if self.is_label:
            return np.where(y > self.zero, 0.5, -0.5)
        scaled = (y - self.zero) / self.scale
        if self.is_linear:
            return scaled
        return np.where((y <= self.zero) & (self.margin < 0), self.margin, np.arcsinh(scaled))

    def inverse(self, warped: Values) -> Values:
        """Undo the warp of an output that is neither a label nor clipped."""
        scaled = warped if self.is_linear else np.sinh(warped.clip(-50, 50))
        return self.zero + self.scale * scaled


def warp_of(y: Values, zero: float, is_constraint: bool) -> Warp:
    """The warp of `y` around `zero`. A constraint with at most two values becomes a label."""
    if is_constraint and (y == y.min()).sum() > 1 and zero - y.min() < _TINY * (y.max() - zero):
        y = np.maximum(y, zero)  # A small tolerance has moved a clipped constraint's floor.
    sizes = np.abs(y - zero)
    scale = 2 * float(np.quantile(sizes[sizes > 0], _LINEAR_SHARE))
    is_clipped = is_constraint and (y >= zero).all() and (y == zero).sum() > 1
    return Warp(zero, scale, is_constraint and len(np.unique(y)) <= 2, _CLIPPED_MARGIN * is_clipped)


def warp_of_objective(y: Values, best: float) -> Warp:
    """The warp around the best value, or around the worst if most values lie near that.

    On a plateau with a few dips, or among yields that are mostly poor, it is the small differences
    between poor values that show the way.
    """
    if np.median(y) - y.min() < PLATEAU * np.ptp(y):
        return warp_of(y, best, is_constraint=False)
    from_the_top = warp_of(y, y.max(), is_constraint=False)
    return from_the_top._replace(scale=max(from_the_top.scale, _LEAST_SCALE * np.ptp(y)))
