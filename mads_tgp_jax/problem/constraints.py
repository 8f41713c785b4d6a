"""SciPy's forms of a constraint, as values that must be 0 and values that hold at or below 0."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from mads_tgp_jax._common.arrays import Point, Values
from mads_tgp_jax.variables.bounds import spells_no_bound
from mads_tgp_jax.variables.variables import Variables, are_numbers

Sides: TypeAlias = Callable[[Point], tuple[Values, Values]]  # the equalities, and the others

_HUGE = 1e15  # A larger limit divides its excess, which might otherwise pass for a missing value.


@dataclass(frozen=True)
class _Interval:
    """The sides of lb <= fun(x) <= ub, over the `chosen` values of fun."""

    constraint: LinearConstraint | NonlinearConstraint
    variables: Variables
    chosen: Any = True

    def __call__(self, x: Point) -> tuple[Values, Values]:
        given = self.constraint
        is_linear = isinstance(given, LinearConstraint)
        values = given.A @ self.variables.quantities(x) if is_linear else given.fun(x)
        values, lower, upper, chosen = np.broadcast_arrays(
            np.ravel(values), np.ravel(given.lb), np.ravel(given.ub), np.ravel(self.chosen)
        )
        parts, equal = [], lower == upper
        for sign, limit in [(-1, lower), (1, upper)]:
            used = chosen & ~equal & ~((sign * limit > 0) & spells_no_bound(limit))
            unit = np.where(np.abs(limit[used]) > _HUGE, np.abs(limit[used]), 1.0)
            parts.append(sign * (values[used] - limit[used]) / unit)
        equal &= not is_linear  # For linear ones, see `linear_rows`.
        return values[equal] - lower[equal], np.concatenate(parts)


@dataclass(frozen=True)
class _AgainstZero:
    """The sides of fun(x, *args) = 0 or >= 0, which is SciPy's older form."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    is_equality: bool

    def __call__(self, x: Point) -> tuple[Values, Values]:
        values = np.ravel(self.fun(x, *self.args))
        return (values, np.empty(0)) if self.is_equality else (np.empty(0), -values)


def listed(constraints: Any) -> list[Any]:
    """None, one constraint, or any collection of them."""
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, dict | str)
    is_one = not is_many or callable(constraints)
    return [item for item in ([constraints] if is_one else constraints) if item is not None]


def has_nonlinear_equality(constraint: Any) -> bool:
    if isinstance(constraint, dict):
        return str(constraint.get("type")).lower() == "eq"
    is_nonlinear = isinstance(constraint, NonlinearConstraint)
    return is_nonlinear and bool(np.any(np.equal(constraint.lb, constraint.ub)))


def linear_rows(constraint: Any, n: int) -> np.ndarray:
    """The equalities of a `LinearConstraint`, as the rows of [A b]."""
    if not isinstance(constraint, LinearConstraint):
        return np.empty((0, n + 1))
    return np.column_stack([_matrix(constraint), constraint.lb])[constraint.lb == constraint.ub]


def sides_of(constraint: Any, variables: Variables, chosen: Any = True) -> Sides:
    """`chosen` masks the inequalities of a constraint object."""
    if isinstance(constraint, dict):
        if (kind := str(constraint.get("type")).lower()) not in ("eq", "ineq"):
            raise ValueError(f"a constraint's type must be 'eq' or 'ineq', not {kind!r}")
        if not callable(constraint.get("fun")):
            raise ValueError(f"a constraint needs a function under 'fun': {constraint!r}")
        return _AgainstZero(constraint["fun"], tuple(constraint.get("args", ())), kind == "eq")
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{constraint!r} is not one of SciPy's constraints")
    if not np.all(np.less(constraint.lb, np.inf) & np.less_equal(constraint.lb, constraint.ub)):
        raise ValueError(
            f"no value lies between a constraint's lb = {constraint.lb} and ub = {constraint.ub}"
        )
    if isinstance(constraint, LinearConstraint) and constraint.A.shape[1] != (n := len(variables)):
        raise ValueError(
            f"a LinearConstraint has {constraint.A.shape[1]} columns, for {n} variables"
        )
    if isinstance(constraint, LinearConstraint):
        _check_labels(np.abs(_matrix(constraint)).sum(axis=0) > 0, variables)
    return _Interval(constraint, variables, chosen)


def _matrix(constraint: LinearConstraint) -> np.ndarray:
    return constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A


def _check_labels(is_weighed: np.ndarray, variables: Variables) -> None:
    """Only numbers can be weighed. Without names `fun` gets indices, which may be meant too."""
    for i, labels in variables.choices.items():
        if not is_weighed[i] or labels == tuple(range(len(labels))):
            continue
        if not variables.is_named:
            raise ValueError(
                f"a LinearConstraint weighs the Choice in bounds[{i}], and may mean its labels or "
                "their indices: give bounds as a dict, or write the constraint as a function"
            )
        if not are_numbers(labels):
            raise ValueError(
                f"a LinearConstraint weighs {variables.names[i]!r}, whose labels {labels} are not "
                "all numbers: give it the weight 0, or write the constraint as a function"
            )
