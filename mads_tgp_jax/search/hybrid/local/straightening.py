"""The monotone change of the objective under which a quadratic fits it best.

A simulator may print the logarithm, the root or the exponential of a smooth function. Each has the
same minimum, but no quadratic follows its funnel or its walls. The candidates are three limits of
the shifted power transform, and the choice is by maximum likelihood (Box and Cox, 1964).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Values
from mads_tgp_jax.mads.snapshot import checkpointed

# A change must divide the misfit's variance by this. A kink too is somewhat softened by one, but is
# better followed as it is.
_EVIDENCE = 10.0
_KINDS = np.arange(3)[:, None]


@checkpointed
@dataclass(frozen=True)
class Straightening:
    """w(r) of a rise r from the centre, with w(0) = 0, w′(0) = 1, and κ = `bend`.

    | `kind` | w(r) | undoes |
    |---|---|---|
    | 0 | (exp(κr) − 1) / κ | a logarithm |
    | 1 | ((1 + κr)² − 1) / 2κ | a root |
    | 2 | log(1 + κr) / κ | an exponential; with κ < 0, a Gaussian well |
    """

    kind: int = 0
    bend: float = 0.0

    def __call__(self, rise: Values) -> Values:
        return _changed(self.kind, self.bend, rise)[0] if self.bend else rise


def straightening(
    rise: Values, deviance: Callable[[Outputs], Values], plain: float
) -> Straightening:
    """The best change of `rise`. `deviance` judges columns of rises, and `plain` is that to beat.

    Both are per degree of freedom. Each kind is searched over t = log w′(the greatest rise), on
    ever finer grids.
    """
    if not (top := rise.max()) > 1e-200:
        return Straightening()
    centres, offsets = np.zeros((3, 1)), np.linspace(-4, 4, 32)
    for zoom in range(6):
        t = np.sinh(grid := centres + offsets)
        bends = np.array([t[0], np.expm1(t[1]), np.expm1(-t[2])]) / top + 1e-300
        w, slopes = _changed(_KINDS, bends, rise[:, None, None])
        # Dividing by the geometric mean of the slopes accounts for the change's Jacobian. The
        # greatest is capped, or a pole at one point would make the likelihood unbounded.
        slopes = np.minimum(slopes, np.sort(slopes, axis=0)[-2])
        scores = deviance((w / np.exp(slopes.mean(axis=0))).reshape(len(rise), -1)).reshape(t.shape)
        scores[(bends * rise[:, None, None] <= -1).any(axis=0) & (_KINDS > 0)] = np.inf
        if zoom and scores.min() > plain:  # Most objectives need no change, so stop early.
            break
        centres = np.take_along_axis(grid, scores.argmin(axis=1)[:, None], axis=1)
        offsets = np.linspace(-1, 1, 11) * (offsets[1] - offsets[0])
    kind, place = np.unravel_index(scores.argmin(), scores.shape)
    if scores[kind, place] + np.log(_EVIDENCE) < plain:
        return Straightening(int(kind), float(bends[kind, place]))
    return Straightening()


def _changed(kind: np.ndarray | int, bend: np.ndarray | float, r: Values) -> tuple[Values, Values]:
    """w(r) and log w′(r). Beyond its domain, w is level."""
    z = np.clip(bend * r, np.where(kind, -1 + 1e-15, -50), np.where(kind, 1e100, 50))
    log = np.log1p(np.maximum(z, -1 + 1e-15))
    w = np.choose(kind, [np.expm1(np.minimum(z, 50)), z + z**2 / 2, log])
    return w / bend, np.choose(kind, [z, log, -log])
