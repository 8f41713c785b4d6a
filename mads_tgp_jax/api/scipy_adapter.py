"""`scipy_method`: this optimizer as a `method` of `scipy.optimize.minimize`."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.api.known_constraints import domain_of
from mads_tgp_jax.api.minimize import minimize
from mads_tgp_jax.problem.constraints import (
    Sides,
    has_nonlinear_equality,
    linear_rows,
    listed,
    sides_of,
)
from mads_tgp_jax.problem.rounding import OnGrid
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.variables.bounds import read_starts, read_variables
from mads_tgp_jax.variables.variables import Variables

_BUDGETS = ("max_evals", "maxfev", "maxfun", "maxiter")
_ONLY_IN_MINIMIZE = {"equalities", "n_objectives", "objectives", "cheap"}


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

    `options` takes the keywords of `minimize`, and SciPy's `disp`, `maxfev`, `maxfun` and
    `maxiter`. The least of the last three is the budget. Any other gives an `OptimizeWarning`.
    `tol` is the size of the last steps. Derivatives are not used.

    Constraints may have any of SciPy's forms, and each is called once an evaluation. Linear
    equalities, and inequalities with `keep_feasible=True`, become `known_constraints`. An `x0`
    outside the bounds or the known constraints is moved to the nearest point inside.

    Examples:
        >>> from scipy.optimize import minimize
        >>> options = {"method": "quadratic", "maxfev": 200}
        >>> found = minimize(lambda x: abs(x - 2), [0], method=mt.scipy_method, options=options)
        >>> found.x.round(2)
        array([2.])
    """
    options, starts = _translated(options, tol), read_starts(x0)
    if starts is None:
        raise ValueError("scipy_method needs x0")
    if isinstance(bounds, Mapping) or options.keys() & _ONLY_IN_MINIMIZE:
        raise ValueError(
            "for names, equalities=[...], n_objectives or cheap, call mt.minimize itself"
        )
    n = starts.shape[1]
    bounds = _for_each_variable(bounds, n)
    variables, _ = read_variables(bounds, options.get("granularity"), starts)
    relaxable, known = _split(constraints, variables)
    known += listed(options.pop("known_constraints", None))
    starts = _moved_inside(starts, known, variables)
    # Only a call shows how many equalities there are. Its values then serve the first evaluation.
    first = {}
    if any(map(has_nonlinear_equality, listed(constraints))):
        first[starts[0].tobytes()] = sides = [part(starts[0].copy()) for part in relaxable]
        options["equalities"] = range(sum(len(equal) for equal, _ in sides))

    def blackbox(x: Point) -> tuple[Any, list[Values]]:
        f = fun(x.copy(), *args)
        sides = first.pop(x.tobytes(), None) or [part(x.copy()) for part in relaxable]
        return f, [equal for equal, _ in sides] + [excess for _, excess in sides]

    callback = _called_as_by_scipy(callback)
    return minimize(blackbox, starts, bounds, known_constraints=known, callback=callback, **options)


def _moved_inside(starts: Points, known: list[Any], variables: Variables) -> Points:
    starts = (box := variables.box).clip(starts)
    domain, rng = domain_of(known, variables, starts), np.random.default_rng(0)
    space, moved = SearchSpace(domain, variables, starts[:0]), []
    if (inner := space.domain.inner) is None:
        return starts
    for x in starts:
        if (linear := domain.equalities) is not None and linear.broken(x).any():
            x = box.clip(linear.nearest(x))
        u = space.inward(x)
        scale = np.full(len(u), np.abs(u - inner).max(initial=0.0))
        moved.append(space.outward(space.domain.pull_in(u, inner, scale, rng)))
    return np.array(moved)


def _translated(options: dict[str, Any], tol: Any) -> dict[str, Any]:
    """SciPy's options as keywords of `minimize`."""
    keywords = inspect.signature(minimize).parameters
    kept = {name: value for name, value in options.items() if name in keywords}
    if unknown := [name for name in options if name not in (*kept, *_BUDGETS, "disp")]:
        # Level 4 is the caller of SciPy's `minimize`.
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    kept.pop("max_evals", None)
    limits = [name for name in _BUDGETS if options.get(name) not in (None, np.inf)]
    if limits:
        # With maxiter=0, SciPy's methods evaluate x0 alone.
        kept["max_evals"] = max(min(whole_number(name, options[name], 0) for name in limits), 1)
    kept.setdefault("progress", bool(options.get("disp")))
    if tol is not None:
        if not (isinstance(tol, numbers.Real) and float(tol) >= 0):
            raise ValueError(f"tol must be a number of at least 0, not {tol!r}")
        # The mesh is about the frame's square.
        kept.setdefault("min_mesh_size", np.clip(float(tol), 1e-100, 1e100) ** 2)
    return kept


def _for_each_variable(bounds: Any, n: int) -> Any:
    """As in SciPy, a single pair of bounds serves all variables, and a side may be an array."""
    if isinstance(bounds, Bounds) or not np.iterable(bounds):
        return bounds
    pairs = [
        [side.item() if isinstance(side, np.ndarray) and side.size == 1 else side for side in pair]
        if np.iterable(pair)
        else pair
        for pair in bounds
    ]
    return pairs * n if len(pairs) == 1 else pairs


def _split(constraints: Any, variables: Variables) -> tuple[list[Sides], list[Any]]:
    """Those that an evaluation may break, and those that it may not, value by value."""
    relaxable: list[Sides] = []
    known: list[Any] = []
    n = len(variables)
    for constraint in listed(constraints):
        kept = np.asarray(getattr(constraint, "keep_feasible", False), dtype=bool)
        sides = sides_of(constraint, variables, ~kept)
        if isinstance(constraint, LinearConstraint):  # It costs nothing to call it more often.
            sides = _on_grid(sides, variables)
        if not kept.all() or has_nonlinear_equality(constraint):
            relaxable.append(sides)
        if kept.any():
            known.append(lambda x, hard=sides_of(constraint, variables, kept): hard(x)[1])  # noqa: B008
        if len(rows := linear_rows(constraint, n)):
            known.append(LinearConstraint(rows[:, :-1], rows[:, -1], rows[:, -1]))
    return relaxable, known


def _on_grid(inequalities: Sides, variables: Variables) -> Sides:
    values = OnGrid(lambda x: inequalities(x)[1], variables)
    return lambda x: (np.empty(0), values(x))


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
