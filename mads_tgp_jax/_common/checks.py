"""Checks of arguments, with errors that name the argument."""

import math
import numbers
from collections.abc import Collection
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
