"""Whether the best point's neighbours are far worse, and which different points are good."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.report.run import Run

# Distances, as fractions of a variable's range.
NEARBY = 5e-3
_SHELLS = (0, 1e-6, 1e-5, 1e-4, 1e-3, NEARBY)
_DIFFERENT = 0.2
_FAR_WORSE = 0.2  # of the objective's typical size
_MOST_NEIGHBOURS = 0.75  # If this share of them is far worse, the best value is isolated.
_GOOD = 0.5  # of that size
_MOST_DESIGNS = 5


class Drop(NamedTuple):
    """Neighbours of the best point whose objective is far worse."""

    distance: float  # of the farthest one
    worse: int  # their number
    among: int  # the number of all points at about that distance
    value: float  # their median objective, with the user's sign

    @property
    def is_isolated(self) -> bool:
        return self.worse > 1 and self.worse >= _MOST_NEIGHBOURS * self.among


def drop_nearby(run: Run) -> Drop | None:
    """The nearest shell around the best point that isolates it, or else that has a drop.

    A search also converges on a narrow spike, and then its closest points are good. So each shell
    of distances is examined by itself.
    """
    f, distance, drops = run.y[:, 0], run.distances(run.u, run.u_best), []
    is_far_worse = f - run.y_best[0] > _FAR_WORSE * run.typical_sizes[0]
    for inner, outer in pairwise(_SHELLS):
        is_within = (inner < distance) & (distance <= outer) & ~np.isnan(f)
        if (rows := is_within & is_far_worse).any():
            value = run.user_values(0, float(np.median(f[rows])))
            drops.append(Drop(distance[rows].max(), rows.sum(), is_within.sum(), value))
    return next((drop for drop in drops if drop.is_isolated), next(iter(drops), None))


def failures_nearby(run: Run) -> int:
    """The number of failed evaluations within `NEARBY` of the best point."""
    return int((run.has_failed & (run.distances(run.u, run.u_best) <= NEARBY)).sum())


def alternatives(run: Run) -> list[int]:
    """The rows of the best feasible points that differ from the best one, and from each other."""
    y = np.array([run.mean_at(row) for row in range(len(run.y))]) if run.problem.noisy else run.y
    is_feasible = run.history.feasible & ~run.goal.violated(y[:, 1:]).any(axis=1)
    loss = np.where(is_feasible, y[:, 0] - run.y_best[0], np.inf)
    rows: list[int] = []
    for row in np.argsort(loss)[: (loss <= _GOOD * run.typical_sizes[0]).sum()]:
        taken = np.vstack([run.u_best, run.u[rows]])
        if len(rows) < _MOST_DESIGNS and run.distances(taken, run.u[row]).min() >= _DIFFERENT:
            rows.append(int(row))
    return rows
