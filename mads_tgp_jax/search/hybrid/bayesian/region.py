"""The box around a point that a belief models, and that its search covers."""

from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.variables.box import Box

_NARROWING = 0.25  # each zoom's width over the last one's, in two variables
_LABEL_STEP = 0.35  # in radii, along two columns: other labels lie well within the region
_OPEN_SPAN = 10  # first frames, beyond |x|: the range of a variable without a bound


@plain
@dataclass(frozen=True, eq=False)
class Region:
    centre: Point
    radius: Point
    zoom: int  # how many times it has narrowed; 0 is the whole box

    @classmethod
    def around(cls, centre: Point, mesh: Mesh, zoom: int = 0, jitter: float = 0.0) -> "Region":
        """It holds every label, and at least one step of each granular variable."""
        bounds = mesh.bounds
        unbounded = _OPEN_SPAN * mesh.first_frame + np.abs(centre)
        span = np.where(np.isfinite(bounds.span), bounds.span, unbounded)
        # In many variables a milder narrowing already removes most of the volume.
        share = _NARROWING ** ((zoom + jitter) * np.sqrt(2 / len(centre)))
        share = np.where(bounds.in_use(centre), share, 1.0)  # Another label may need its range.
        radius = np.maximum(share * span, bounds.spacing(centre))
        return cls(centre, radius, zoom)

    def box(self, bounds: Box) -> Box:
        reach = np.where(bounds.categorical, np.inf, self.radius)
        return bounds.part(self.centre - reach, self.centre + reach)

    def coordinates(self, x: Points, bounds: Box) -> Points:
        """In radii from the centre. A label gets a column for each level, so all differ alike."""
        u = (x - self.centre) / self.radius
        levels = [
            (np.equal.outer(x[:, i], values) * 1.0 - np.equal(self.centre[i], values)) * _LABEL_STEP
            for i, values in bounds.levels.items()
        ]
        return np.hstack([u[:, ~bounds.categorical], *levels])
