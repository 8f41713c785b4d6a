"""What one descent sees of the run: some of its points, one objective, and its own coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.front import Aim
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints
from mads_tgp_jax.search.hybrid.local.scale import LogScale


class View:
    """Each method takes and gives points in the descent's coordinates, but for `inward`.

    It shows the evaluations from row `since` of the cache on. Those in the rows `walled` count as
    failures. An `aim` makes one objective of several, and a `scale` changes the coordinates.
    """

    def __init__(
        self,
        state: State,
        aim: Aim | None = None,
        scale: LogScale | None = None,
        since: int = 0,
        walled: Sequence[int] = (),
    ) -> None:
        self._state, self._aim, self._scale = state, aim, scale
        self._since, self._walled = since, list(walled)
        self.equalities, self.has_aim = state.barrier.equalities, aim is not None
        self.bounds, self.frame = state.mesh.bounds, state.mesh.first_frame
        self.domain = state.domain
        if scale is not None:
            lower, upper = scale.forward(np.array([self.bounds.lower, self.bounds.upper]))
            self.bounds = replace(self.bounds, lower=lower, upper=upper, rules=None)
            self.frame = np.where(scale.warped, 1.0, self.frame)  # a factor of e
            self.domain = self.domain.mapped(
                self.bounds, partial(scale.back, bounds=state.mesh.bounds)
            )

    def inward(self, x: Points) -> Points:
        return x if self._scale is None else self._scale.forward(x)

    def outward(self, u: Points) -> Points:
        return u if self._scale is None else self._scale.back(u, self._state.mesh.bounds)

    def reach(self, u: Point, extent: Point) -> Point:
        """The `extent` of a region around `u`, in the run's coordinates."""
        return extent if self._scale is None else extent * self._scale.slope(self.outward(u))

    def movable(self, u: Point, extent: Point | float = np.inf) -> np.ndarray:
        """The numbers in use at `u` that have another value within `extent`."""
        bounds, x = self._state.mesh.bounds, self.outward(u)
        return ~bounds.categorical & bounds.in_use(x) & (extent >= bounds.spacing(x) * (1 + 1e-12))

    def distance(self, u: Point, v: Point) -> float:
        """In first frames."""
        return float(np.linalg.norm(self.bounds.offsets(u, v) / self.frame))

    def table(self) -> tuple[Points, Outputs]:
        cache = self._state.cache
        x, y = cache.table()
        if self._aim is not None:
            y = self._aim.outputs(cache.objectives(), constraints(y), len(self.equalities))
        if self._walled:
            y = y.copy()
            y[self._walled] = np.nan
        return self.inward(x[self._since :]), y[self._since :]

    def pending(self) -> Points:
        return self.inward(self._state.cache.pending_points())

    def copy_of(self, evaluation: Evaluation) -> Evaluation:
        """One of the run's evaluations, as the descent sees it."""
        if self._aim is not None:
            evaluation = self._aim.copy_of(evaluation, len(self.equalities))
        if self._scale is not None:
            evaluation = replace(evaluation, x=self.inward(evaluation.x), id=None)
        return evaluation

    def is_pending(self, x: Point) -> bool:
        """`x` is in the run's coordinates, here and in `result`."""
        return self._state.cache.is_pending(x)

    def result(self, x: Point) -> Evaluation | None:
        cache = self._state.cache
        if (found := cache.find(x)) is None:
            return None
        if any(cache.evaluations[row] is found for row in self._walled):
            found = Evaluation(x, np.full(1, np.nan), np.empty(0))
        return self.copy_of(found)

    def admits(self, evaluation: Evaluation) -> bool:
        return self._state.barrier.admits(evaluation)

    def pulled_in(self, points: Points, centre: Point, extent: Point) -> Points:
        """`points`, with each one outside the known constraints moved to their edge."""
        return self.domain.pulled_in(points, centre, extent, self._state.rng)

    def first_new(self, points: Points, centre: Point, extent: Point) -> Point | None:
        """The first that is worth evaluating, in the run's coordinates."""
        state = self._state
        x = self.outward(self.pulled_in(self.bounds.clip(points), centre, extent))
        x = state.cache.unseen(x, self.reach(centre, extent))
        return next(iter(state.apart(state.domain.inside(x))), None)
