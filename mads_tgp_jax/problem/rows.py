"""The search's coordinates for a table of candidates."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.catalogue import is_geometric

_MOST_DESCRIPTORS = 32  # Of more, the models see so many principal components.
_SAMPLE = 4096  # So many rows decide the scales and the components.
_NUDGE = 1e-14  # times a row's number. No model notices it, and it parts rows that are alike.


def space_of(problem: Problem, starts: Points) -> SearchSpace:
    if problem.variables.box.rows is None:
        return SearchSpace(problem.domain, problem.variables, starts)
    return RowSpace(problem)


class RowSpace(SearchSpace):
    """Each descriptor lies in [0, 1], on a log scale if that spreads it better.

    Labels keep their indices, and carried text is left out. `coordinates` has a point for each row.
    """

    def __init__(self, problem: Problem) -> None:
        variables, self._known = problem.variables, problem.domain
        self.bounds = bounds = variables.box
        assert bounds.rows is not None
        self._table, rows = bounds.rows, bounds.rows.rows
        self.free = bounds.width > 0
        self.free[variables.carried] = False
        self._labels = np.flatnonzero(self.free & bounds.categorical)
        self._numbers = np.flatnonzero(self.free & ~bounds.categorical)
        sample = rows[:: len(rows) // _SAMPLE + 1, self._numbers]
        self._is_log = np.array([is_geometric(np.unique(column)) for column in sample.T], bool)
        self._is_log &= bounds.lower[self._numbers] > 0
        self._axes, self._low, self._width = None, 0.0, 1.0
        if len(self._numbers) > _MOST_DESCRIPTORS:
            scaled = self._descriptors(rows[:: len(rows) // _SAMPLE + 1])
            deviations = np.where(np.ptp(scaled, axis=0) > 0, scaled.std(axis=0), np.inf)
            _, sizes, axes = np.linalg.svd((scaled - scaled.mean(axis=0)) / deviations, False)
            self._axes = (axes[sizes > 1e-6 * sizes[0]][:_MOST_DESCRIPTORS] / deviations).T
        numbers = self._descriptors(rows)
        self._low, self._width = numbers.min(axis=0), np.ptp(numbers, axis=0).clip(1e-300)
        # `free` says how many coordinates there are. A name gets one if nothing else is a number.
        self.free[self._numbers[numbers.shape[1] :]] = False
        self.free[variables.carried[: not len(self._numbers)]] = True
        self._is_label = np.isin(np.flatnonzero(self.free), self._labels)
        self.coordinates = np.ascontiguousarray(self._placed(rows))
        if not self._is_label.all():
            self.coordinates[:, self._is_label.argmin()] += _NUDGE * np.arange(len(rows))
        upper = np.where(self._is_label, bounds.upper[self.free], 1.0)
        box = Box(0 * upper, upper, 1.0 * self._is_label, labels=self._is_label, rows=self._table)
        self.box = replace(box, dropped=self._dropped(variables, box))
        self.domain = Domain(self.box)
        self._by_key = _keys(self.coordinates).argsort()
        self._others: dict[bytes, Point] = {}  # the results that are of no row
        self.is_barred = np.zeros(len(rows), dtype=bool)  # as far as `allows` has been asked
        if not any(map(self.allows, range(len(rows)))):
            raise ValueError("no row of the candidates meets the constraints on its columns")

    def allows(self, row: int) -> bool:
        """Whether a row meets the known constraints. Few of a million rows are ever asked about."""
        x, linear = self._table.rows[row], self._known.equalities
        if (
            self.is_barred[row]
            or not self._known.contains(x)
            or (linear and linear.broken(x).any())
        ):
            self.is_barred[row] = True
        return not self.is_barred[row]

    def inward(self, x: Points) -> Points:
        if x.ndim > 1:
            return np.reshape([self.inward(each) for each in x], (len(x), len(self._is_label)))
        if (row := self._table.find(x)) is not None:
            return self.coordinates[row]
        self._others[(u := self._placed(x[None])[0]).tobytes()] = x
        return u

    def outward(self, u: Points) -> Points:
        """Of points that `inward` may give."""
        flat = u.reshape(-1, u.shape[-1])
        places = _keys(self.coordinates).searchsorted(_keys(flat), sorter=self._by_key)
        x = self._table.rows[rows := self._by_key.take(places, mode="clip")]
        for i in np.flatnonzero((self.coordinates[rows] != flat).any(axis=1)):
            x[i] = self._others[flat[i].tobytes()]
        return x.reshape(*u.shape[:-1], -1)

    unrounded = outward

    def _descriptors(self, x: Points) -> Points:
        numbers = x[:, self._numbers]
        numbers[:, self._is_log] = np.log(numbers[:, self._is_log].clip(1e-300))
        return numbers if self._axes is None else numbers @ self._axes

    def _placed(self, x: Points) -> Points:
        u = x[:, self.free] * self._is_label
        if len(self._numbers):
            u[:, ~self._is_label] = (self._descriptors(x) - self._low) / self._width
        return u


def _keys(points: Points) -> np.ndarray:
    """The bytes of each point as one value, which can be sorted and searched for."""
    return np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}")[:, 0]
