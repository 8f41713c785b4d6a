"""Which variables matter, and how far each may move from the answer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.stats import qmc

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.report.run import Run

if TYPE_CHECKING:
    from mads_tgp_jax.report.models import Model

LEAST_EXPLAINED = 0.6  # of the held-out variance, for a model to be believed
SPOILT = 0.05  # of the way from the answer to a usual point
_AT_A_BOUND = 1e-6  # of the range
_SAMPLES = 512  # for Sobol's indices
_MOVES = np.append(0, np.geomspace(1e-4, 1, 127))  # in shares of the way to a bound
_SLACK = 2e-3  # of a constraint's usual size: the models cannot tell a smaller violation
_MOST_DOUBT = 0.05  # the same, of a model's deviation
BOUND, UNKNOWN, FAILURE = "its bound", "too few points", "it may fail"


class End(NamedTuple):
    """How far a variable may go in one direction, and what stops it."""

    value: float
    cause: int | str  # a column of `Run.y`, `BOUND`, `UNKNOWN` or `FAILURE`


def at_bounds(run: Run) -> np.ndarray:
    lower, upper = ~np.isnan(run.stated_bounds)
    return (lower & (run.u_best <= _AT_A_BOUND)) | (upper & (run.u_best >= 1 - _AT_A_BOUND))


def importance(run: Run, model: "Model") -> Point:
    """Sobol's total index of each variable: the share of the variance in which it has a part."""
    from mads_tgp_jax.tgp.uses.sensitivity import sobol_indices

    box, n = run.box, len(run.variables)
    a, b = np.hsplit(qmc.Sobol(2 * n, rng=0).random(_SAMPLES), 2)
    u = np.vstack([a, b, *(np.where(np.arange(n) == i, b, a) for i in range(n))])
    u = np.where(box.categorical, np.floor(u * (box.upper + 1)), u)
    values = model.predict(run.to_unit(box.clip(run.from_unit(u))))[0]
    return sobol_indices(values.reshape(n + 2, -1))[1].clip(0, 1)


def leeway(run: Run, scales: Sequence[Mapping[int, "Model"]], i: int) -> tuple[End, End]:
    """How far variable `i` may fall and rise, while the others stay."""
    return _end(run, scales, i, 0.0), _end(run, scales, i, 1.0)


def _end(run: Run, scales: Sequence[Mapping[int, "Model"]], i: int, side: float) -> End:
    line = np.tile(run.u_best, (len(_MOVES), 1))
    line[:, i] += _MOVES * (side - run.u_best[i])
    has_bound = not np.isnan(run.stated_bounds[int(side), i])
    ends: list[tuple[float, int | str]] = [(1.0, BOUND if has_bound else UNKNOWN)]
    ends += [own for j in scales[0] if (own := _crossing(run, scales, j, line))]
    if run.has_failed.any():
        gaps = np.array([np.linalg.norm(run.box.offsets(run.u, u), axis=1) for u in line])
        to_failed, to_others = (
            gaps[:, own].min(axis=1) for own in (run.has_failed, ~run.has_failed)
        )
        ends += [(_MOVES[stop - 1], FAILURE) for stop in np.flatnonzero(to_failed < to_others)[:1]]
    move, cause = min(ends, key=lambda own: own[0])
    u = run.u_best.copy()
    u[i] += move * (side - u[i])
    value, step = run.from_unit(u)[i], run.box.spacing(run.best.x)[i]
    if step and move:  # The last value of the grid before that.
        inward = np.floor(value / step + 1e-9) if side else np.ceil(value / step - 1e-9)
        value = (max if side else min)(inward * step, run.best.x[i])
    return End(float(value if move else run.best.x[i]), cause)


def _crossing(
    run: Run, scales: Sequence[Mapping[int, "Model"]], j: int, line: Points
) -> tuple[float, int | str] | None:
    """The share of the line at which column `j` becomes too large, or too doubtful."""
    change, deviation = _change_along(line, [models[j] for models in scales if j in models])
    size, k = run.typical_sizes[j], run.spec.objectives
    if j < k:
        excess, slack, most_doubt = change - SPOILT * size, 0.0, SPOILT * size / 2
    else:
        c = np.tile(run.best.outcome.c, (len(line), 1))
        c[:, j - k] += change
        excess = run.spec.standard(c)[:, j - k]
        slack, most_doubt = _SLACK * size + 2 * deviation, _MOST_DOUBT * size
    is_over = excess > slack
    is_doubtful = (deviation > most_doubt) & (excess > -3 * deviation)
    if not (stops := np.flatnonzero(is_over | is_doubtful)).size:
        return None
    if is_doubtful[stop := stops[0]] and not (excess[: stop + 1] > 0)[1:].all():
        return float(_MOVES[max(stop - 1, 0)]), UNKNOWN
    last = np.flatnonzero(excess[:stop] <= 0).max(initial=0)
    return float(np.interp(0, excess[last : last + 2], _MOVES[last : last + 2])), j


def _change_along(line: Points, models: Sequence["Model"]) -> tuple[Values, Values]:
    """From the line's first point. Each model counts by its precision there."""
    means, deviations = np.swapaxes([model.predict(line) for model in models], 0, 1)
    changes = means - means[:, :1]
    # What a model does not know at the answer itself is no doubt about the change.
    variances = np.abs(deviations**2 - deviations[:, :1] ** 2) + 1e-100
    weights = 1 / variances / (1 / variances).sum(axis=0)
    change = (weights * changes).sum(axis=0)
    return change, np.sqrt((weights * (variances + (changes - change) ** 2)).sum(axis=0))
