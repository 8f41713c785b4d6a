"""A problem as a solver sees it, with a record of what the solver has found."""

import time

import numpy as np

from benchmarks.problems import equalities
from mads_tgp_jax.api.comparing.scores import LEAST_GAP

LACKING = 1e20  # stands for a missing value
_FEASIBLE = 1e-8  # COBYQA nears a constraint from outside, so all are allowed this much.


class Finished(BaseException):
    """Ends a solver's run, past any handler of its own."""


class Counter:
    """Calling it returns the objectives and then the constraints, or None for a failure."""

    def __init__(self, problem, budget, batch=1):
        self.problem, self.budget, self.batch = problem, budget, batch
        self.count, self.seconds = 0, 0.0  # The count is of true calls, or their worth.
        self.improvements = []  # of one objective: each count and value that set a record
        self.feasible = []  # of several: the count and the objectives of each feasible point

    def __call__(self, x):
        if (values := self._values(self.problem.fun, x, 1)) is None:
            return None
        self._record(*np.split(values, [self.problem.objectives]))
        return self.problem.printed(values) if self.problem.printed else values

    def cheap(self, x):
        return self._values(self.problem.cheap, x, self.problem.cheap_cost)

    def _values(self, fun, x, cost):
        if self.count + cost > self.budget or self._solved():
            raise Finished
        self.count = round(self.count + cost, 9)
        start = time.perf_counter()
        try:
            returned = fun(np.array(x, dtype=float))
        except RuntimeError:
            returned = None
        self.seconds += time.perf_counter() - start
        if returned is None:
            return None
        return np.nan_to_num(np.append(*returned), nan=LACKING).clip(-LACKING, LACKING)

    def _record(self, f, c):
        count = self.problem.equalities
        excess = np.append(np.abs(c[:count]), c[count:])
        if (excess > (equalities.FEASIBLE if count else _FEASIBLE)).any():
            return
        if len(f) > 1:
            self.feasible.append([self.count, *f])
        elif f[0] < (self.improvements[-1][1] if self.improvements else LACKING):
            self.improvements.append((self.count, float(f[0])))

    def _solved(self):
        if not self.improvements or not np.isfinite(least := self.problem.best_known):
            return False
        usual = self.problem.usual_gap or self.improvements[0][1] - least
        return self.improvements[-1][1] - least <= (self.problem.end_gap or LEAST_GAP * usual)
