"""Names for the NumPy arrays that the host-side code passes around."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Point: TypeAlias = Float[np.ndarray, " n"]
Points: TypeAlias = Float[np.ndarray, "points n"]
Values: TypeAlias = Float[np.ndarray, " points"]
Outputs: TypeAlias = Float[np.ndarray, "points outputs"]
"""A row a point: the objective, then the constraints. NaN marks a missing value."""
