"""Whether a tree has found a jump in the data, and whether it has left one inside a leaf."""

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.greedy.cliffs import left_by_steps, likeliest_step
from mads_tgp_jax.tgp.trees.space import TreeSpace

_POINTS = 200  # the most that are looked at
# Shares of a smooth GP's misfit. Splits at kinks and peaks leave over 0.6 of it. A step of any
# shape, fitted freely to a surface that has none, seldom leaves under 0.12.
_LEFT_BY_A_FOUND_JUMP = 0.5
_LEFT_BY_A_MISSED_JUMP = 0.12
_LEFT_BY_ONE_POINT = 0.05  # A step with a single point on one side may be just a peak.
_ROUGHER = 10
_NOTABLE_ERROR = 0.05  # of the response's range


def splits_at_a_jump(data: Dataset, leaves: list[RowNumbers], rng: np.random.Generator) -> bool:
    """Whether a separate level in each leaf explains much of what a smooth GP cannot."""
    rows = rng.permutation(data.modelled)[:_POINTS]
    parts = np.transpose([np.isin(rows, leaf) for leaf in leaves])
    return left_by_steps(data.scaled_x[rows], data.scaled_y[rows], parts) < _LEFT_BY_A_FOUND_JUMP


def notable_outlier(errors: Values) -> int | None:
    """The place of the largest of a leaf's errors, if it is large enough to be a jump's."""
    sizes = np.abs(errors)
    return int(sizes.argmax()) if sizes.max(initial=0) > _NOTABLE_ERROR else None


def at_a_missed_jump(
    space: TreeSpace, leaves: list[RowNumbers], errors: Values, rng: np.random.Generator
) -> int | None:
    """A point beside a jump that lies within a leaf, if there seems to be one.

    `errors` are those of leaving each point out. A leaf is suspect if a step of any shape explains
    it. So is one that is far rougher than another, in a tree that follows a jump elsewhere.
    """
    data = space.data
    roughness = [np.sqrt(np.mean(errors[rows] ** 2)) for rows in leaves]
    for rows, rough in zip(leaves, roughness, strict=True):
        worst = notable_outlier(errors[rows])
        if worst is None or len(rows) < space.prior.min_leaf:
            continue
        point = int(rows[worst])
        if rough > _ROUGHER * min(roughness) and splits_at_a_jump(data, leaves, rng):
            return point
        distances = np.linalg.norm(data.scaled_x[rows] - data.scaled_x[point], axis=1)
        near = rows[distances.argsort()[:_POINTS]]
        side, left = likeliest_step(data.scaled_x[near], data.scaled_y[near], rng)
        has_several = 1 < side.sum() < len(side) - 1
        if left < (_LEFT_BY_A_MISSED_JUMP if has_several else _LEFT_BY_ONE_POINT):
            return point
    return None
