"""Mesh and frame sizes at which a run ends."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.mesh import Mesh


@dataclass(frozen=True)
class StoppingSizes:
    """The run ends once each variable's mesh, or each variable's frame, is under its size here.

    Sizes are in the variables' units. NaN asks nothing of a variable, and 0 is never reached.
    Unlike `min_mesh_size`, they end the run of a method that would search on after convergence.
    """

    mesh: Point
    frame: Point

    def only(self, variables: Bool[np.ndarray, " n"]) -> "StoppingSizes":
        return StoppingSizes(self.mesh[variables], self.frame[variables])

    def reached(self, mesh: Mesh) -> bool:
        return _under(mesh.size, self.mesh, mesh) or _under(mesh.frame, self.frame, mesh)


def _under(sizes: Point, least: Point, mesh: Mesh) -> bool:
    given = ~np.isnan(least)
    # A frame that starts under its limit must still shrink once, or the run would never poll.
    under = (sizes < least * (1 - 1e-9)) & (mesh.level < mesh.first_level)
    # A granular variable has no size below its unit, so it is done when its poll fails there.
    return bool(given.any() and (under | mesh.at_one_unit)[given].all())
