"""`scipy_method`: this optimizer as a `method` of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from mads_tgp_jax._common.arrays import Point, Values
from mads_tgp_jax.api.minimize import minimize

_SCIPY_NAMES = {"maxfev": "max_evals", "maxiter": "max_evals", "disp": "progress"}
_NO_EQUALITY = "equality constraints are not supported: solve for a variable, or allow a tolerance"


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> OptimizeResult:
    """For `scipy.optimize.minimize(fun, x0, method=mt.scipy_method, options={...})`.

    `options` takes the keywords of `minimize`, and SciPy's `maxfev`, `maxiter` (both the budget)
    and `disp`. `tol` is the size of the last steps. Constraints are inequalities in any of
    SciPy's forms, and each is called once an evaluation. Derivatives are not used.
    """
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts = [_excess(constraint) for constraint in listed if constraint is not None]
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items()}
    if tol is not None:
        options.setdefault("min_mesh_size", tol**2)  # The mesh is about the frame's square.

    def blackbox(x: Point) -> tuple[Any, list[Values]]:
        return fun(x.copy(), *args), [part(x.copy()) for part in parts]

    return minimize(blackbox, x0, bounds, callback=_called_as_by_scipy(callback), **options)


def _excess(constraint: Any) -> Callable[[Point], Values]:
    """A SciPy constraint as a function whose values are feasible at or below 0."""
    if isinstance(constraint, dict):
        if str(constraint.get("type")).lower() != "ineq":
            raise ValueError(f"a constraint's type must be 'ineq'; {_NO_EQUALITY}")
        function, arguments = constraint["fun"], constraint.get("args", ())
        return lambda x: -np.ravel(function(x, *arguments))
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{constraint!r} is not one of SciPy's constraints")
    if np.any(np.equal(constraint.lb, constraint.ub)):
        raise ValueError(_NO_EQUALITY)

    def excess(x: Point) -> Values:
        is_linear = isinstance(constraint, LinearConstraint)
        values = np.ravel(constraint.A @ x if is_linear else constraint.fun(x))
        values, lower, upper = np.broadcast_arrays(values, constraint.lb, constraint.ub)
        low, high = np.isfinite(lower), np.isfinite(upper)
        return np.concatenate([lower[low] - values[low], values[high] - upper[high]])

    return excess


def _called_as_by_scipy(callback: Callable[..., Any] | None) -> Callable[..., Any] | None:
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
