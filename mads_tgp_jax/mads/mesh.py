"""The granular mesh of Audet, Le Digabel and Tribes (2019).

Each variable has a frame a·10^b with a in {1, 2, 5}, which bounds a poll step, and a mesh size
10^(b - |b - b0|), of which every step is a multiple. The mesh shrinks faster than the frame, so
the poll directions become dense.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from mads_tgp_jax.arrays import Point, Points
from mads_tgp_jax.mads.box import Box

_MANTISSAS = np.array([1.0, 2.0, 5.0])
_SHARE_THAT_GROWS = 0.1
_LARGEST_FRAME = 1e100  # Keeps a run on an unbounded objective from overflowing.


def _frame(level: Int[np.ndarray, " n"]) -> Point:
    return _MANTISSAS[level % 3] * 10.0 ** (level // 3)


@dataclass(frozen=True)
class Mesh:
    """Levels count along the ladder ..., 0.5, 1, 2, 5, 10, ...; level 0 is a frame of 1."""

    bounds: Box
    level: Int[np.ndarray, " n"]
    first_level: Int[np.ndarray, " n"]

    @classmethod
    def initial(cls, bounds: Box, x0: Point | None) -> "Mesh":
        """The first frame is a tenth of the range, or of `x0` where the range is infinite."""
        size = bounds.width
        if x0 is not None:
            size = np.where(np.isfinite(size), size, np.where(x0 == 0, 10.0, np.abs(x0)))
        level = np.rint(3 * np.log10(size / 10)).astype(int)
        return cls(bounds, level, level)

    @property
    def frame(self) -> Point:
        return _frame(self.level)

    @property
    def first_frame(self) -> Point:
        return _frame(self.first_level)

    @property
    def size(self) -> Point:
        b, b0 = self.level // 3, self.first_level // 3
        return 10.0 ** (b - np.abs(b - b0))

    def project(self, points: Points, centre: Point) -> Points:
        """The nearest points of the mesh through `centre`, snapped to any bound they cross."""
        size = self.size
        on_mesh = self.bounds.clip(centre + np.rint((points - centre) / size) * size)
        # Rounding must not pull a point back from the bound that it reached.
        at_bound = (points <= self.bounds.lower) | (points >= self.bounds.upper)
        return np.where(at_bound, self.bounds.clip(points), on_mesh)

    def refined(self) -> "Mesh":
        return replace(self, level=self.level - 1)

    def enlarged(self, step: Point) -> "Mesh":
        """The mesh after a successful `step`: the frame grows in the variables that it moved.

        Moves count against the largest. So a short search step enlarges the frame too, as in the
        paper, which keeps the mesh from collapsing into the first basin that a model finds.
        """
        share = np.abs(step) / self.frame
        moved = share > _SHARE_THAT_GROWS * min(share.max(), 1.0)
        # Convergence needs the frames to shrink together, so one that fell far behind grows too.
        resolution = np.log10(self.frame / self.size)
        lagging = (self.level < self.first_level) & (resolution > 2 * max(resolution.min(), 1))
        has_room = _frame(self.level + 1) <= np.minimum(self.bounds.width, _LARGEST_FRAME)
        return replace(self, level=self.level + ((moved | lagging) & has_room))

    def finer_than(self, minimum: float) -> bool:
        """For a variable whose first mesh is under 1, `minimum` is relative to that mesh."""
        unit = np.minimum(1.0, 10.0 ** (self.first_level // 3))
        return bool(np.all(self.size < 0.999 * minimum * unit))  # 0.999: equal is not finer
