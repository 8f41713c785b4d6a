"""Calling the user's function, and reading what it returned."""

import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.spec.evaluation import Outcome
from mads_tgp_jax.spec.outputs import (
    constraints,
    name_of,
    objective,
    row_of,
    without_missing,
)

Blackbox: TypeAlias = Callable[[Point], Any]


class SimulationError(RuntimeError):
    """A program ran and gave no outputs. That is a fact about the point, and not a bug."""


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
    f, c = without_missing(float(objective(values)), constraints(values))
    missing = np.isnan(row_of(f, c))
    causes = [f"{name_of(i)} is {values[i]:g}" for i in np.flatnonzero(missing).tolist()]
    cause = "missing: " + ", ".join(causes) if causes else None
    return Outcome(error=cause) if missing.all() else Outcome(f, c, cause)


def _numbers(value: Any) -> Float[np.ndarray, " size"]:
    if isinstance(value, tuple | list) and not all(isinstance(item, float) for item in value):
        return np.concatenate([_numbers(item) for item in value])
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "cSU":
        raise TypeError("not real numbers")
    return array.astype(float).ravel()
