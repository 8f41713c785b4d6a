"""Finding a program's outputs in what it printed."""

import codecs
import math
import re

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
        numbers = _numbers(line.lower().split())
        if numbers is None and (values or _COMPLAINT.match(line)):
            break
        values = (numbers or []) + values
        if len(values) >= count:
            break
    return values


def _numbers(words: list[str]) -> list[float] | None:
    # Fortran fills a field with stars when its value does not fit. Stars alone are a banner.
    if words and not "".join(words).strip("*"):
        return None
    plain = (_FORTRAN_EXPONENT.sub("e", _WINDOWS_NAN.sub("", word), count=1) for word in words)
    try:
        return [float(word) if word.strip("*") else math.nan for word in plain]
    except ValueError:
        return None
