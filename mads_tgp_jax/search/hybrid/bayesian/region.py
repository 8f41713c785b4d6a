"""The box around a point that the surrogate models, and that its search covers."""

from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import checkpointed
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.variables.box import Box

_NARROWING = 0.25  # In two variables, each zoom multiplies the width by this.
_LABEL_STEP = 0.35  # A label's coordinate, in radii. Other labels lie well within the region.
_OPEN_SPAN = 10  # A variable without a bound has a range of |x| plus so many first frames.


@checkpointed
@dataclass(frozen=True, eq=False)
class Region:
    """The points within `radius` of `centre` in each variable."""

    centre: Point
    radius: Point
    zoom: int  # how many times it has narrowed; 0 is the whole box

    @classmethod
    def around(cls, centre: Point, mesh: Mesh, zoom: int = 0, jitter: float = 0.0) -> "Region":
        """The region at a `zoom`. It holds every label, and a step of each granular variable."""
        bounds = mesh.bounds
        unbounded = _OPEN_SPAN * mesh.first_frame + np.abs(centre)
        span = np.where(np.isfinite(bounds.span), bounds.span, unbounded)
        # In many variables a milder narrowing already removes most of the volume.
        share = _NARROWING ** ((zoom + jitter) * np.sqrt(2 / len(centre)))
        share = np.where(bounds.in_use(centre), share, 1.0)  # Another label may need its range.
        radius = np.maximum(share * span, bounds.spacing(centre))
        return cls(centre, radius, zoom)

    @classmethod
    def whole(cls, state: State) -> "Region":
        """The whole box, centred on the incumbent."""
        return cls.around(state.barrier.best.x, state.mesh)

    def box(self, bounds: Box) -> Box:
        reach = np.where(bounds.categorical, np.inf, self.radius)
        return bounds.part(self.centre - reach, self.centre + reach)

    def coordinates(self, x: Points, bounds: Box) -> Points:
        """Offsets from the centre in radii. Labels are one-hot coded, so that all differ alike."""
        u = (x - self.centre) / self.radius
        levels = [
            (np.equal.outer(x[:, i], values) * 1.0 - np.equal(self.centre[i], values)) * _LABEL_STEP
            for i, values in bounds.levels.items()
        ]
        return np.hstack([u[:, ~bounds.categorical], *levels])
