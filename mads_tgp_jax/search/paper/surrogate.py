"""What the model searches share: the choice of data (section 3.1), and a safe refit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.variables.box import Box


class Data(NamedTuple):
    """The points that one output is fitted to."""

    x: Points
    y: Values

    @property
    def varies(self) -> bool:
        return len(self.y) > 0 and bool(np.ptp(self.y) > 0)


def select_data(state: State, limit: int, across_labels: bool = True) -> list[Data]:
    """For each output, the `limit` points nearest to the poll centre among those that gave it.

    An output that fewer than n + 1 points gave gets none.
    """
    x, outputs = state.cache.table()
    distance = state.mesh.distance(x, state.centre)
    nearest = np.argsort(distance, kind="stable")
    labels = state.mesh.bounds.categorical
    if not across_labels:
        nearest = nearest[(x[nearest] == state.centre)[:, labels].all(axis=1)]
    data = []
    for y in outputs.T:
        rows = nearest[~np.isnan(y[nearest])]
        rows = rows[: limit if len(rows) > (~labels).sum() else 0]
        data.append(Data(x[rows], y[rows]))
    return data


class Surrogate(ABC):
    """Local models of all outputs. The search refits them, and the poll's ordering reuses them."""

    box: Box  # the bounding box of the data
    across_labels = True  # whether it can learn from points with other labels than the centre's

    def __init__(self, max_points: int) -> None:
        self.max_points = max_points
        self.ready = False
        self.data: list[Data] = []
        self._guard = Guard()

    @abstractmethod
    def _fit(self, state: State) -> None:
        """Fit `self.data`."""

    @abstractmethod
    def _mean(self, points: Points) -> Outputs: ...

    def refit(self, state: State) -> None:
        self.data = select_data(state, self.max_points, self.across_labels)
        self.ready = any(data.varies for data in self.data)
        if self.ready:
            box = Box.around(np.vstack([data.x for data in self.data if data.varies]))
            bounds = state.mesh.bounds
            spanned = bounds.categorical & self.across_labels
            sides = np.where(spanned, [bounds.lower, bounds.upper], [box.lower, box.upper])
            self.box = Box(sides[0], sides[1], 1.0 * spanned, labels=spanned)
            self._fit(state)
            # A constant output counts as two-valued, with equal values. One without data is 0.
            levels = [np.unique(data.y) if len(data.y) else np.zeros(1) for data in self.data]
            self._discrete = np.array([len(values) <= 2 for values in levels])
            self._low, self._high = np.array([values[[0, -1]] for values in levels]).T

    def predict(self, points: Points) -> Outputs:
        """f^s and each c^s. An output with at most two values is rounded to the nearer one."""
        mean = self._mean(points)
        if not np.isfinite(mean).all():
            raise FloatingPointError("the surrogate predicted a value that is not finite")
        rounded = np.where(mean - self._low < self._high - mean, self._low, self._high)
        return np.where(self._discrete, rounded, mean)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Suppress an error in the block, and leave the model unused until its next fit."""
        try:
            with self._guard.errors():
                yield
        finally:
            self.ready &= not self._guard.tripped
