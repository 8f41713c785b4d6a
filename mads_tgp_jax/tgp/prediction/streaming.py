"""Points in pieces of a padded size, so that any number of them runs the same compiled code."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mads_tgp_jax.tgp.prediction import criteria

FEW, MANY = 64, 512  # the padded numbers of points that a criterion takes in one call


def padded(points: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([points, np.repeat(points[:1], size - len(points), axis=0)])


def chunks(points: np.ndarray, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(points), size):
        piece = points[start : start + size]
        yield slice(start, start + len(piece)), padded(piece, size)


def apply(criterion: Callable[..., Any], moments: criteria.Moments, *arguments: Any) -> np.ndarray:
    """A criterion at each point. An argument that is an array has a value for each."""
    count, parts = moments.mean.shape[1], []
    size = FEW if count <= FEW else MANY
    for start in range(0, count, size):
        at = (
            slice(start, start + size)
            if start + size <= count
            else np.arange(start, start + size) % count
        )
        own, *given = jax.tree.map(
            lambda a, at=at: a[..., at] if np.ndim(a) else a, [moments, *arguments]
        )
        parts.append(criteria.apply(criterion, own, *given))
    return np.concatenate(parts, axis=-1)[..., :count]
