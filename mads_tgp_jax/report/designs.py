"""What the other points say: whether the answer stands alone, and which different ones are good."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.report.run import Run

# Distances, in shares of a variable's range.
NEARBY = 5e-3
_SHELLS = (0, 1e-6, 1e-5, 1e-4, 1e-3, NEARBY)
_DIFFERENT = 0.2
_FAR_WORSE = 0.2  # of the way from the answer to a usual point
_MOST_NEIGHBOURS = 0.75
_GOOD = 0.5  # of that way
_MOST_DESIGNS = 5


class Drop(NamedTuple):
    """Near points whose objective is far worse than the answer's."""

    distance: float  # the greatest of them
    worse: int
    among: int  # the points at about that distance
    value: float  # their median

    @property
    def is_all_round(self) -> bool:
        return self.worse > 1 and self.worse >= _MOST_NEIGHBOURS * self.among


def drop_nearby(run: Run) -> Drop | None:
    """A search closes in on a spike too, so each distance is looked at by itself."""
    f, distance, drops = run.y[:, 0], run.distances(run.u, run.u_best), []
    is_far_worse = f - run.y_best[0] > _FAR_WORSE * run.typical_sizes[0]
    for inner, outer in pairwise(_SHELLS):
        is_within = (inner < distance) & (distance <= outer) & ~np.isnan(f)
        if (rows := is_within & is_far_worse).any():
            value = float(np.median(f[rows]))
            drops.append(Drop(distance[rows].max(), rows.sum(), is_within.sum(), value))
    return next((own for own in drops if own.is_all_round), next(iter(drops), None))


def failures_nearby(run: Run) -> int:
    return int((run.has_failed & (run.distances(run.u, run.u_best) <= NEARBY)).sum())


def alternatives(run: Run) -> list[int]:
    """The rows of the best feasible points that differ from the answer, and from each other."""
    y = np.array([run.mean_at(row) for row in range(len(run.y))]) if run.noisy else run.y
    is_feasible = run.history.feasible & ~run.spec.violated(y[:, 1:]).any(axis=1)
    loss = np.where(is_feasible, y[:, 0] - run.y_best[0], np.inf)
    rows: list[int] = []
    for row in np.argsort(loss)[: (loss <= _GOOD * run.typical_sizes[0]).sum()]:
        taken = np.vstack([run.u_best, run.u[rows]])
        if len(rows) < _MOST_DESIGNS and run.distances(taken, run.u[row]).min() >= _DIFFERENT:
            rows.append(int(row))
    return rows
