"""Finding a program's outputs in what it printed."""

import codecs
import math
import re
from collections.abc import Iterable

_COMPLAINT = re.compile(r"\W*(error|fatal|failed|failure)\b", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(d|(?=[+-]\d{3}$))")  # 1.0D+03 and 1.0-100
_WINDOWS_NAN = re.compile(r"(?<=nan)\(\w*\)$")


def decode(printed: bytes) -> str:
    is_utf16 = printed.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return printed.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")


def last_numbers(text: str, count: int) -> list[float]:
    """The last line of nothing but numbers, joined by the lines just above if it is too short.

    A line with any word on it holds no outputs, so `ERROR 14` is never the value 14. A complaint
    after the last numbers voids them: they were progress, and not a result.
    """
    values: list[float] = []
    for line in reversed(text.splitlines()):
        numbers = numbers_in(line)
        if numbers is None and (values or _COMPLAINT.match(line)):
            break
        values = (numbers or []) + values
        if len(values) >= count:
            break
    return values


def lines_of_numbers(text: str, lines: int, count: int) -> list[list[float]] | None:
    """The outputs of a block of points, a line each, and an empty list for a point that failed.

    None if it is not certain which line belongs to which point.
    """
    printed = [(line, numbers_in(line)) for line in text.splitlines() if line.strip()]
    results = [pair for pair in printed if pair[1] is not None or _COMPLAINT.match(pair[0])]
    whole = [pair for pair in results if pair[1] is None or len(pair[1]) == count]
    for candidates in (results, whole):
        if len(candidates) == lines:
            return [values or [] for _, values in candidates]
    return None


def plain(values: Iterable[float]) -> str:
    """Numbers that read back exactly. A whole one has no point, so that it reads as an integer."""
    return " ".join(repr(float(value)).removesuffix(".0") for value in values)


def numbers_in(line: str) -> list[float] | None:
    """None if the line holds anything else."""
    words = line.lower().split()
    # Fortran fills a field with stars when its value does not fit. Stars alone are a banner.
    if words and not "".join(words).strip("*"):
        return None
    spelled = (_FORTRAN_EXPONENT.sub("e", _WINDOWS_NAN.sub("", word), count=1) for word in words)
    try:
        return [float(word) if word.strip("*") else math.nan for word in spelled]
    except ValueError:
        return None
