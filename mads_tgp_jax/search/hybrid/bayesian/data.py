"""What the surrogate is fitted to: which outputs, at which points, and on what scale.

The *table* of a run has a column for each objective, one for each constraint, and a last one that
says whether the evaluation failed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import satisfied, violated
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp, warp_of, warp_of_objective
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.tgp.data import RowNumbers

LEAST_POINTS = 3  # An output with fewer values gets no model.
_MOST_CONSTRAINTS = 9  # Only those most often broken get a model. Local searches model them all.
_FRONT_SCALE = 4.0  # One of several objectives is warped beyond so many times its usual gap.
# These three are in radii of the region.
_LEAST_GAP = 3e-3  # Points closer together would teach the model only noise.
_REACH = 1.5  # A point farther out is taken only where there are too few.
_CENTRAL = 0.2  # Points are taken ever more densely up to this near the centre.
# Under noise, a point is left out if it lies this many deviations of the noise above the best,
_HEIGHT = 400.0
_LEAST_KEPT = 10  # unless it is among the lowest this many times n + 1.


class Training(NamedTuple):
    """One output's data."""

    rows: RowNumbers  # its rows of the table, the most useful first
    warp: Warp
    is_exact: bool  # Its values have no noise.


def table(state: State, ceiling: Values | float = np.inf) -> Outputs:
    """The run's table. A point with an objective above the `ceiling` counts as a failure."""
    f, c = state.cache.objectives(), state.cache.constraints()
    f = np.where((f > ceiling).any(axis=1, keepdims=True), np.nan, f)
    failed = np.isnan(f).any(axis=1) | np.isnan(c).any(axis=1)
    # Where a broken unrelaxable constraint explains a failure, its model keeps the search away.
    is_explained = failed & violated(c[:, state.barrier.unrelaxable if c.size else []]).any(axis=1)
    return np.column_stack([f, c, np.where(is_explained, np.nan, failed)])


def incumbent_objectives(state: State) -> Outputs:
    """The objectives of the feasible incumbent or of the front, a row each. There may be none."""
    if state.barrier.feasible is None:
        return state.cache.objectives()[:0]
    return state.front.objectives() if state.front else state.barrier.best.objectives[None]


def other_sides(state: State) -> dict[int, int]:
    """For the column of each equality, that of its second inequality. One model serves both."""
    k, equalities = state.cache.objectives().shape[1], state.barrier.equalities
    first = k + state.cache.constraints().shape[1] - len(equalities)
    return {k + j: first + i for i, j in enumerate(equalities)}


def trainings(
    state: State,
    y: Outputs,
    region: Region,
    options: MethodOptions,
    sizes: tuple[int, int],
    rng: np.random.Generator,
) -> dict[int, Training]:
    """Choose the rows and the warp for each column of the table `y` that is worth a model.

    The first of the `sizes` is how many rows a fit takes, and the second how many are chosen.
    """
    x, k, second = state.cache.points(), options.objectives, other_sides(state)
    is_exact = np.ones(y.shape[1], dtype=bool)
    if options.noisy:
        is_exact = exact_outputs(x, y, k, [*second, *second.values()])
    u, incumbents = region.coordinates(x, state.mesh.bounds), incumbent_objectives(state)
    found, broken, spreads = {}, {}, dict[bytes, RowNumbers]()
    for j, is_given in enumerate(~np.isnan(y.T)):
        rows = np.flatnonzero(is_given)
        if len(rows) < LEAST_POINTS or j in second.values():
            continue
        if not is_exact[j]:
            rows = rng.permutation(thinned(rows, sizes[1]))
        else:
            if (which := is_given.tobytes()) not in spreads:  # Most outputs share their rows.
                spreads[which] = rows[spread_out(u[rows], 2 * options.n + 2, sizes[1])]
            rows = spreads[which]
        values = y[rows[: sizes[0]], j]
        if len(rows) < LEAST_POINTS or not np.ptp(values):
            continue
        if not is_exact[j] or (options.acquisition and j < y.shape[1] - 1):
            # The user's function takes unwarped values, and a warp would bias a noisy mean.
            found[j] = Training(rows, Warp(0.0, 1.0, is_linear=True), bool(is_exact[j]))
        elif j < k:
            best = incumbents[:, j].min() if len(incumbents) else values.min()
            warp = warp_of_objective(values, best)
            if k > 1:  # Every value along a front matters, and not only those near the best.
                warp = warp._replace(
                    scale=max(warp.scale, _FRONT_SCALE * float(np.median(abs(values - best))))
                )
            found[j] = Training(rows, warp, True)
        elif j in second or violated(values).any():
            found[j] = Training(rows, warp_of(values, 0.0, is_constraint=j not in second), True)
            broken[j] = 1.0 if j in second else violated(values).mean()
    left_out = sorted(broken, key=lambda j: -broken[j])[_MOST_CONSTRAINTS:]
    return {j: training for j, training in found.items() if j not in left_out}


def spread_out(u: Points, least: int, most: int) -> RowNumbers:
    """Up to `most` rows that cover [-1, 1]^n, more densely near the origin.

    This is farthest-point sampling, so the first few rows cover the region too. Points well
    outside it are taken only to reach `least` rows.
    """
    distance = np.linalg.norm(u, axis=1)
    worth = np.where(np.abs(u).max(axis=1) <= _REACH, 1 / (_CENTRAL + distance), 0.0)
    gap = np.full(len(u), 1e9)  # from each point to the nearest that has been taken
    rows: list[int] = []
    while len(rows) < most:
        eligible = gap > _LEAST_GAP
        row = int(np.argmax(eligible * gap * worth))
        if not (eligible[row] and worth[row]):
            if len(rows) >= least or not eligible.any():
                break
            row = int(np.argmin(np.where(eligible, distance, np.inf)))
        rows.append(row)
        gap = np.minimum(gap, np.linalg.norm(u - u[row], axis=1))
    return np.array(rows, dtype=int)


def ceiling(state: State, noise: Values) -> Values:
    """The highest value of each noisy objective that is modelled. `noise` has their deviations.

    One lengthscale cannot serve both the floor and values that are thousands of times the noise.
    """
    incumbents = incumbent_objectives(state)
    f, count = state.cache.objectives(), _LEAST_KEPT * (len(state.centre) + 1)
    if not len(incumbents) or len(f := f[~np.isnan(f).any(axis=1)]) < count:
        return np.full(len(noise), np.inf)
    return np.maximum(np.sort(f, axis=0)[count - 1], incumbents.max(axis=0) + _HEIGHT * noise)


def thinned(rows: RowNumbers, most: int) -> RowNumbers:
    """At most `most` of the `rows`: half are the latest, and half are spread over the others."""
    if len(rows) <= most:
        return rows
    earlier = np.linspace(0, len(rows) - most // 2 - 1, most // 2).astype(int)
    return np.append(rows[earlier], rows[-(most // 2) :])


def exact_outputs(
    x: Points, y: Outputs, k: int, equalities: list[int]
) -> Bool[np.ndarray, " outputs"]:
    """Which columns of a noisy run's table `y` have no noise. `equalities` are columns of it.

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
    """Whether a constraint has only two values, or only one wherever it holds."""
    holding = c[satisfied(c)]
    return len(np.unique(c)) <= 2 or (len(holding) > 1 and not np.ptp(holding))
