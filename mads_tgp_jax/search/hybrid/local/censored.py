"""Constraints that print one value, such as 0, wherever they hold.

Such a value only bounds the smooth function behind it, which is known on the infeasible side alone.
So that side is modelled, the model fills in the other, and probes are sent to the infeasible side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.problem.outputs import OBJECTIVE, satisfied
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel
from mads_tgp_jax.search.hybrid.local.step import ACTIVE

_DEPTH = 0.5  # A probe aims so many radii into the infeasible side.
_PARALLEL = 0.25  # Normals that differ by less count as one, which keeps that step short.


class Uncensored(NamedTuple):
    y: Outputs  # the outputs, with each censored value replaced by its prediction
    is_informative: Bool[np.ndarray, " points"]  # No constraint near the centre is censored there.
    outward: Point  # a step that breaks all of those constraints; 0 if there is none


def uncensored(u: Points, y: Outputs, most: int) -> Uncensored:
    """The points `u` begin with the centre, and then the nearest. A model takes `most` of them.

    A constraint is censored if its least value holds and is repeated, while it has enough other
    values for a slope. One with fewer, such as a 0/1 flag, is left as it is.
    """
    y, floors, n = y.copy(), y.min(axis=0), u.shape[1]
    is_informative, normals, depths = np.ones(len(u), dtype=bool), [], []
    for j in np.flatnonzero(satisfied(floors) & ((y == floors).sum(axis=0) > 1)):
        is_seen = y[:, j] > floors[j]
        if j == OBJECTIVE or len(np.unique(y[is_seen, j])) <= n:
            continue
        anchor, *rows = np.flatnonzero(is_seen)[: most + 1]
        model = QuadraticModel(u[rows] - u[anchor], y[rows, j, None] - y[anchor, j])
        predicted = y[anchor, j] + model.predict(u[~is_seen] - u[anchor])[:, 0]
        y[~is_seen, j] = np.minimum(predicted, floors[j])
        slope = model.slope[0] - model.hessian[0] @ u[anchor]
        if y[0, j] > -ACTIVE * (size := np.linalg.norm(slope)) and size:
            is_informative &= is_seen
            normals.append(slope / size)
            depths.append(_DEPTH + max(floors[j] - y[0, j], 0) / size)
    outward = np.linalg.lstsq(np.reshape(normals, (-1, n)), np.array(depths), rcond=_PARALLEL)[0]
    return Uncensored(y, is_informative, outward)
