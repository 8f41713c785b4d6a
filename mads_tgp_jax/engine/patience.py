"""Counts the evaluations since a run last gained."""

import numpy as np

from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import complete, shortfall
from mads_tgp_jax.problem.pareto import nondominated

_LEAST_GAIN = 1e-6  # of the way from a usual value to the best, or of the violation
_FIRST_VALUES = 10  # feasible ones, whose median is the usual value
_LEAST_FRONT_GAIN = 0.01  # of each objective's range on the front


class Patience:
    """Small gains add up, since each value is compared with the last one that counted."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.idle = 0
        self._shortfall: tuple[float, ...] = (np.inf,)
        self._first: list[np.ndarray] = []
        self._counted = np.empty((0, goal.n_objectives))  # the best value, or the front

    def add(self, record: Record) -> None:
        """Known points and the initial design may gain, but never use up patience."""
        if not record.outcome.failed and self._gains(record):
            self.idle = 0
        elif record.step not in ("known", "x0", "design"):
            self.idle += 1

    def _gains(self, record: Record) -> bool:
        f, c, goal = np.ravel(record.outcome.f), record.outcome.c, self._goal
        if not (complete(f, c) and goal.feasible(c)):
            now = shortfall(f, goal.standard(c), goal.unrelaxable)
            has_gained = tuple(np.multiply(now, [1, 1, 1, 1 + _LEAST_GAIN])) < self._shortfall
            self._shortfall = now if has_gained else self._shortfall
            return has_gained and not len(self._counted)
        self._first = [*self._first, f][:_FIRST_VALUES]
        every = np.vstack([self._counted, f])
        if len(f) > 1:
            least = _LEAST_FRONT_GAIN * np.ptp(every[nondominated(every)], axis=0)
        else:
            least = _LEAST_GAIN * np.abs(np.median(self._first) - every.min())
        if (self._counted <= f + least).all(axis=1).any():
            return False
        self._counted = every[nondominated(every)] if len(f) > 1 else f[None]
        return True
