"""Which variables matter, and how far each may move from the best point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.report.models import Models, ValidatedModel
from mads_tgp_jax.report.run import Run

LEAST_R_SQUARED = 0.8  # at held-out points, for a surrogate to be used
ALLOWED_LOSS = 0.05  # of an objective's typical size
_AT_A_BOUND = 1e-6  # of the range
_SAMPLES = 512  # for Sobol's indices
_MOVES = np.append(0, np.geomspace(1e-4, 1, 127))  # as fractions of the way to a bound
_SLACK = 2e-3  # of a constraint's typical size: the surrogates cannot resolve a smaller violation
_MOST_UNCERTAINTY = 0.05  # of that size: the largest standard deviation of a usable prediction


class RangeEnd(NamedTuple):
    """How far a variable may go in one direction, and what stops it."""

    value: float
    cause: int | str  # a column of `Run.y`, "bound", "uncertainty" or "failure"


def at_bounds(run: Run) -> np.ndarray:
    """For each variable, whether the best point lies on one of its bounds."""
    lower, upper = ~np.isnan(run.stated_bounds)
    return (lower & (run.u_best <= _AT_A_BOUND)) | (upper & (run.u_best >= 1 - _AT_A_BOUND))


def tied_variables(run: Run) -> list[int]:
    """Those that depend on each other at the run's points, so that Sobol's indices mean nothing."""
    from mads_tgp_jax.tgp.uses.dependence import dependent_inputs  # Its package loads JAX.

    return dependent_inputs(run.u[~np.isnan(run.y).all(axis=1)], run.problem.variables)


def total_indices(run: Run, model: ValidatedModel) -> Point | None:
    """Sobol's total index of each variable i: E[Var(y | all variables but i)] / Var(y).

    None if the model is too uncertain over the whole box, as when the points lie in a corner.
    """
    from mads_tgp_jax.tgp.uses.sensitivity import sobol_indices  # It loads JAX.

    box, n = run.box, len(run.variables)
    a, b = np.hsplit(qmc.Sobol(2 * n, rng=0).random(_SAMPLES), 2)
    u = np.vstack([a, b, *(np.where(np.arange(n) == i, b, a) for i in range(n))])
    u = np.where(box.categorical, np.floor(u * (box.upper + 1)), u)
    values, deviations = model.predict(run.to_unit(box.clip(run.from_unit(u))))
    if (deviations**2).mean() > (1 - LEAST_R_SQUARED) * values.var():
        return None
    return sobol_indices(values.reshape(n + 2, -1))[1].clip(0, 1)


def range_of(run: Run, models: Models, i: int) -> tuple[RangeEnd, RangeEnd]:
    """How far variable `i` may fall and rise, while the others stay."""
    return _end(run, models, i, 0.0), _end(run, models, i, 1.0)


def _end(run: Run, models: Models, i: int, side: float) -> RangeEnd:
    """The first stop on the way to the lower (0) or the upper (1) side of the box."""
    line = np.tile(run.u_best, (len(_MOVES), 1))
    line[:, i] += _MOVES * (side - run.u_best[i])
    has_bound = not np.isnan(run.stated_bounds[int(side), i])
    ends: list[tuple[float, int | str]] = [(1.0, "bound" if has_bound else "uncertainty")]
    ends += [end for j in sorted(set().union(*models)) if (end := _crossing(run, models, j, line))]
    if run.has_failed.any():
        gaps = np.array([np.linalg.norm(run.box.offsets(run.u, u), axis=1) for u in line])
        to_failed, to_others = gaps[:, run.has_failed].min(1), gaps[:, ~run.has_failed].min(1)
        stops = np.flatnonzero(to_failed < to_others)
        ends += [(_MOVES[stop - 1], "failure") for stop in stops[:1]]
    move, cause = min(ends, key=lambda end: end[0])
    u = run.u_best.copy()
    u[i] += move * (side - u[i])
    value, step = run.from_unit(u)[i], run.box.spacing(run.best.x)[i]
    if step and move:  # The last value of the grid before the stop.
        inward = np.floor(value / step + 1e-9) if side else np.ceil(value / step - 1e-9)
        value = (max if side else min)(inward * step, run.best.x[i])
    return RangeEnd(float(value if move else run.best.x[i]), cause)


def _crossing(run: Run, models: Models, j: int, line: Points) -> tuple[float, int | str] | None:
    """The fraction of the line at which column `j` becomes too large, or too uncertain."""
    change, deviation = _change_along(line, [fits[j] for fits in models if j in fits])
    size, k = run.typical_sizes[j], len(run.objectives)
    if j < k:
        excess, slack, most_uncertainty = change - ALLOWED_LOSS * size, 0.0, ALLOWED_LOSS * size / 2
    else:
        c = np.tile(run.best.outcome.c, (len(line), 1))
        c[:, j - k] += change
        excess = run.goal.standard(c)[:, j - k]
        slack, most_uncertainty = _SLACK * size + 2 * deviation, _MOST_UNCERTAINTY * size
    is_over = excess > slack
    is_uncertain = (deviation > most_uncertainty) & (excess > -3 * deviation)
    if not (stops := np.flatnonzero(is_over | is_uncertain)).size:
        return None
    if is_uncertain[stop := stops[0]] and not (excess[: stop + 1] > 0)[1:].all():
        return float(_MOVES[max(stop - 1, 0)]), "uncertainty"
    last = np.flatnonzero(excess[:stop] <= 0).max(initial=0)
    return float(np.interp(0, excess[last : last + 2], _MOVES[last : last + 2])), j


def _change_along(line: Points, models: Sequence[ValidatedModel]) -> tuple[Values, Values]:
    """The predicted change from the line's first point, and its standard deviation.

    Both are those of a mixture of the models, each weighted by the inverse of its variance.
    """
    means, deviations = np.swapaxes([model.predict(line) for model in models], 0, 1)
    changes = means - means[:, :1]
    # The uncertainty that a model has at the first point says nothing about the change.
    variances = np.abs(deviations**2 - deviations[:, :1] ** 2) + 1e-100
    weights = 1 / variances / (1 / variances).sum(axis=0)
    change = (weights * changes).sum(axis=0)
    return change, np.sqrt((weights * (variances + (changes - change) ** 2)).sum(axis=0))
