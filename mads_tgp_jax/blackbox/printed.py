"""Numbers as programs print them, and the kinds of line in a program's output."""

import math
import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

Row: TypeAlias = list[float | str]  # a point's outputs; only an unused one may be text

_COMPLAINT = re.compile(r"\W*(error|fatal|failed|failure)\b", re.IGNORECASE)
# Fortran writes 1.0D+03 or 1.0D 03, and leaves out the letter in 1.0-100. Windows writes nan(ind).
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?:\.\d*)?|\.\d+))"
    r"(?:(?:[ed]|[ed] (?=\d\d\b)|(?=[-+]\d{3}\b))(?P<exponent>[-+]?\d+))?"
    r"|(?P<name>[-+]?(?:inf|infinity|nan))\b(?:(?<=nan)\(\w*\))?",
    re.IGNORECASE,
)
# How a solver says that it gave up, whatever its exit code. "0 aborted" and "no fatal" do not.
FATAL = r"(?<!no )(?<!non-)(?<!\b0 )\b(?:fatal|aborted)\b(?! errors|[\w ]*[=:] *(?:0|false)\s*$)"


class Kind(Enum):
    """What a printed line holds."""

    FITS = auto()  # one point's outputs
    NUMBERS = auto()  # numbers alone, but too many or too few
    COMPLAINT = auto()  # such as `ERROR 14`, which is never the value 14
    TEXT = auto()
    EMPTY = auto()


class PrintedLine(NamedTuple):
    """One line of a program's output. `row` is empty unless it holds numbers."""

    text: str
    kind: Kind
    row: Row


@dataclass(frozen=True)
class Columns:
    """The outputs that a program prints for one point."""

    count: int
    unused: frozenset[int] = frozenset()  # These may hold a word in place of a number.

    def row(self, text: str) -> Row | None:
        """None unless the text has a word for each column, and a number in each that is used."""
        row = row_in(text)
        words = {i for i, value in enumerate(row) if isinstance(value, str)}
        return row if len(row) == self.count and words <= self.unused else None

    def lines(self, text: str) -> list[PrintedLine]:
        return [self._line(line.strip()) for line in text.splitlines()]

    def _line(self, text: str) -> PrintedLine:
        if not text:
            return PrintedLine(text, Kind.EMPTY, [])
        if _COMPLAINT.match(text):
            return PrintedLine(text, Kind.COMPLAINT, [])
        if not text.strip("* \t"):  # Stars alone are a banner.
            return PrintedLine(text, Kind.TEXT, [])
        if row := self.row(text):
            return PrintedLine(text, Kind.FITS, row)
        if is_numeric(row := row_in(text)):
            return PrintedLine(text, Kind.NUMBERS, row)
        return PrintedLine(text, Kind.TEXT, [])


def leading_number(word: str) -> tuple[float | None, str]:
    """The number that the word begins with, if any, and the rest of the word."""
    if (match := _NUMBER.match(word := word.replace("−", "-"))) is None:
        return None, word
    value = float(match["name"] or f"{match['digits']}e{match['exponent'] or 0}")
    return value, word[match.end() :]


def number_of(word: str) -> float | None:
    """The word's value, or None unless all of it is a number."""
    if set(word) == {"*"}:  # Fortran fills a field with stars when its value does not fit.
        return math.nan
    value, rest = leading_number(word)
    return None if rest else value


def row_in(line: str) -> Row:
    """Each word of the line, as a number if it is one."""
    return [word if (value := number_of(word)) is None else value for word in line.split()]


def is_numeric(row: Row) -> bool:
    return not any(isinstance(value, str) for value in row)
