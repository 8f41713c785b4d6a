"""How low a descent from a point may get, to first order.

A stronger alloy may cost more at the same sizes, and yet win with thinner walls. So a point is
judged by its Lagrangian f + λ·c, with the incumbent's multipliers λ, and not by f.
"""

from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Values
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.search.hybrid.local.merit import multipliers
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.quadratic import Taylor
from mads_tgp_jax.search.hybrid.local.step import ACTIVE

_TELLING_DISTANCE = 0.1  # in first frames: points at about this distance give the slopes
_POINTS = 3  # times n + 1: so many of them
_PRICE = 0.3  # of breaking a constraint that the incumbent leaves slack, with all slopes alike


@plain
@dataclass(frozen=True, eq=False)
class Promise:
    """A function of rows of outputs. Lower is better, and NaN marks a row that lacks one."""

    multipliers: Values
    prices: Values
    by_violation: bool = False  # There is no feasible point yet.

    @classmethod
    def beside(cls, best: Evaluation, view: View) -> "Promise":
        (x, y), bounds, none = view.table(), view.bounds, np.zeros(len(best.c))
        if not best.feasible or not len(best.c):
            return cls(none, none, by_violation=not best.feasible)
        movable = view.movable(best.x)
        u = ((x - best.x) / view.frame)[:, movable]
        distance, n = np.linalg.norm(u, axis=1), u.shape[1]
        alike = (x == best.x)[:, bounds.categorical].all(axis=1) & ~np.isnan(y).any(axis=1)
        rows = np.flatnonzero(alike & (distance > 0))
        rows = rows[np.argsort(np.abs(np.log(distance[rows] / _TELLING_DISTANCE)))]
        if not len(rows := rows[: _POINTS * (n + 1)]) >= n > 0:
            return cls(none, none + 1e50)
        slopes = Taylor(u[rows], y[rows] - best.outputs).slope
        sizes = np.linalg.norm(slopes, axis=1) + 1e-100
        # A variable on a bound is held there by a multiplier of its own.
        free = ((bounds.lower < best.x) & (best.x < bounds.upper))[movable]
        found = multipliers(slopes[:, free] / sizes[:, None], best.c > -ACTIVE * constraints(sizes))
        rates = objective(sizes) / constraints(sizes)
        return cls(found * rates, np.where(found == 0, _PRICE * rates, 0.0))

    def __call__(self, y: Outputs) -> Values:
        c = constraints(y)
        if self.by_violation:
            return violation(c) + 0 * y.sum(axis=-1)
        return objective(y) + c @ self.multipliers + np.maximum(c, 0) @ self.prices
