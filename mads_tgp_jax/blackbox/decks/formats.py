"""What a placeholder's format does to a number.

A deck runs the value that is written. So a run rounds each real variable to the digits that all its
placeholders write, before the point is handed out. Where that is an even grid, the mesh follows it.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from mads_tgp_jax.variables.precision import Precision

DEFAULT_DIGITS = 12  # With a sign and any exponent, they take up to 19 characters.
_WIDEST = 20  # characters: all that CalculiX reads of a field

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

    @property
    def digits(self) -> float:
        """How many significant digits it writes at most."""
        if self.precision is None or self.has_fixed_point:
            return math.inf
        return self.precision + 1 if self.kind == "e" else max(self.precision, 1)

    @property
    def decimals(self) -> float:
        """How many decimal places of the value it writes at most."""
        return (self.precision or 0) + 2 * (self.kind == "%") if self.has_fixed_point else math.inf

    def shows(self, value: float) -> bool:
        """Whether it writes that value as it is, but for the error of arithmetic."""
        return math.isclose(precision_of([self]).rounded(value), value, rel_tol=1e-11)

    def last_digit(self, size: float) -> float:
        """The unit of the last digit that it writes, for values just under `size`."""
        if self.precision is None:
            return 0.0
        if self.has_fixed_point:
            return float(f"1e{-self.decimals}")
        if not 0 < size < math.inf:
            return size
        return float(f"1e{math.ceil(math.log10(size)) - self.digits}")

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


def precision_of(formats: Sequence[Format]) -> Precision:
    """Of the values that each of the formats writes exactly."""
    digits = min([DEFAULT_DIGITS, *(form.digits for form in formats)])
    return Precision(digits, min([math.inf, *(form.decimals for form in formats)]))


def real_text(value: float) -> str:
    """A real as YAML, Fortran and C all read it: with a decimal point, in at most 20 characters."""
    text = re.sub(r"^(-?\d)e", r"\1.0e", repr(float(value)))
    return text if len(text) <= _WIDEST else real_text(Precision(DEFAULT_DIGITS).rounded(value))
