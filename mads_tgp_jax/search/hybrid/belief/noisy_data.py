"""Which values of a noisy run are modelled, and which of its outputs have no noise."""

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import satisfied, violated
from mads_tgp_jax.tgp.data import RowNumbers

_HEIGHT = 400.0  # in deviations of the noise: points further above the best are left out
_LEAST_POINTS = 10  # times n + 1: so many are kept all the same


def ceiling(state: State, leaders: Outputs, deviation: Values) -> Values:
    """One lengthscale cannot serve values that are thousands of times the noise, and the floor."""
    f, count = state.cache.objectives(), _LEAST_POINTS * (len(state.centre) + 1)
    if not len(leaders) or len(f := f[~np.isnan(f).any(axis=1)]) < count:
        return np.full(len(deviation), np.inf)
    return np.maximum(np.sort(f, axis=0)[count - 1], leaders.max(axis=0) + _HEIGHT * deviation)


def thinned(rows: RowNumbers, most: int) -> RowNumbers:
    """Of too many points the latest are kept, and a share of the earlier ones."""
    if len(rows) <= most:
        return rows
    earlier = np.linspace(0, len(rows) - most // 2 - 1, most // 2).astype(int)
    return np.append(rows[earlier], rows[-(most // 2) :])


def exact_outputs(
    x: Points, y: Outputs, k: int, equalities: list[int]
) -> Bool[np.ndarray, " outputs"]:
    """`y` is the run's table, with k objectives, and `equalities` are columns of it.

    A constraint is exact if its replicates are equal. Without any, an equality is taken to be. A
    flag, or a constraint that is clipped at 0, is exact while replicates agree on whether it holds.
    """
    _, first, point = np.unique(x, axis=0, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[point.ravel()] != np.arange(len(x)))
    again, before = y[repeats], y[first[point.ravel()][repeats]]
    compared = ~np.isnan(again + before)
    is_equality = np.isin(np.arange(y.shape[1]), equalities)
    never_differs = ~(compared & (again != before)).any(axis=0)
    never_flips = ~(compared & (violated(again) != violated(before))).any(axis=0)
    is_flag = np.array([_is_flag(column[~np.isnan(column)]) for column in y.T])
    exact = np.where(is_flag, never_flips, never_differs & (compared.any(axis=0) | is_equality))
    exact[:k], exact[-1] = False, True
    return exact


def _is_flag(c: Values) -> bool:
    holding = c[satisfied(c)]
    return len(np.unique(c)) <= 2 or (len(holding) > 1 and not np.ptp(holding))
