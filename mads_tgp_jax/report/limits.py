"""Which constraints are active at the best point, and what relaxing each would gain."""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import nnls

from mads_tgp_jax.problem.outputs import satisfied, violated
from mads_tgp_jax.report.models import Models, ValidatedModel
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.report.variables import at_bounds

_MARGINS = {"active": 1e-3, "nearly active": 2e-2}  # of the constraint's typical size
_COARSEST_DIGIT = 0.1  # of that size: a coarser last digit means a count, and not rounding
_NEAREST = 12  # the values nearest to the limit, whose digits are examined
_FINE_GRID = 0.02  # of the range: a variable with smaller steps counts as continuous
_STEP = 1e-4  # of a finite difference
_RESIDUAL = 0.25  # of |∇f|: the largest |∇f + Σ λ ∇c| that counts as stationary
_DISAGREEMENT = 0.25  # the largest relative difference between two models' multipliers
_LEAST_INDEPENDENCE = 0.02  # the least singular value of the constraints' unit gradients


def states(run: Run) -> list[str]:
    """The state of each constraint at the best point.

    It is "violated", "active", "nearly active" or "slack"; "equality" for an equality that holds;
    or "flat" if the output has one value wherever it holds, as a pass/fail flag has.
    """
    k, found = len(run.objectives), []
    excesses = run.goal.standard(run.history.c)
    for j, excess in enumerate(run.goal.standard(run.best.outcome.c)):
        given = excesses[np.abs(excesses[:, j]) < run.goal.missing_size, j]
        if violated(excess) or run.limits[j].relation == "==":
            found.append("violated" if violated(excess) else "equality")
        elif (given[satisfied(given)] == excess).all() and (given == excess).sum() > 1:
            found.append("flat")
        else:
            size, digit = run.typical_sizes[k + j], last_digit(run.y[:, k + j])
            margin = -excess - 1.5 * digit * (digit < _COARSEST_DIGIT * size)
            near = (name for name, share in _MARGINS.items() if margin <= share * size)
            found.append("slack" if _is_far_side(run, j) else next(near, "slack"))
    return found


def _is_far_side(run: Run, j: int) -> bool:
    """Of a range, however narrow, only the nearer limit can be active."""
    c, name = run.best.outcome.c, run.limits[j].name
    return any(limit.name == name and c[i] > c[j] for i, limit in enumerate(run.limits))


def last_digit(c: np.ndarray) -> float:
    """The unit of the last digit that the simulator prints near the limit, or 0 if it has all."""
    values = np.unique(c[~np.isnan(c)])
    values = values[np.argsort(np.abs(values))[:_NEAREST]]
    if len(values) < 4:
        return 0.0
    steps = values - values[0]
    for unit in 10.0 ** (np.floor(np.log10(np.abs(steps).max())) - np.arange(9)):
        if (np.abs(steps / unit - np.rint(steps / unit)) < 1e-4).all():
            return float(unit)
    return 0.0


def multipliers(run: Run, models: Models) -> dict[int, float]:
    """For each active constraint, how far the objective falls as the limit on c rises by 1.

    These are the Lagrange multipliers λ of ∇f + Σ λ ∇c = 0, in the variables that are free to move.
    A multiplier is given only if the global and the local surrogates agree on it.
    """
    active = [j for j, state in enumerate(states(run)) if state in (*_MARGINS, "equality")]
    found = [_solved(run, fits, active) for fits in models]
    if not found or any(solution is None for solution in found):
        return {}
    each = np.array(found)
    # Beside the objective's typical size, a multiplier this small is as good as zero.
    least = 1e-3 * run.typical_sizes[0] / (run.typical_sizes[1:][active] + 1e-100)
    agree = np.ptp(each, axis=0) <= _DISAGREEMENT * np.abs(each[-1]) + least
    return {j: float(each[-1, i]) for i, j in enumerate(active) if agree[i]}


def _solved(run: Run, models: Mapping[int, ValidatedModel], active: list[int]) -> np.ndarray | None:
    """The λ >= 0 that minimize |∇f + Σ λ ∇c|, with gradients by central differences.

    None if the residual is large, or the constraints' gradients are nearly dependent.
    """
    x, box = run.best.x, run.box
    grid = np.abs(run.to_unit(x + box.spacing(x)) - run.u_best)
    free = ~box.categorical & box.in_use(x) & (grid < _FINE_GRID) & ~at_bounds(run)
    columns = [0, *(1 + j for j in active)]
    if not 0 < len(active) <= free.sum() or not set(columns) <= models.keys():
        return None
    steps = _STEP * np.eye(len(x))[free]
    around = run.u_best + np.vstack([steps, -steps])
    slopes = np.array([np.subtract(*np.split(models[j].predict(around)[0], 2)) for j in columns])
    sizes = np.linalg.norm(slopes, axis=1) + 1e-300
    downhill, normals = -slopes[0] / sizes[0], (slopes[1:] / sizes[1:, None]).T
    # An equality's multiplier may have either sign.
    is_equality = np.isin(active, run.goal.equalities)
    weights, residual = nnls(np.hstack([normals, -normals * is_equality]), downhill)
    if residual > _RESIDUAL or np.linalg.svdvals(normals).min() < _LEAST_INDEPENDENCE:
        return None
    return np.subtract(*np.split(weights, 2)) * sizes[0] / sizes[1:]


def excluded_by(run: Run, j: int) -> list[int]:
    """The least violating and the best of the better rows that violate only constraint `j`.

    A noisy run has none: of many observations, some look better than the answer by luck.
    """
    excess = run.goal.standard(run.history.c)
    is_violated = ~satisfied(excess)
    gain = np.nan_to_num(run.y_best[0] - run.y[:, 0])
    is_better = gain > _MARGINS["active"] * run.typical_sizes[0]
    rows = np.flatnonzero((excess[:, j] > 0) & (is_violated.sum(axis=1) == 1) & is_better)
    if run.problem.noisy or not len(rows):
        return []
    nearest = rows[np.lexsort((-gain[rows], excess[rows, j]))[0]]
    return list(dict.fromkeys([int(nearest), int(rows[gain[rows].argmax()])]))
