"""Bounds on the variables."""

from dataclasses import dataclass

import numpy as np

from mads_tgp_jax.arrays import Point, Points


@dataclass(frozen=True)
class Box:
    lower: Point
    upper: Point

    @classmethod
    def around(cls, points: Points) -> "Box":
        return cls(points.min(axis=0), points.max(axis=0))

    @property
    def width(self) -> Point:
        return self.upper - self.lower

    def clip(self, points: Points) -> Points:
        return np.clip(points, self.lower, self.upper)

    def closed(self, centre: Point, radius: Point) -> "Box":
        """This box, with each infinite side moved to `radius` from `centre`."""
        return Box(
            np.where(np.isfinite(self.lower), self.lower, centre - radius),
            np.where(np.isfinite(self.upper), self.upper, centre + radius),
        )

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Points:
        from scipy.stats import qmc  # Slow to import, and `mads-tgp --help` has no use for it.

        unit = qmc.LatinHypercube(len(self.lower), rng=rng).random(count)
        return self.clip(self.lower + unit * self.width)
