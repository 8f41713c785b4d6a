"""Noise in a run: noticing it where it was not declared, and the answer where it was."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.engine.incumbents import Incumbents
from mads_tgp_jax.mads.state import Estimate, State
from mads_tgp_jax.problem.evaluation import Answer, Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import objective
from mads_tgp_jax.problem.pareto import compromise
from mads_tgp_jax.search.guard import Guard

IS_NOISY = "the objective is noisy: one point gave two values. Stop the run, and give noisy=True"
LOOKS_NOISY = (
    "the objective looks noisy: it differs as much between very near points as between far ones. "
    "If so, the best value is a lucky one: pass noisy=True"
)
_GROUP = 8  # beyond the number of variables: the points that stand for one distance
_NEAR = 0.003  # in first frames; further out, ripples look like noise
_FARTHER = 20  # times as far as the near group
_ROUNDING = 1e-6  # of the objective's usual range: smaller noise does no harm
_HARMLESS = 1e-4  # of the objective's range
_SUSPECT = 3  # times the slopes between far points
_STEEPER = 15  # times the slopes farther out. Ripples were measured at up to 5 times.


def looks_noisy(state: State) -> bool:
    """Whether the values scatter no less as the points close in on the best one.

    The scatter is the median gap between sorted values, which a jump or a kink leaves small.
    """
    if state.barrier.first_phase:
        return False
    x, y = state.cache.table()
    best, count = state.barrier.best, _GROUP + x.shape[1]
    distance = state.mesh.distance(x, best.x)
    rows = np.flatnonzero(~np.isnan(objective(y)) & (distance > 0))
    rows = rows[np.argsort(distance[rows])]
    rise, distance = objective(y)[rows] - best.f, distance[rows]
    if len(rows) < count + 2 * _GROUP or distance[count - 1] > _NEAR:
        return False
    is_far = distance >= _FARTHER * distance[count - 1]
    if is_far.sum() < _GROUP:
        return False
    near, far = (np.median(np.diff(np.sort(group[:count]))) for group in (rise, rise[is_far]))
    scale = abs(np.median(rise[-_GROUP:])) + 1e-3 * abs(best.f)
    if near <= max(far / 3, _ROUNDING * scale):
        return False
    offsets = state.mesh.bounds.offsets(x[rows], best.x) / state.mesh.first_frame
    # On an active constraint, near points differ much too. But a plane explains those.
    plane = np.column_stack([np.ones(count), offsets[:count] / distance[count - 1]])
    left = rise[:count] - plane @ np.linalg.lstsq(plane, rise[:count])[0]
    if left.std() <= rise[:count].std() / 3:
        return False
    # The far points may agree only because the search chose them so: in another basin that it has
    # descended, or along a valley. What marks noise is a slope that grows without limit.
    slopes = np.abs(rise[is_far]) / distance[is_far]
    usual = max(np.quantile(slopes, 0.9), np.median(slopes[-_GROUP:]))
    return bool(_slope_of_closest_pairs(offsets[: 3 * count], rise[: 3 * count]) > _STEEPER * usual)


def may_be_noisy(state: State) -> bool:
    """Whether the values differ far more steeply between the nearest points than between far ones.

    A jump or a narrow valley may do that too, so only a second evaluation can settle it.
    """
    x, y = state.cache.table()
    rows = np.flatnonzero(~np.isnan(objective(y)))
    if state.barrier.first_phase or len(rows) < 2 * _GROUP:
        return False
    distances = state.mesh.distance(x[rows], state.barrier.best.x)
    nearest = rows[np.argsort(distances)[: 8 * _GROUP]]
    rows = np.union1d(nearest, rows[: 4 * _GROUP])  # The first points are spread widely.
    gaps = state.mesh.distances(x[rows], x[rows])[np.triu_indices(len(rows), 1)]
    changes = pdist(objective(y)[rows, None])
    closest = np.argsort(gaps)[:_GROUP]
    slopes = changes / np.maximum(gaps, 1e-100)
    usual = np.quantile(slopes[gaps >= np.quantile(gaps, 0.9)], 0.9)
    is_large = np.median(changes[closest]) > _HARMLESS * np.quantile(changes, 0.9)
    return bool(is_large and np.median(slopes[closest]) > _SUSPECT * usual)


def _slope_of_closest_pairs(points: Points, values: Values) -> float:
    gaps, changes = pdist(points), pdist(values[:, None])
    closest = np.argsort(gaps)[:_GROUP]
    return float(np.median(changes[closest] / np.maximum(gaps[closest], 1e-100)))


class Estimator:
    """Asks the method for its estimates, once for each number of evaluations."""

    def __init__(self, estimate: Callable[[State], list[Estimate]] | None, goal: Goal) -> None:
        self._estimate, self._goal, self._guard = estimate, goal, Guard()
        self._latest: list[Estimate] = []
        self._count = 0  # of the evaluations that those rest on

    def answer(self, state: State, records: Sequence[Record], incumbents: Incumbents) -> Answer:
        """`incumbents` are the best by their observed values. They stand without an estimate."""
        if self._estimate and incumbents.best and self._count != len(state.cache):
            self._latest, self._count = [], len(state.cache)
            with self._guard.errors():
                self._latest = self._estimate(state)
        if not self._latest:
            return Answer(incumbents.best, front=incumbents.front)
        by_id = {record.id: record for record in records}
        front = [_estimated(by_id[e.evaluation.id or 0], e, self._goal) for e in self._latest]
        chosen = compromise(np.array([estimate.objectives for estimate in self._latest]))
        best = self._latest[chosen]
        deviation = _in_users_shape(best.deviations)
        return Answer(front[chosen], deviation, best.chance, best.feasible, front * best.feasible)


def _estimated(record: Record, estimate: Estimate, goal: Goal) -> Record:
    # The estimates are in standard form, which is only shifted.
    c = record.outcome.c + (estimate.c - estimate.evaluation.c)[: len(record.outcome.c)]
    outcome = replace(record.outcome, f=_in_users_shape(estimate.objectives), c=c)
    return replace(record, outcome=goal.estimated(outcome))


def _in_users_shape(values: Values) -> Any:
    """A lone objective is a number."""
    return values if len(values) > 1 else float(values[0])
