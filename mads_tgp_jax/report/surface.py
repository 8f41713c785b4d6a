"""A response surface: the first objective's surrogate on a slice through the best point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.report.models import RADII, Models
from mads_tgp_jax.report.run import Run

_GRID = 40  # points along each side
_LEAST_R_SQUARED = 0.5  # A picture shows only a shape, so it asks less than a figure does.
_LEAST_MOVE = 0.05  # of a range: a variable that the slice moves less is not said to follow


class Surface(NamedTuple):
    """Its arrays have an axis for each variable that is shown, the last one first."""

    shown: list[int]  # one or two variables
    sides: np.ndarray  # a row of values for each
    nearness: np.ndarray | float = 1.0  # of each evaluation to the slice, from 1 down
    values: np.ndarray | None = None  # None without a fair model; NaN beyond another's bounds
    excess: np.ndarray | None = None  # over the most broken inequality, in its typical sizes
    following: Sequence[str] = ()  # the variables that move too, as the rest of a mixture does
    unknown: Sequence[str] = ()  # the limits that have no fair model
    r_squared: float = np.nan
    is_local: bool = False


def surface_of(run: Run, fits: Models, ranking: Sequence[int]) -> Surface | None:
    """Over the first numeric variables of `ranking`. None if there is none."""
    fair = [{j: fit for j, fit in f.items() if fit.r_squared >= _LEAST_R_SQUARED} for f in fits]
    box, k = run.box, len(run.objectives)
    is_movable = ~box.categorical & box.in_use(run.best.x) & (box.width > 0)
    shown: list[int] = []
    for i in ranking:
        if len(shown) < 2 and is_movable[i] and _moves(run, [*shown, i], is_movable) is not None:
            shown.append(int(i))
    if not shown:
        return None
    level = next((level for level, models in enumerate(fair) if 0 in models), None)
    moves, centre, radius = _moves(run, shown, is_movable), run.u_best, RADII[level or 0]
    assert moves is not None
    low, high = np.clip([centre[shown] - radius, centre[shown] + radius], 0, 1)
    lines = np.linspace(low, high, _GRID).T
    sides = run.from_unit(centre + (lines.T - centre[shown]) @ moves)[:, shown].T
    if level is None:
        return Surface(shown, sides)
    u = centre + (np.stack(np.meshgrid(*lines), axis=-1) - centre[shown]) @ moves
    shape, u, models = u.shape[:-1], u.reshape(-1, len(centre)), fair[level]
    is_inside = (np.abs(u - 0.5) <= 0.5 + 1e-9)[:, is_movable].all(axis=1)
    values = run.user_values(0, np.where(is_inside, models[0].predict(u)[0], np.nan))
    if run.goal.is_fit:  # A surrogate does not know that a sum of squares is never negative.
        values = values.clip(min=run.y_best[0])
    if len(np.unique(values[is_inside])) < 2:
        return Surface(shown, sides)
    excess, unknown = np.where(is_inside, -1.0, np.nan), []
    violations = run.goal.violated(run.history.c).sum(axis=0)
    for j, limit in enumerate(run.limits):
        if limit.relation != "==" and k + j in models:
            size = run.typical_sizes[k + j] or 1.0
            excess = np.maximum(excess, models[k + j].predict(u)[0] / size)
        elif violations[j]:
            unknown.append(str(limit))
    gaps = run.distances(run.u, centre + (run.u - centre)[:, shown] @ moves)
    is_moved = np.abs(moves).max(axis=0) > _LEAST_MOVE
    following = [name for i, name in enumerate(run.variables) if is_moved[i] and i not in shown]
    grids = values.reshape(shape), excess.reshape(shape)
    nearness, score = np.clip(1 - 2 * gaps, 0.15, 1), models[0].r_squared
    return Surface(shown, sides, nearness, *grids, following, unknown, score, level > 0)


def _moves(run: Run, shown: list[int], is_movable: np.ndarray) -> np.ndarray | None:
    """For each variable shown, the least step that moves it by 1 and stays among the run's points.

    None if there is no such step, since the run never varied these apart.
    """
    moves, normals = np.eye(len(is_movable))[shown], run.unvaried
    others = is_movable & ~moves.any(axis=0)
    moves[:, others] = np.linalg.lstsq(normals[:, others], -normals[:, shown], 0.01)[0].T
    return moves if np.abs(moves @ normals.T).max(initial=0) < _LEAST_MOVE else None
