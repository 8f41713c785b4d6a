"""SciPy's forms of a constraint, as functions whose values hold at or below 0."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from mads_tgp_jax._common.arrays import Point, Values
from mads_tgp_jax.spec.variables import spells_no_bound

Excess: TypeAlias = Callable[[Point], Any]

_HUGE = 1e15  # A larger limit divides its excess, which might otherwise pass for a missing value.
_NO_EQUALITY = "equality constraints are not supported: solve for a variable, or allow a tolerance"


@dataclass(frozen=True)
class _Interval:
    """The excess of lb <= fun(x) <= ub, over the `chosen` values of fun."""

    constraint: LinearConstraint | NonlinearConstraint
    chosen: Any = True

    def __call__(self, x: Point) -> Values:
        own = self.constraint
        values = own.A @ x if isinstance(own, LinearConstraint) else own.fun(x)
        values, lower, upper, chosen = np.broadcast_arrays(
            np.ravel(values), np.ravel(own.lb), np.ravel(own.ub), np.ravel(self.chosen)
        )
        parts = []
        for sign, limit in [(-1, lower), (1, upper)]:
            used = chosen & ~((sign * limit > 0) & spells_no_bound(limit))
            unit = np.where(np.abs(limit[used]) > _HUGE, np.abs(limit[used]), 1.0)
            parts.append(sign * (values[used] - limit[used]) / unit)
        return np.concatenate(parts)


@dataclass(frozen=True)
class _AtLeastZero:
    """The excess of fun(x, *args) >= 0, which is SciPy's older form."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Point) -> Values:
        return -np.ravel(self.fun(x, *self.args))


def listed(constraints: Any) -> list[Any]:
    """None, one constraint, or any collection of them."""
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, dict | str)
    is_one = not is_many or callable(constraints)
    return [own for own in ([constraints] if is_one else constraints) if own is not None]


def excess_of(constraint: Any, n: int, chosen: Any = True) -> Excess:
    """`n` is the number of variables. `chosen` masks the values of a constraint object."""
    if isinstance(constraint, dict):
        if str(constraint.get("type")).lower() != "ineq":
            raise ValueError(f"a constraint's type must be 'ineq'; {_NO_EQUALITY}")
        if not callable(constraint.get("fun")):
            raise ValueError(f"a constraint needs a function under 'fun': {constraint!r}")
        return _AtLeastZero(constraint["fun"], tuple(constraint.get("args", ())))
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{constraint!r} is not one of SciPy's constraints")
    if np.any(np.equal(constraint.lb, constraint.ub)):
        raise ValueError(_NO_EQUALITY)
    if not np.all(np.less(constraint.lb, constraint.ub)):
        raise ValueError(
            f"no value lies between a constraint's lb = {constraint.lb} and ub = {constraint.ub}"
        )
    if isinstance(constraint, LinearConstraint) and constraint.A.shape[1] != n:
        raise ValueError(
            f"a LinearConstraint has {constraint.A.shape[1]} columns, for {n} variables"
        )
    return _Interval(constraint, chosen)
