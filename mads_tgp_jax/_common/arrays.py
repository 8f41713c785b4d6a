"""Names for the NumPy arrays that the host-side code passes around."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

Point: TypeAlias = Float[np.ndarray, " n"]
Points: TypeAlias = Float[np.ndarray, "points n"]
Values: TypeAlias = Float[np.ndarray, " points"]
Outputs: TypeAlias = Float[np.ndarray, "points outputs"]
"""A row a point: the objective, then the constraints. NaN marks a missing value."""

MISSING_SIZE = 1e20  # Simulators print this for a value that they lack.


class Rows:
    """A matrix that grows by a row in constant time. NaN fills what a short row leaves."""

    def __init__(self, width: int) -> None:
        self._buffer, self._count = np.full((16, width), np.nan), 0

    def append(self, row: Float[np.ndarray, " width"]) -> None:
        height, width = self._buffer.shape
        if self._count == height or len(row) > width:
            more = (0, height * (self._count == height)), (0, max(len(row) - width, 0))
            self._buffer = np.pad(self._buffer, more, constant_values=np.nan)
        self._buffer[self._count, : len(row)] = row
        self._count += 1

    def view(self) -> Float[np.ndarray, "rows width"]:
        rows = self._buffer[: self._count]
        rows.flags.writeable = False
        return rows


def stored(values: Any) -> Any:
    """A number or an array as JSON can hold it, which has null for NaN and infinity."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
