"""Checks of arguments, with errors that name the argument."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

MOST_LISTED = 12  # names in a message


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


def nearest_name(name: str, known: Iterable[str]) -> str | None:
    """The name of which `name` is a near miss, in any letter case, or None.

    Four fifths of their characters must match in order, unless they are only in another order.
    """
    name, folded = name.lower()[:99], {spelling.lower(): spelling for spelling in known}
    shuffled = [spelling for spelling in folded if sorted(spelling) == sorted(name)]
    found = difflib.get_close_matches(name, folded, n=1, cutoff=0.8)
    found = found or difflib.get_close_matches(name, shuffled, n=1, cutoff=0.6)
    return folded[found[0]] if found else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `name`: a near miss, or else the names if few."""
    if (nearest := nearest_name(name, names := list(known))) is not None:
        return f": did you mean {nearest!r}?"
    listed = ", ".join(repr(other[:80]) for other in names)
    return f": the names are {listed}" if 0 < len(names) <= MOST_LISTED else ""
