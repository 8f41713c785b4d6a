"""How the points of a full grid are held out: with their whole lines.

A point of a grid is all but given by its row and its column, while a new point lies on neither.
Without its line it lies in a gap twice as wide as a new point's, so its scores are cautious.
"""

import math

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.unseen import sparse_lines

_LEAST_LINES = 4  # With fewer, those that remain cannot show a curvature.
_FOLDS = 10  # over all the inputs


def line_folds(data: Dataset) -> tuple[RowNumbers, Bool[np.ndarray, "folds rows"]]:
    """The fold that scores each row, and the rows that each fold holds out: lines of one input.

    The rows take turns among the inputs. A line at an end would have to be extrapolated, as no new
    point has, so it is never held out. A corner's fold is -1, as is every row's without a grid.
    """
    real = sparse_lines(data)
    lines = np.array([line[data.point_of] for line in real if line.max() + 1 >= _LEAST_LINES])
    if len(lines) < 2 or math.prod((lines.max(axis=1) + 1).tolist()) > 2 * data.modelled:
        return np.full(len(data.y), -1), np.zeros((0, len(data.y)), dtype=bool)
    each = max(_FOLDS // len(lines), 2)  # So no fold has two neighbouring lines.
    is_inner = (lines > 0) & (lines < lines.max(axis=1, keepdims=True))
    folds = np.where(is_inner, each * np.arange(len(lines))[:, None] + lines % each, -1)
    turn = lines.sum(axis=0) % np.maximum(is_inner.sum(axis=0), 1)
    axis = (is_inner.cumsum(axis=0) > turn).argmax(axis=0)
    held = (folds == np.arange(each * len(lines))[:, None, None]).any(axis=1)
    return folds[axis, np.arange(len(axis))], held
