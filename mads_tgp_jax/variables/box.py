"""Bounds on the variables, and the grid that the granular ones stay on."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.variables.catalogue import Catalogue


class Rules(Protocol):
    """What bounds and an even grid cannot say: conditions, and grids on a log scale."""

    def settle(self, x: Points) -> Points:
        """The allowed point that each one within the bounds stands for."""

    def in_use(self, x: Points) -> Bool[np.ndarray, "*points n"]:
        """Which variables matter at each point."""

    def spacing(self, x: Point) -> Point:
        """Of each uneven grid near `x`, and 0 for any other variable."""


@dataclass(frozen=True)
class Box:
    """Lower and upper bounds, either of which may be infinite."""

    lower: Point
    upper: Point
    granularity: Point | float = 0.0  # the step of a variable's grid; 0 for a real one
    # Bounds so far from the start that they say nothing of the scale. No point crosses them.
    remote_lower: Bool[np.ndarray, " n"] | bool = False
    remote_upper: Bool[np.ndarray, " n"] | bool = False
    labels: Bool[np.ndarray, " n"] | bool = False  # Its values 0, 1, ... have no order.
    names: tuple[str, ...] = ()  # the user's, for messages
    rules: Rules | None = None
    origin: Point | float = 0.0  # a point of the grid
    logs: tuple[tuple[int, float], ...] = ()  # (i, b): the user's variable i is exp(x[i] + b)
    rows: Catalogue | None = None  # If so, only these points of the box may be evaluated.
    # (i, count): earlier results have so many more labels of variable i, above its upper bound.
    dropped: tuple[tuple[int, int], ...] = ()

    @classmethod
    def around(cls, points: Points) -> "Box":
        return cls(points.min(axis=0), points.max(axis=0))

    @property
    def width(self) -> Point:
        return self.upper - self.lower

    @cached_property
    def open_sides(self) -> Bool[np.ndarray, "2 n"]:
        """Which lower bounds, and which upper bounds, are infinite or remote."""
        lower, upper = np.isinf([self.lower, self.upper])
        return np.array([lower | self.remote_lower, upper | self.remote_upper])

    @cached_property
    def span(self) -> Point:
        """The width as a measure of each variable's scale: infinite if a side is open."""
        return np.where(self.open_sides.any(axis=0), np.inf, self.width)

    @cached_property
    def granular(self) -> Bool[np.ndarray, " n"]:
        return np.broadcast_to(np.greater(self.granularity, 0), self.lower.shape)

    @cached_property
    def categorical(self) -> Bool[np.ndarray, " n"]:
        return np.broadcast_to(self.labels, self.lower.shape)

    @cached_property
    def levels(self) -> dict[int, list[int]]:
        """The values of each categorical variable."""
        columns = np.flatnonzero(self.categorical).tolist()
        return {i: list(range(int(self.upper[i]) + 1)) for i in columns}

    @cached_property
    def observed_levels(self) -> dict[int, list[int]]:
        """The same, with the labels that only earlier results have."""
        more = dict(self.dropped)
        return {i: list(range(len(each) + more.get(i, 0))) for i, each in self.levels.items()}

    def offsets(self, x: Points, centre: Point) -> Points:
        """x - centre, where any other label is 1 away."""
        return np.where(self.categorical, x != centre, x - centre)

    @cached_property
    def unit(self) -> Point:
        """The granularity, or 1 for a real variable."""
        return np.where(self.granular, self.granularity, 1.0)

    def only(self, kept: Bool[np.ndarray, " n"]) -> "Box":
        fields = self.lower, self.upper, self.unit * self.granular, *self.open_sides
        lower, upper, granularity, *masks = (array[kept] for array in (*fields, self.categorical))
        origin = np.broadcast_to(self.origin, kept.shape)[kept]
        return Box(lower, upper, granularity, masks[0], masks[1], masks[2], origin=origin)

    def snap(self, points: Points) -> Points:
        """The nearest points of the grid. Three steps of 0.1 give the float that prints as 0.3."""
        if not self.granular.any():
            return points
        step, origin, denominator = self._fractions
        on_grid = (np.rint((points - self.origin) / self.unit) * step + origin) / denominator + 0.0
        return np.where(self.granular, on_grid, points)

    def clip(self, points: Points) -> Points:
        """The nearest points that may be evaluated."""
        return self.settle(self._within(points))

    def settle(self, points: Points) -> Points:
        return self.rules.settle(points) if self.rules else points

    def in_use(self, points: Points) -> Bool[np.ndarray, "*points n"]:
        return self.rules.in_use(points) if self.rules else np.ones(points.shape, dtype=bool)

    def spacing(self, x: Point) -> Point:
        """The least step of each variable from `x`: 0 for a real one."""
        return self.unit * self.granular + (self.rules.spacing(x) if self.rules else 0.0)

    def part(self, lower: Point, upper: Point) -> "Box":
        """What lies between these sides too."""
        lower, upper = self._within(np.clip([lower, upper], self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, remote_lower=False, remote_upper=False)

    def closed(self, centre: Point, radius: Point) -> "Box":
        """This box, with each open side moved to `radius` from `centre`."""
        near = [centre - radius, centre + radius]
        return self.part(*np.where(self.open_sides, near, [self.lower, self.upper]))

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Points:
        from scipy.stats import qmc  # Slow to import, and `mads-tgp --help` has no use for it.

        unit = qmc.LatinHypercube(len(self.lower), rng=rng).random(count)
        cell = self.unit * self.granular  # The values at the ends get a whole cell too.
        return self.clip(self.lower - cell / 2 + unit * (self.width + cell))

    def _within(self, points: Points) -> Points:
        return self.snap(points).clip(self.lower, self.upper)

    @cached_property
    def _fractions(self) -> Points:
        """The numerators of each step and origin, as decimal fractions, and their denominator."""
        rows = []
        for pair in np.transpose(np.broadcast_arrays(self.unit, self.origin)).tolist():
            step, origin = (Fraction(repr(value)) for value in pair)
            common = math.lcm(step.denominator, origin.denominator)
            rows.append([step * common, origin * common, common])
        return np.array(rows, dtype=float).T


def widened(values: np.ndarray, free: Bool[np.ndarray, " n"], fixed: Point | float) -> np.ndarray:
    """Values of the `free` variables, with `fixed` for the others. It takes one point or many."""
    full = np.zeros((*values.shape[:-1], len(free))) + fixed
    full[..., free] = values
    return full
