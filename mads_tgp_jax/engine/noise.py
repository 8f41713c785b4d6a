"""Noise in a run: noticing it where it was not declared, and the answer where it was."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.mads.state import Estimate, State
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.spec.evaluation import Record
from mads_tgp_jax.spec.outputs import objective

LOOKS_NOISY = (
    "the objective looks noisy: it differs as much between very near points as between far ones. "
    "If so, the best value is a lucky one: pass noisy=True"
)
_GROUP = 8  # beyond the number of variables: the points that stand for one distance
_NEAR = 0.003  # in first frames; further out, ripples look like noise
_FARTHER = 20  # times as far as the near group
_ROUNDING = 1e-6  # of the objective's usual range: smaller noise does no harm


def looks_noisy(state: State) -> bool:
    """Whether the values scatter no less as the points close in on the best one.

    The scatter is the median gap between sorted values, which a jump or a kink leaves small.
    """
    if state.barrier.first_phase:
        return False
    x, y = state.cache.table()
    f, distance = (
        objective(y),
        state.mesh.distance(x, state.barrier.best.x),
    )
    rows = np.flatnonzero(~np.isnan(f) & (distance > 0))
    f, distance = f[rows := rows[np.argsort(distance[rows])]], distance[rows]
    count, best = _GROUP + x.shape[1], state.barrier.best
    if len(f) < count + 2 * _GROUP or distance[count - 1] > _NEAR:
        return False
    if len(farther := f[distance >= _FARTHER * distance[count - 1]][:count]) < _GROUP:
        return False
    near, far = (np.median(np.diff(np.sort(own))) for own in (f[:count], farther))
    scale = abs(np.median(f[-_GROUP:]) - best.f) + 1e-3 * abs(best.f)
    # On an active constraint, near points differ much too. But a plane explains those.
    offsets = (x[rows[:count]] - best.x) / state.mesh.first_frame / distance[count - 1]
    plane, rise = np.column_stack([np.ones(count), offsets]), f[:count] - best.f
    left = rise - plane @ np.linalg.lstsq(plane, rise)[0]
    return bool(near > max(far / 3, _ROUNDING * scale) and left.std() > rise.std() / 3)


class Answer(NamedTuple):
    """A run's answer. In a noisy run, the record's outputs are estimates."""

    record: Record | None
    deviation: float = np.nan  # of f; NaN without a model
    chance: float = np.nan  # that the constraints hold
    is_sure: bool = True  # enough of them


class Estimator:
    """Asks the method for its estimate, once for each number of evaluations."""

    def __init__(self, estimate: Callable[[State], Estimate | None] | None) -> None:
        self._estimate, self._guard = estimate, Guard()
        self._latest: tuple[int, Estimate | None] = 0, None

    def answer(self, state: State, records: Sequence[Record], best: Record | None) -> Answer:
        """`best` is the best by its own values, and stands where there is no estimate."""
        if self._estimate and best and self._latest[0] != len(state.cache):
            self._latest = len(state.cache), None
            with self._guard.errors():
                self._latest = len(state.cache), self._estimate(state)
        if (own := self._latest[1]) is None:
            return Answer(best)
        record = next(record for record in records if record.id == own.evaluation.id)
        # The estimates are in standard form, which is only shifted.
        c = record.outcome.c + (own.c - own.evaluation.c)[: len(record.outcome.c)]
        record = replace(record, outcome=replace(record.outcome, f=float(own.f), c=c))
        return Answer(record, float(own.deviation), float(own.chance), bool(own.feasible))
