"""Gradient ascent of a score within a box, from a few points at once."""

from collections.abc import Callable

import jax
import numpy as np
import optax
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset

_STEPS = 80
# Adam's steps, as shares of the box. Its short memory follows a gradient that falls by decades.
_ADAM = optax.adam(optax.exponential_decay(0.05, _STEPS, 1e-3), b1=0.7, b2=0.9, eps=1e-100)
_update = jax.jit(_ADAM.update)


def climb(
    score: Callable[[Points], tuple[Values, Points]], starts: Points, low: Points, high: Points
) -> Points:
    """The best point on each start's way, since a score may fall at a split. Call it in `float64`.

    `score` gives values and gradients. Each start has its own box, from `low` to `high`.
    """
    x, best, most = starts, starts, np.full(len(starts), -np.inf)
    state, unit = _ADAM.init(starts), None
    for _ in range(_STEPS):
        values, gradient = score(x)
        best, most = np.where((values > most)[:, None], x, best), np.fmax(values, most)
        gradient = np.where(np.isfinite(gradient), gradient, 0.0) * (high - low)
        if unit is None:  # EI may be so small that its square underflows.
            unit = np.abs(gradient).max(axis=1, keepdims=True) + 1e-300
        step, state = _update(-np.clip(gradient, -1e100 * unit, 1e100 * unit) / unit, state)
        x = np.clip(x + np.asarray(step) * (high - low), low, high)
    return best


def continuous(data: Dataset, points: Points) -> Bool[np.ndarray, "points n"]:
    """The entries that may take any value: no label, on no grid, and in use."""
    vectors = points.copy()
    for i, listed in data.variables.choices.items():  # A run may list its labels in another order.
        codes = [listed.index(label) if label in listed else -1 for label in data.levels[i]]
        vectors[:, i] = np.take(codes, points[:, i].astype(int))
    is_free = data.variables.conditions.in_use(vectors)
    is_free[:, [*data.levels, *data.steps]] = False
    return is_free
