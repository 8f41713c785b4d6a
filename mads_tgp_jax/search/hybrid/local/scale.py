"""Logarithmic coordinates for the variables that are badly scaled.

A local search measures each variable by its first frame, a tenth of its range. That is far too
coarse for a rate of 0.02 in [1e-6, 2e5]. A small value may also just be an optimum near 0, so the
search on a log scale is a multistart, which takes over only once it has beaten the incumbent.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import checkpointed
from mads_tgp_jax.variables.box import Box

_DISPROPORTION = 30.0  # A variable this many times smaller than its first frame is warped.
_SIZE_AT_ORIGIN = 10.0  # This size is taken for a variable that is exactly 0, or on a bound.
_ONE_SIDED_CORE = 1e-4  # If a variable cannot change sign, its core is this share of its size.


@checkpointed
@dataclass(frozen=True, eq=False)
class LogScale:
    """u = arcsinh((x - origin) / core) in the `warped` variables, and u = x in the others.

    It is linear within `core` of the origin, and logarithmic beyond.
    """

    warped: Bool[np.ndarray, " n"]
    origin: Point
    core: Point

    @classmethod
    def at(cls, x: Point, mesh: Mesh) -> "LogScale | None":
        """Warp each variable whose size at `x` is out of proportion to its first frame, if any.

        Its size is its distance from 0, or from a bound if that is much nearer.
        """
        bounds, frame = mesh.bounds, mesh.first_frame
        small = frame / _DISPROPORTION
        bound = np.where(x - bounds.lower < bounds.upper - x, bounds.lower, bounds.upper)
        gap = np.abs(x - bound)
        is_nearer = (np.abs(x) >= small) | ((gap > 0) & (gap < np.abs(x) / 2))
        origin = np.where((gap < small) & is_nearer, bound, 0.0)
        size = np.where(x == origin, _SIZE_AT_ORIGIN, np.abs(x - origin)).clip(1e-100)
        outgrown = ~np.isfinite(bounds.span) & (np.abs(x) > _DISPROPORTION**2 * frame)
        # A variable that may change sign needs a wide linear part, to get across the origin.
        crosses = (bounds.lower < origin) & (origin < bounds.upper)
        core = np.where(crosses, size, _ONE_SIDED_CORE * size)
        # Where the bounds keep it away from the origin, it needs none.
        clearance = np.abs(origin.clip(bounds.lower, bounds.upper) - origin)
        core = np.where(clearance > 0, np.minimum(core, clearance.clip(1e-100)), core)
        warped = ((size < small) | outgrown) & (bounds.spacing(x) == 0) & bounds.in_use(x)
        return cls(warped, origin, core) if warped.any() else None

    def forward(self, x: Points) -> Points:
        return np.where(self.warped, np.arcsinh((x - self.origin) / self.core), x)

    def back(self, u: Points, bounds: Box) -> Points:
        """The inverse of `forward`, within `bounds`."""
        lower, upper = bounds.lower, bounds.upper
        x = self.origin + self.core * np.sinh(np.where(self.warped, u, 0.0).clip(-200, 200))
        # Rounding must not pull a point back from the bound that it reached.
        x = np.select([u <= self.forward(lower), u >= self.forward(upper)], [lower, upper], x)
        return bounds.clip(np.where(self.warped, x, u))

    def slope(self, x: Point) -> Point:
        """dx / du."""
        return np.where(self.warped, np.hypot(x - self.origin, self.core), 1.0)
