"""The problem that one local search solves: some of the run's points, and one objective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.front import Scalarization
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.composition import Pieces
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints
from mads_tgp_jax.search.hybrid.local.scale import LogScale


class Ellipsoid(NamedTuple):
    """A trust region in the `moving` variables, and coordinates u in which it is the unit ball."""

    centre: Point
    moving: Bool[np.ndarray, " n"]
    axes: Float[np.ndarray, "moving moving"]

    @property
    def extent(self) -> Point:
        """How far it reaches in each variable. One that is held fixed gets 1."""
        extent = np.ones(len(self.centre))
        extent[self.moving] = np.linalg.norm(self.axes, axis=1)
        return extent

    def steps(self, x: Points) -> Points:
        """The coordinates u of the points `x`."""
        return np.linalg.solve(self.axes, (x - self.centre)[:, self.moving].T).T

    def points(self, u: Points) -> Points:
        """The inverse of `steps`."""
        x = np.tile(self.centre, (len(u), 1))
        x[:, self.moving] += u @ self.axes.T
        return x


@dataclass
class LocalProblem:
    """The run as one local search sees it, in coordinates of its own.

    Points are in those coordinates, unless a method says that they are in the run's.
    """

    state: State
    scalarization: Scalarization | None = None  # It makes one objective of several.
    scale: LogScale | None = None  # It changes the coordinates.
    since: int = 0  # The evaluations before this row of the cache are hidden.
    excluded: Sequence[int] = ()  # The evaluations in these rows count as failures.

    def __post_init__(self) -> None:
        state, scale = self.state, self.scale
        self.equalities, self.domain = state.barrier.equalities, state.domain
        self.bounds, self.frame = state.mesh.bounds, state.mesh.first_frame
        if scale is not None:
            lower, upper = scale.forward(np.array([self.bounds.lower, self.bounds.upper]))
            self.bounds = replace(self.bounds, lower=lower, upper=upper, rules=None)
            self.frame = np.where(scale.warped, 1.0, self.frame)  # One unit is a factor of e.
            back = partial(scale.back, bounds=state.mesh.bounds)
            self.domain = self.domain.mapped(self.bounds, back)

    def inward(self, x: Points) -> Points:
        """Convert from the run's coordinates."""
        return x if self.scale is None else self.scale.forward(x)

    def outward(self, u: Points) -> Points:
        """Convert to the run's coordinates."""
        return u if self.scale is None else self.scale.back(u, self.state.mesh.bounds)

    def reach(self, u: Point, extent: Point) -> Point:
        """The `extent` of a region around `u`, in the run's coordinates."""
        return extent if self.scale is None else extent * self.scale.slope(self.outward(u))

    def movable(self, u: Point, extent: Point | float = np.inf) -> np.ndarray:
        """Which numeric variables are in use at `u`, and have another value within `extent`."""
        bounds, x = self.state.mesh.bounds, self.outward(u)
        return ~bounds.categorical & bounds.in_use(x) & (extent >= bounds.spacing(x) * (1 + 1e-12))

    def distance(self, u: Point, v: Point) -> float:
        """The Euclidean distance in first frames."""
        return float(np.linalg.norm(self.bounds.offsets(u, v) / self.frame))

    def table(self) -> tuple[Points, Outputs]:
        """The points that it sees, and their outputs."""
        cache = self.state.cache
        x, y = cache.table()
        if self.scalarization is not None:
            y = self.scalarization.outputs(cache.objectives(), constraints(y), len(self.equalities))
        if self.excluded:
            y = y.copy()
            y[list(self.excluded)] = np.nan
        return self.inward(x[self.since :]), y[self.since :]

    def pieces(self, u: Points, parts: Outputs) -> Pieces:
        """Those of the one objective, and of each constraint, in a run that has a composition."""
        assert self.state.composition is not None
        pieces = self.state.composition.pieces(self.outward(u), parts)
        if (gap := self.scalarization) is None:
            return pieces
        f = np.stack([terms.max(axis=-1).sum(axis=-1) for terms in pieces.objectives], axis=-1)
        sides, place = pieces.constraints, len(pieces.constraints) - len(self.equalities)
        sides[place:place] = np.moveaxis(gap.excess(f)[..., None], -2, 0)
        return Pieces([gap.value(f)[..., None, None]], [None], sides)

    def pending(self) -> Points:
        return self.inward(self.state.cache.pending_points())

    def converted(self, evaluation: Evaluation) -> Evaluation:
        """One of the run's evaluations, as the search sees it."""
        if self.scalarization is not None:
            evaluation = self.scalarization.converted(evaluation, len(self.equalities))
        if self.scale is not None:
            evaluation = replace(evaluation, x=self.inward(evaluation.x), id=None)
        return evaluation

    def result(self, x: Point) -> Evaluation | None:
        """The converted evaluation of `x`, which is in the run's coordinates, if it has one."""
        cache = self.state.cache
        if (found := cache.find(x)) is None:
            return None
        if any(cache.evaluations[row] is found for row in self.excluded):
            found = Evaluation(x, np.full(1, np.nan), np.empty(0))
        return self.converted(found)

    def pulled_in(self, points: Points, ellipsoid: Ellipsoid) -> Points:
        """`points`, with each one outside the bounds or known constraints moved to their edge."""
        # A step that is solved to end on a bound may miss it by the solver's tolerance.
        for bound in (self.bounds.lower, self.bounds.upper):
            is_on_it = np.abs(points - bound) < 1e-9 * ellipsoid.extent * ellipsoid.moving
            points = np.where(is_on_it, bound, points)
        points = self.bounds.clip(points)
        return self.domain.pulled_in(points, ellipsoid.centre, ellipsoid.extent, self.state.rng)

    def first_new(self, points: Points, ellipsoid: Ellipsoid) -> Point | None:
        """The first of `points` that is worth evaluating, in the run's coordinates."""
        x = self.outward(self.pulled_in(points, ellipsoid))
        step_size = self.reach(ellipsoid.centre, ellipsoid.extent)
        return next(iter(self.state.worth_evaluating(x, step_size)), None)
