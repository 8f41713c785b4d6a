"""The digits of a real variable that reach its simulator."""

import math
from typing import NamedTuple


class Precision(NamedTuple):
    """The most significant digits, and the most decimal places, that a value may have."""

    digits: float
    decimals: float = math.inf

    def rounded(self, value: float, lower: float = -math.inf, upper: float = math.inf) -> float:
        """The nearest such value between the bounds, or if there is none, the nearest of all."""
        places = int(min(self.decimals, self.digits - 1 - math.floor(math.log10(abs(value) or 1))))
        if lower <= (nearest := round(value, places) + 0.0) <= upper:
            return nearest
        inner = round(nearest + math.copysign(10.0**-places, value - nearest), places) + 0.0
        return inner if lower <= inner <= upper else nearest
