"""The expected gain in hypervolume, in closed form (Emmerich, 2005; Yang and others, 2019).

The space that the front does not dominate is cut into boxes. A point with independent objectives Y
then adds Σ_boxes Π_j ∫ P(Y_j ≤ z) dz in expectation, with each integral along a side of the box.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from mads_tgp_jax._common.arrays import Outputs, Values

_MOST_BOXES = 1024  # With many objectives, only the largest are kept.


class HypervolumeGain:
    """For a `front`, within the box from `floor` to the `reference` point."""

    def __init__(self, front: Outputs, floor: Values, reference: Values) -> None:
        boxes = _undominated(front, floor, reference)
        # The further knots keep a warp nearly linear between each two.
        self._knots = [np.union1d(z, np.linspace(z.min(), z.max(), 16)) for z in boxes.T]
        self._sides = [np.searchsorted(*pair) for pair in zip(self._knots, boxes.T, strict=True)]

    def expected(self, moments: list[tuple[Callable[[Values], Values], Values, Values]]) -> Values:
        """Each objective has a warp, and its warped mean and deviation at each point."""
        volumes = 1.0
        for (warp, mean, deviation), knots, sides in zip(
            moments, self._knots, self._sides, strict=True
        ):
            # On the warped scale, the integral up to a knot is the expected improvement on it.
            z = (warp(knots)[:, None] - mean) / deviation
            below = deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
            slopes = np.diff(knots) / np.maximum(np.diff(warp(knots)), 1e-300)
            pieces = np.minimum(slopes[:, None] * np.diff(below, axis=0), np.diff(knots)[:, None])
            integrals = np.vstack([0 * mean, pieces.clip(0).cumsum(axis=0)])
            volumes = volumes * (integrals[sides[1]] - integrals[sides[0]])
        return np.sum(volumes, axis=0)


def _undominated(front: Outputs, floor: Values, top: Values) -> Float[np.ndarray, "boxes 2 k"]:
    """The lower and upper corners of disjoint boxes. Each point cuts those that it reaches into."""
    boxes = np.array([[floor, top]])
    for point in front[np.argsort(front[:, 0])]:
        is_cut = (point < boxes[:, 1]).all(axis=1)
        pieces, rest = [boxes[~is_cut]], boxes[is_cut]
        for j, value in enumerate(point):
            pieces.append(ahead := rest[rest[:, 0, j] < value])
            ahead[:, 1, j], rest[:, 0, j] = value, np.maximum(rest[:, 0, j], value)
        boxes = np.concatenate(pieces)
        volumes = ((boxes[:, 1] - boxes[:, 0]) / (top - floor)).prod(axis=1)
        boxes = boxes[np.argsort(-volumes)[:_MOST_BOXES]]
    return boxes
