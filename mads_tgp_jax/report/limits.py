"""Which limits bind at the answer, and what easing each would buy."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax.problem.outputs import satisfied, violated
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.report.variables import at_bounds

if TYPE_CHECKING:
    from mads_tgp_jax.report.models import Model

ACTIVE, NEARLY, EQUALITY = "active", "nearly active", "an equality that holds"
_MARGINS = {ACTIVE: 1e-3, NEARLY: 2e-2}  # of the constraint's usual size
_COARSEST_DIGIT = 0.1  # the same: a coarser last digit is a count, and no rounding
_NEAREST = 12  # values, whose digits are looked at
_FINE_GRID = 0.02  # of the range: a variable with such steps counts as real
_STEP = 1e-4  # of a finite difference
_IMBALANCE = 0.25  # of the objective's slope, which the limits may leave unexplained
_DISAGREEMENT = 0.25  # between two models' prices
_LEAST_INDEPENDENCE = 0.02  # of the limits' slopes: the least singular value of their directions


def states(run: Run) -> list[str]:
    """Of each constraint at the answer."""
    k, found = run.spec.objectives, []
    excesses = run.spec.standard(run.history.c)
    for j, excess in enumerate(run.spec.standard(run.best.outcome.c)):
        given = excesses[np.abs(excesses[:, j]) < MISSING_SIZE, j]
        if violated(excess) or j in run.spec.equalities:
            found.append("violated" if violated(excess) else EQUALITY)
        elif (given[satisfied(given)] == excess).all() and (given == excess).sum() > 1:
            found.append("holds, with the same value wherever it does")
        else:
            size, digit = run.typical_sizes[k + j], last_digit(run.y[:, k + j])
            margin = -excess - 1.5 * digit * (digit < _COARSEST_DIGIT * size)
            near = (name for name, share in _MARGINS.items() if margin <= share * size)
            found.append("slack" if _is_far_side(run, j) else next(near, "slack"))
    return found


def _is_far_side(run: Run, j: int) -> bool:
    """Of a range, however narrow, only the nearer limit can bind."""
    if (goal := run.spec.goal) is None:
        return False
    c, name = run.best.outcome.c, goal.limits[j].name
    return any(limit.name == name and c[i] > c[j] for i, limit in enumerate(goal.limits))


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


def prices(run: Run, scales: Sequence[Mapping[int, "Model"]]) -> dict[int, float]:
    """For each constraint that binds: how far the objective falls as its limit rises by 1.

    These are the Lagrange multipliers λ of ∇f + λ·∇c = 0, in the variables that are free to move.
    `scales` has models of two regions, the narrower last. A price is given only if they agree.
    """
    binding = [j for j, state in enumerate(states(run)) if state in (ACTIVE, NEARLY, EQUALITY)]
    found = [_multipliers(run, models, binding) for models in scales]
    if not binding or not found or any(own is None for own in found):
        return {}
    each = np.array(found)
    # Beside the objective's usual size, a price this small is as good as none.
    least = 1e-3 * run.typical_sizes[0] / (run.typical_sizes[1:][binding] + 1e-100)
    agree = np.ptp(each, axis=0) <= _DISAGREEMENT * np.abs(each[-1]) + least
    return {
        j: float(own) for j, own, is_sure in zip(binding, each[-1], agree, strict=True) if is_sure
    }


def _multipliers(run: Run, models: Mapping[int, "Model"], binding: list[int]) -> np.ndarray | None:
    """None unless the limits' slopes balance the objective's, and in only one way."""
    x, box = run.best.x, run.box
    grid = np.abs(run.to_unit(x + box.spacing(x)) - run.u_best)
    free = ~box.categorical & box.in_use(x) & (grid < _FINE_GRID) & ~at_bounds(run)
    columns = [0, *(1 + j for j in binding)]
    if not 0 < len(binding) <= free.sum() or not set(columns) <= models.keys():
        return None
    steps = _STEP * np.eye(len(x))[free]
    around = run.u_best + np.vstack([steps, -steps])
    slopes = np.array([np.subtract(*np.split(models[j].predict(around)[0], 2)) for j in columns])
    sizes = np.linalg.norm(slopes, axis=1) + 1e-300
    downhill, normals = -slopes[0] / sizes[0], (slopes[1:] / sizes[1:, None]).T
    # An equality may pull either way.
    is_equality = np.isin(binding, run.spec.equalities)
    weights, imbalance = nnls(np.hstack([normals, -normals * is_equality]), downhill)
    if imbalance > _IMBALANCE or np.linalg.svdvals(normals).min() < _LEAST_INDEPENDENCE:
        return None
    return np.subtract(*np.split(weights, 2)) * sizes[0] / sizes[1:]


def beyond(run: Run, j: int) -> list[int]:
    """The rows that break only constraint `j` and beat the answer: the nearest, and the best."""
    excess = run.spec.standard(run.history.c)
    is_broken = ~satisfied(excess)
    gain = np.nan_to_num(run.y_best[0] - run.y[:, 0])
    is_better = gain > _MARGINS[ACTIVE] * run.typical_sizes[0]
    rows = np.flatnonzero((excess[:, j] > 0) & (is_broken.sum(axis=1) == 1) & is_better)
    if not len(rows):
        return []
    nearest = rows[np.lexsort((-gain[rows], excess[rows, j]))[0]]
    return list(dict.fromkeys([int(nearest), int(rows[gain[rows].argmax()])]))
