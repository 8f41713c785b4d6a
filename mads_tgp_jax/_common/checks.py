"""Checks of arguments, with errors that name the argument."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    """Also takes a float such as 1e3."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def labels(names: Any, n: int) -> list[str]:
    """The user's names for `n` variables, or x[0], x[1], ..."""
    if names is None:
        return [f"x[{i}]" for i in range(n)]
    if isinstance(names, str) or len(names) != n:
        raise ValueError(f"names must be a list of {n} names, one a variable, not {names!r}")
    return [str(name) for name in names]


def nearest_name(name: str, known: Iterable[str], least_likeness: float = 0.0) -> str | None:
    """In any letter case. A likeness is from 0 to 1."""
    folded = {spelling.lower(): spelling for spelling in known}
    found = difflib.get_close_matches(name.lower()[:99], folded, n=1, cutoff=least_likeness)
    return folded[found[0]] if found else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `name`."""
    return "" if (nearest := nearest_name(name, known)) is None else f": did you mean {nearest!r}?"
