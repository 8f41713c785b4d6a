"""What the paper's surrogates share: their data (section 3.1), and the poll's order (3.5)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE, Outputs, Point, Points, Values
from mads_tgp_jax.mads.poll import sort_by_direction
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.search.guard import Guard, require_finite
from mads_tgp_jax.search.paper.oracle import POLL_SIZE, best_two, oracle_points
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


class LocalSurrogate(ABC):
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
    def _mean(self, points: Points) -> Outputs:
        """The predicted mean of each output."""

    def refit(self, state: State) -> None:
        """Fit the points nearest to the poll centre. It is `ready` if some output varies."""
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
        mean = require_finite(self._mean(points))
        rounded = np.where(mean - self._low < self._high - mean, self._low, self._high)
        return np.where(self._discrete, rounded, mean)

    def oracle(self, state: State, starts: Points, predicted: Outputs) -> Iterator[Point]:
        """The oracle points of section 3.3, on the mesh. `predicted` has the outputs at `starts`.

        The known constraints are not modelled, but added to the predictions as they are.
        """

        def with_known(points: Points, outputs: Outputs) -> Outputs:
            if not state.domain.constrained:
                return outputs
            known = np.nan_to_num([state.domain.at(x) for x in points], nan=MISSING_SIZE)
            return np.column_stack([outputs, known])

        def predict(points: Points) -> Outputs:
            return with_known(points, self.predict(points))

        found = oracle_points(predict, self.box, starts, with_known(starts, predicted), state.rng)
        # An optimum often lies on a constraint, which plain rounding would cross half of the time.
        # So the first point goes to the mesh point around it that predicts best.
        cell = state.mesh.size * state.rng.uniform(-0.5, 0.5, (POLL_SIZE, found.shape[1]))
        cell[0] = 0
        around = state.mesh.project(found[0] + cell, state.centre)
        best, _ = best_two(around, predict(around))
        yield from state.candidates(np.vstack([best.x, found[1:]]))

    def sort(self, state: State, points: Points) -> Points:
        """Put each poll point before those that it dominates in predicted objective and violation.

        The others keep the order of `sort_by_direction`.
        """
        points = sort_by_direction(state, points)
        if self.ready:
            with self.guarded():
                outputs = self.predict(points)
                return points[_dominance_order(objective(outputs), violation(constraints(outputs)))]
        return points

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Suppress an error in the block, and leave the model unused until its next fit."""
        with self._guard.errors():
            try:
                yield
            except Exception:
                self.ready = False
                raise


def _dominance_order(f: Values, h: Values) -> list[int]:
    """A stable topological sort: each next point is the first that no remaining one dominates."""
    no_worse = (f[:, None] <= f) & (h[:, None] <= h)
    dominates = no_worse & ~no_worse.T
    waiting, order = np.ones(len(f), dtype=bool), []
    while waiting.any():
        order.append(int(np.argmax(waiting & ~dominates[waiting].any(axis=0))))
        waiting[order[-1]] = False
    return order
