"""The warnings of a stacked fit. Chains that merely differ get none, as their weights settle it."""

import numpy as np

from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.greedy.jumps import at_a_missed_jump
from mads_tgp_jax.tgp.stacking import Stacked

_ALONE = 0.95  # the weight of a chain that no other comes near


def doubt_about(fit: Fit, stacked: Stacked, rng: np.random.Generator) -> str | None:
    """What the user should do something about, if anything."""
    space, weights = fit.space, stacked.weights
    may_split = space.prior.max_leaves > 1  # Whoever asks for one leaf knows that it has no steps.
    point = at_a_missed_jump(space, stacked.leaves, stacked.errors, rng) if may_split else None
    if point is not None:
        row = int(np.argmax(space.data.point_of == point))
        return (
            f"the tree seems to have missed a step near row {row} of X, or a peak too narrow "
            "for the data. Predictions there are smeared: "
            f"add points there, lower min_leaf (now {space.prior.min_leaf}) or raise chains"
        )
    if len(weights) > 2 and weights.max() > _ALONE:
        return (
            f"the chains disagree: one of {len(weights)} predicts far better than the others, and "
            "has all their weight. A still better tree may have been missed: raise chains"
        )
    return None
