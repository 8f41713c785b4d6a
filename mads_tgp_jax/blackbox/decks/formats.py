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
    digits: float = math.inf  # the most significant digits that it writes
    decimals: float = math.inf  # and the most decimal places

    @classmethod
    def of(cls, text: str | None) -> "Format":
        match = _PARTS.search((text or "").rstrip())
        assert match is not None  # Each part may be empty.
        width, kind = int(match[1] or 0), match[3].lower()
        precision = int(match[2] or _DEFAULT_PRECISION)
        if kind in ("f", "%"):
            return cls(width, decimals=precision + 2 * (kind == "%"))
        rounds = match[2] or kind in ("e", "g", "n")
        return cls(width, max(precision + (kind == "e"), 1) if rounds else math.inf)

    def shows(self, value: float) -> bool:
        """Whether it writes that value as it is, but for the error of arithmetic."""
        return math.isclose(precision_of([self]).rounded(value), value, rel_tol=1e-11)

    def last_digit(self, size: float) -> float:
        """The unit of the last digit that it writes, for values just under `size`; 0 for none."""
        if self.digits < math.inf and 0 < size < math.inf:
            return float(f"1e{math.ceil(math.log10(size)) - self.digits}")
        return float(f"1e-{self.decimals}") if self.decimals < math.inf else 0.0


def step_of(
    formats: Sequence[tuple[str, Format]], lower: float, upper: float, step: float, is_log: bool
) -> float:
    """The grid of a variable: the given `step`, or else that of its finest format, or 0.

    Significant digits are finer near 0. A grid would take that away, so they get one only on a
    range that stays well away from 0. Raises if a format has too few digits for the range or step.
    """
    largest, smallest = max(abs(lower), abs(upper)), max(lower, -upper, 0.0)
    for where, form in formats:
        digit = form.last_digit(largest)
        is_coarse = digit > upper - lower or (is_log and form.last_digit(lower) > lower)
        if step or lower == upper:
            is_off_grid = digit and abs(math.remainder(step, digit)) > 1e-6 * step
            is_coarse = bool(is_off_grid) or (math.isfinite(lower) and not form.shows(lower))
        if is_coarse:
            values = f"the steps of {step:g}" if step else f"{lower:g} to {upper:g}"
            raise ValueError(f"{where} has too few digits to show {values}")
    if step or not formats or lower == upper:
        return step
    digit, finest = min((form.last_digit(largest), form) for _, form in formats)
    is_even = finest.decimals < math.inf or digit <= _COARSEST * smallest
    return digit if is_even and not digit < _NEGLIGIBLE * largest < math.inf else 0.0


def precision_of(formats: Sequence[Format]) -> Precision:
    """Of the values that each of the formats writes exactly."""
    digits = min([DEFAULT_DIGITS, *(form.digits for form in formats)])
    return Precision(digits, min([math.inf, *(form.decimals for form in formats)]))


def real_text(value: float) -> str:
    """A real as YAML, Fortran and C all read it: with a decimal point, in at most 20 characters."""
    text = re.sub(r"^(-?\d)e", r"\1.0e", repr(float(value)))
    return text if len(text) <= _WIDEST else real_text(Precision(DEFAULT_DIGITS).rounded(value))
