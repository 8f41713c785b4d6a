"""Numbers as programs print them, and the kinds of line in a program's output."""

import math
import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

Row: TypeAlias = list[float | str]  # a point's outputs; only an unused one may be text

_COMPLAINT = re.compile(r"\W*(error|fatal|failed|failure)\b", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(d|(?=[+-]\d{3}$))")  # 1.0D+03 and 1.0-100
_WINDOWS_NAN = re.compile(r"(?<=nan)\(\w*\)$")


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
        if (numbers := numbers_in(text)) is not None:
            kind = Kind.FITS if len(numbers) == self.count else Kind.NUMBERS
            return PrintedLine(text, kind, [*numbers])
        row = self.row(text) if self.unused and text.strip("* \t") else None
        return PrintedLine(text, Kind.FITS, row) if row else PrintedLine(text, Kind.TEXT, [])


def numbers_in(line: str) -> list[float] | None:
    """None if the line holds anything else."""
    words = line.split()
    if words and not "".join(words).strip("*"):  # Stars alone are a banner.
        return None
    try:
        return [_number(word) for word in words]
    except ValueError:
        return None


def row_in(line: str) -> Row:
    """Each word of the line, as a number if it is one."""
    row: Row = []
    for word in line.split():
        try:
            row.append(_number(word))
        except ValueError:
            row.append(word)
    return row


def _number(word: str) -> float:
    if not word.strip("*"):  # Fortran fills a field with stars when its value does not fit.
        return math.nan
    if "_" in word:  # Python alone would read a label such as 2024_01 as a number.
        raise ValueError(word)
    return float(_FORTRAN_EXPONENT.sub("e", _WINDOWS_NAN.sub("", word.lower()), count=1))
