"""What a placeholder's format does to a number.

A deck runs the value that is written, and not the one that was asked for. So a format that rounds
must put its variable on a grid, or the run would report points that it never ran.
"""

import math
import re
from typing import NamedTuple

# The end of one of Python's formats: its width, its precision and its kind, as in 10.4e.
_PARTS = re.compile(r"(\d*)[,_]?(?:\.(\d+))?([a-zA-Z%]?)$")
_DEFAULT_PRECISION = 6
_NEGLIGIBLE = 1e-9  # of the largest value: a last digit this small needs no grid
_COARSEST = 1e-3  # of the smallest value: the most that a grid for significant digits may take


class Format(NamedTuple):
    width: int  # 0 if it has none
    precision: int | None  # None if it writes all the digits
    kind: str

    @classmethod
    def of(cls, text: str | None) -> "Format":
        match = _PARTS.search((text or "").rstrip())
        assert match is not None  # Each part may be empty.
        width, precision, kind = match[1], match[2], match[3].lower()
        default = _DEFAULT_PRECISION if kind and kind in "efgn%" else None
        return cls(int(width or 0), default if precision is None else int(precision), kind)

    @property
    def has_fixed_point(self) -> bool:
        return self.kind in ("f", "%")

    def last_digit(self, size: float) -> float:
        """The unit of the last digit that it writes, for values just under `size`."""
        if self.precision is None:
            return 0.0
        if self.has_fixed_point:
            return float(f"1e{-self.precision - 2 * (self.kind == '%')}")
        if not 0 < size < math.inf:
            return size
        digits = self.precision + 1 if self.kind == "e" else max(self.precision, 1)
        return float(f"1e{math.ceil(math.log10(size)) - digits}")

    def grid(self, lower: float, upper: float) -> float:
        """A step whose multiples it writes exactly, or 0 if none suits the range.

        Significant digits are finer near 0. A grid would take that away, so they get one only on a
        range that stays well away from 0.
        """
        largest, smallest = max(abs(lower), abs(upper)), max(lower, -upper, 0.0)
        step = self.last_digit(largest)
        if step < _NEGLIGIBLE * largest < math.inf:
            return 0.0
        return step if self.has_fixed_point or step <= _COARSEST * smallest else 0.0
