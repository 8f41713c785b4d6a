"""The granular mesh of Audet, Le Digabel and Tribes (2019).

Each variable has a frame a·10^b with a in {1, 2, 5}, which bounds a poll step, and a mesh size
10^(b - |b - b0|), of which every step is a multiple. The mesh shrinks faster than the frame, so
the poll directions become dense. For a granular variable both are in units of its granularity,
and never less than one. b0 is the exponent of the *first frame*, which is about a tenth of the
variable's range. The searches use it as the unit of distance.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.variables.box import Box

_MANTISSAS = np.array([1.0, 2.0, 5.0])
_SHARE_THAT_GROWS = 0.1
_FRAMES_IN_A_RANGE = 10
_LARGEST_FRAME = 1e100  # Keeps a run on an unbounded objective from overflowing.
_LAST_GRANULAR_LEVEL = -2  # Levels under 0 count the polls that failed with steps of one unit.


def _level(frame: Point, bounds: Box) -> Int[np.ndarray, " n"]:
    """The level whose frame is nearest to `frame`. A decade has three levels."""
    level = np.rint(3 * np.log10(frame / bounds.unit)).astype(int)
    return np.where(bounds.granular, np.maximum(level, 0), level)


@dataclass(frozen=True)
class Mesh:
    """Levels count along the ladder ..., 0.5, 1, 2, 5, 10, ...; level 0 is a frame of 1."""

    bounds: Box
    level: Int[np.ndarray, " n"]
    first_level: Int[np.ndarray, " n"]

    @classmethod
    def initial(cls, bounds: Box, x0: Point | None, frame: Point | float = 0.0) -> "Mesh":
        """Where `frame` is 0, it is a tenth of the range, or of `x0` if a bound is missing."""
        size = bounds.span
        if x0 is not None:
            size = np.where(np.isfinite(size), size, np.where(x0 == 0, 10.0, np.abs(x0)))
        level = _level(np.where(np.greater(frame, 0), frame, size / _FRAMES_IN_A_RANGE), bounds)
        level[bounds.categorical] = 0
        return cls(bounds, level, level)

    @property
    def frame(self) -> Point:
        return self._frame(self.level)

    @property
    def first_frame(self) -> Point:
        return self._frame(self.first_level)

    @property
    def size(self) -> Point:
        b, b0 = self.level // 3, self.first_level // 3
        return self.bounds.unit * 10.0 ** self._floored(b - np.abs(b - b0))

    @property
    def at_one_unit(self) -> Bool[np.ndarray, " n"]:
        """The granular variables whose poll has failed at the finest frame."""
        return self.bounds.granular & (self.level < 0)

    def distance(self, x: Points, centre: Point) -> np.ndarray:
        """The Euclidean distance from `centre` in first frames. Another label is 1 away."""
        return np.linalg.norm(self.bounds.offsets(x, centre) / self.first_frame, axis=-1)

    def distances(self, points: Points, others: Points) -> Float[np.ndarray, "points others"]:
        """The distance of each pair in first frames. Another label is a whole range away."""
        from scipy.spatial.distance import cdist  # slow to import

        labels = self.bounds.categorical
        numbers = ((each / self.first_frame)[:, ~labels] for each in (points, others))
        squared = cdist(*numbers, "sqeuclidean")
        for i in np.flatnonzero(labels):
            squared += _FRAMES_IN_A_RANGE**2 * (points[:, i, None] != others[:, i])
        return np.sqrt(squared)

    def distance_to_nearest(self, points: Points, others: Points) -> Values:
        """The least of each point's `distances` from `others`."""
        return self.distances(points, others).min(axis=1, initial=np.inf)

    def project(self, points: Points, centre: Point) -> Points:
        """The nearest points of the mesh through `centre`, snapped to any bound they cross."""
        size = self.size
        on_mesh = self.bounds.clip(centre + np.rint((points - centre) / size) * size)
        # Rounding must not pull a point back from the bound that it reached.
        at_bound = (points <= self.bounds.lower) | (points >= self.bounds.upper)
        return np.where(at_bound, self.bounds.clip(points), on_mesh)

    def refined(self) -> "Mesh":
        """The mesh after a failed poll: every frame goes down one level."""
        return replace(self, level=self._floored(self.level - 1, _LAST_GRANULAR_LEVEL))

    def with_frame(self, frame: Point, converged: bool = False) -> "Mesh":
        """The mesh nearest to `frame`. With `converged`, steps of one unit have already failed."""
        level = _level(frame, self.bounds) * ~self.bounds.categorical
        exhausted = converged & self.bounds.granular & (level == 0)
        return replace(self, level=np.where(exhausted, _LAST_GRANULAR_LEVEL, level))

    def enlarged(self, step: Point) -> "Mesh":
        """The mesh after a successful `step`: the frame grows in the variables that it moved.

        Each move is compared with the largest. So a short search step enlarges the frame too, as
        in the paper, which keeps the mesh from collapsing into the first basin that it meets.
        """
        share = np.abs(np.where(self.bounds.categorical, step != 0, step / self.frame))
        moved = share > _SHARE_THAT_GROWS * min(share.max(), 1.0)
        # Convergence needs the frames to shrink together, so one that fell far behind grows too.
        resolution = np.log10(self.frame / self.size)
        least = resolution.min(where=~self.bounds.granular, initial=np.inf)
        lagging = (self.level < self.first_level) & (resolution > 2 * max(least, 1))
        may_grow = self._frame(self.level + 1) <= np.minimum(self.bounds.width, _LARGEST_FRAME)
        may_grow &= ~self.bounds.categorical | (self.level < 0)
        if share.max() < _SHARE_THAT_GROWS:
            may_grow &= self.level < self.first_level + 2  # Only long steps go beyond that.
        return replace(self, level=self.level + ((moved | lagging) & may_grow))

    def finer_than(self, minimum: float) -> bool:
        """Whether all mesh sizes are under `minimum`, which is relative to a first size under 1."""
        unit = np.minimum(1.0, 10.0 ** (self.first_level // 3))
        finer = self.size < 0.999 * minimum * unit  # 0.999: equal is not finer
        return bool(np.where(self.bounds.granular, self.level <= _LAST_GRANULAR_LEVEL, finer).all())

    def _frame(self, level: Int[np.ndarray, " n"]) -> Point:
        level = self._floored(level)
        return self.bounds.unit * _MANTISSAS[level % 3] * 10.0 ** (level // 3)

    def _floored(self, values: Int[np.ndarray, " n"], least: int = 0) -> Int[np.ndarray, " n"]:
        return np.where(self.bounds.granular, np.maximum(values, least), values)
