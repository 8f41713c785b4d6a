"""Several objectives: which points nothing dominates, and a compromise among them."""

import numpy as np
from jaxtyping import Bool, Float

Objectives = Float[np.ndarray, "points k"]

_REFERENCE = 1.1  # A hypervolume is taken below this in each scaled objective.


def nondominated(f: Objectives) -> Bool[np.ndarray, " points"]:
    import moocore  # Only a run with several objectives needs it.

    return moocore.is_nondominated(f, keep_weakly=True) if len(f) else np.zeros(0, dtype=bool)


def scaled(f: Objectives) -> Objectives:
    """Each objective from 0 at its least to 1 at its greatest."""
    spread = np.ptp(f, axis=0)
    return (f - f.min(axis=0)) / np.where(spread > 0, spread, 1.0)


def compromise(front: Objectives) -> int:
    """The row nearest to the ideal point, with each objective scaled by its range on the front."""
    return int(np.linalg.norm(scaled(front), axis=1).argmin())


def growth(f: Objectives, feasible: Bool[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """The hypervolume after each evaluation, as a share of the last. NaN until one is feasible."""
    added = np.zeros(len(f))
    if feasible.any():
        front = f[feasible][nondominated(f[feasible])]
        u = (f - front.min(axis=0)) / np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), 1)
        leaders = u[:0]
        for row in np.flatnonzero(feasible & (u < _REFERENCE).all(axis=1)):
            if not (leaders <= u[row]).all(axis=1).any():
                added[row], leaders = _added(leaders, u[row]), np.vstack([leaders, u[row]])
    return np.where(feasible.cumsum() > 0, added.cumsum() / (added.sum() or 1), np.nan)


def added_volume(front: Objectives, new: Float[np.ndarray, " k"]) -> float:
    """The hypervolume that `new` adds, in the scaled objectives."""
    every = scaled(np.vstack([front, new]))
    return _added(every[:-1], every[-1])


def _added(others: Objectives, new: Float[np.ndarray, " k"]) -> float:
    import moocore

    corner = np.full(len(new), _REFERENCE)
    shared = moocore.hypervolume(np.maximum(others, new), ref=corner) if len(others) else 0.0
    return max(float(np.prod(corner - new) - shared), 0.0)
