"""The box around a point that a round of treed GPs models and searches."""

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.spec.box import Box


def region_radius(bounds: Box, wanted: Point) -> Point:
    """At least one step of each granular variable."""
    radius = np.maximum(wanted, bounds.unit * bounds.granular)
    radius[bounds.categorical] = 2  # Other labels are then well within the region.
    return radius


def region_box(bounds: Box, centre: Point, radius: Point) -> Box:
    """It holds every label."""
    reach = np.where(bounds.categorical, np.inf, radius)
    return Box(*np.clip([centre - reach, centre + reach], bounds.lower, bounds.upper))
