"""What one call of the user's function gave."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Point

Blackbox: TypeAlias = Callable[[Point], Any]

MISSING_SIZE = 1e20  # Simulators print this for a value that they lack.


class SimulationError(RuntimeError):
    """A program ran and gave no outputs. That is a fact about the point, and not a bug."""


@dataclass(frozen=True)
class Outcome:
    """NaN marks a missing output. A failure has no `c` at all."""

    f: float = np.nan
    c: Float[np.ndarray, " m"] = field(default_factory=lambda: np.empty(0))
    error: str | None = None
    exception: Exception | None = None  # set when it may point to a bug in `fun`
    seconds: float | None = None
    printed: str | None = None  # all of a program's outputs, in its order, as plain numbers
    counted: bool = True  # against the budget

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.f)) and len(self.c) == 0


class UnreadableError(TypeError):
    """`fun` returned something that is not `f` or `(f, c)`."""


def call(fun: Blackbox, x: Point) -> Outcome:
    try:
        returned = fun(x.copy())
    except SimulationError as error:
        return Outcome(error=str(error))
    except Exception as error:
        return Outcome(error=f"{type(error).__name__}: {error}", exception=error)
    try:
        return read(returned)
    except UnreadableError as error:
        return Outcome(error=str(error), exception=error)


def read(returned: Any) -> Outcome:
    """Interpret `f` or `(f, c)`."""
    if returned is None:
        return Outcome(error="fun returned None")
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    f, c = returned if is_pair else (returned, None)
    try:
        values = np.concatenate([_numbers(f).reshape(1), _numbers(() if c is None else c)])
    except (TypeError, ValueError, OverflowError) as error:
        raise UnreadableError(
            "fun must return a number f, or a pair (f, c) with c a sequence of numbers; "
            f"it returned {reprlib.repr(returned)}"
        ) from error
    missing = ~(np.abs(values) < MISSING_SIZE)
    causes = [f"{f'c[{i - 1}]' if i else 'f'} is {values[i]:g}" for i in np.flatnonzero(missing)]
    cause = "missing: " + ", ".join(causes) if causes else None
    if missing.all():
        return Outcome(error=cause)
    values[missing] = np.nan
    return Outcome(float(values[0]), values[1:], cause)


def _numbers(value: Any) -> Float[np.ndarray, " size"]:
    if isinstance(value, tuple | list) and not all(isinstance(item, float) for item in value):
        return np.concatenate([_numbers(item) for item in value])
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "cSU":
        raise TypeError("not real numbers")
    return array.astype(float).ravel()
