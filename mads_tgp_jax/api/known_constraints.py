"""Checking `known_constraints`, and finding one point that satisfies them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, differential_evolution

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.constraints import has_nonlinear_equality, linear_rows, listed, sides_of
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.linear import LinearEqualities
from mads_tgp_jax.problem.outputs import violation
from mads_tgp_jax.problem.rounding import OnGrid
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.variables.variables import Variables

_LARGEST = 1e100  # stands for infinity, so that differences of values stay finite


def domain_of(given: Any, variables: Variables, starts: Points) -> Domain:
    """Raises if the region seems to be empty. The starts need not be in it."""
    given, box, n = listed(given), variables.box, len(variables)
    if not given:
        return Domain(box)
    parts = [_inequalities(constraint, variables) for constraint in given]
    for constraint in given:
        weights = constraint.A if isinstance(constraint, LinearConstraint) else np.zeros((0, n))
        for need in variables.conditions.needs:
            if abs(weights @ np.eye(n)[need.variable]).sum():
                raise ValueError(
                    f"a LinearConstraint weighs {variables.names[need.variable]!r}, which has a "
                    "`when` and so may have no value: state the constraint as a function"
                )
    rows = np.vstack([linear_rows(constraint, n) for constraint in given])
    # A Choice cannot be solved for, so an equality of labels alone is two inequalities.
    is_free = (rows[:, :-1] != 0) & (box.width > 0)
    of_labels = is_free.any(axis=1) & ~(is_free & ~box.categorical).any(axis=1)
    if len(sides := np.vstack([rows[of_labels], -rows[of_labels]])):
        parts.append(lambda x: sides[:, :-1] @ variables.quantities(x) - sides[:, -1])
    values, rows = _Values(parts), rows[~of_labels]
    equalities = LinearEqualities(rows[:, :-1], rows[:, -1], variables) if len(rows) else None
    domain = Domain(box, OnGrid(values, variables), equalities=equalities)
    space = SearchSpace(domain, variables, starts[:0])
    if (inner := _inner_point(space.domain, space.inward(starts))) is None:
        if values.count is None:
            raise ValueError(
                f"known_constraints raised at every point tried: {values.error!r}"
            ) from values.error
        raise ValueError(
            "known_constraints seem to leave an empty region: no point was found within the bounds "
            "that satisfies them all. Check that values <= 0 mean allowed, or give an x0 inside."
        )
    return replace(domain, inner=space.outward(inner))


def of_limits(goal: Goal, variables: Variables) -> list[Any]:
    """The goal's limits on the variables alone, in the forms that `domain_of` takes."""
    constraints: list[Any] = []
    for j in goal.known:
        limit, n = goal.limits[j], len(variables)
        if limit.relation != "==":
            constraints.append(partial(_excess, goal, j, variables))
        elif (tree := goal.trees[limit.name]).degree > 1:
            raise ValueError(
                f"{limit} is on the variables alone, and can be kept exactly only if it is linear: "
                "multiply it out, make it a range, or have the simulator give it as an output"
            )
        else:  # Its values at each unit vector, and at 0.
            at = tree.at(dict(zip(variables.names, np.eye(n, n + 1)[:, :, None], strict=True)))[
                :, 0
            ]
            constraints.append(LinearConstraint(at[:-1] - at[-1], *[limit.value - at[-1]] * 2))
    return constraints


def _excess(goal: Goal, j: int, variables: Variables, point: Any) -> float:
    if not variables.is_named:
        point = dict(zip(variables.names, variables.quantities(point), strict=True))
    limit, tree = goal.limits[j], goal.trees[goal.limits[j].name]
    values = {name: np.array([point[name]], float) for name in tree.names if name in point}
    excess = limit.excess(limit.worst(tree.at(goal.constants | values)))
    # On a grid the domain forgives rounding, which must not let a < b pass where they are equal.
    return excess + (goal.rounding(j, point) or 1e-9) if limit.relation in "<>" else excess


def _by_the_user(function: Callable[[Any], Any], variables: Variables, x: Point) -> Any:
    try:
        return function(point := variables.stated(x))
    except KeyError as error:
        name = next(iter(error.args), None)
        if name in variables.names and name not in point:
            raise KeyError(f"{name} is not in use there, by its `when`: read it by .get") from error
        raise


def _inequalities(constraint: Any, variables: Variables) -> Callable[[Point], Any]:
    if callable(constraint):
        return partial(_by_the_user, constraint, variables)
    sides = sides_of(constraint, variables)
    if has_nonlinear_equality(constraint):
        raise ValueError(
            "an equality among known_constraints must be a LinearConstraint: return any other "
            "from fun, and name it in equalities"
        )
    if isinstance(constraint, LinearConstraint):
        return lambda x: sides(x)[1]
    return lambda x: sides(variables.stated(x))[1]


def _inner_point(domain: Domain, starts: Points) -> Point | None:
    if len(inside := domain.inside(starts)):
        return inside[0]
    box, rng = domain.bounds, np.random.default_rng(0)
    if not len(box.lower):
        return box.lower if domain.contains(box.lower) else None
    if len(starts):
        box = box.closed(starts[0], 10 * np.maximum(np.abs(starts[0]), 10))
    if len(found := domain.inside(box.latin_hypercube(2000, rng))):
        return found[0]
    if len(found := domain.sample(box, 1, rng)):
        return found[0]
    # Projection needs slopes, which granular variables and kinked functions may not give.
    least = differential_evolution(
        lambda x: np.log1p(violation(np.nan_to_num(domain.at(x), nan=_LARGEST))),
        np.transpose([box.lower, box.upper]),
        maxiter=200,
        popsize=8,
        tol=1e-4,
        polish=False,
        rng=rng,
        callback=lambda intermediate_result: intermediate_result.fun == 0,
    )
    return box.clip(least.x) if domain.contains(least.x) else None


class _Values:
    """All the user's functions as one. Where any of them raises, the point counts as outside."""

    def __init__(self, parts: list[Callable[[Point], Any]]) -> None:
        self._parts, self._warned = parts, False
        self.count: int | None = None  # of values, once a call has worked
        self.error: Exception | None = None  # the latest

    def __call__(self, x: Point) -> Values:
        try:
            returned = [part(x.copy()) for part in self._parts]
        except Exception as error:
            self.error = error
            if self.count is not None and not self._warned:
                self._warned = True
                message = f"known_constraints raised {error!r} at x = {x}: such points are left out"
                warnings.warn(message, UserWarning, stacklevel=1)
            return np.full(self.count or 1, np.nan)
        values = _numbers(returned)
        if self.count not in (None, len(values)):
            raise ValueError(f"known_constraints gave {len(values)} values after {self.count}")
        self.count = len(values)
        return np.minimum(np.maximum(values, -_LARGEST), _LARGEST)


def _numbers(returned: Any) -> Values:
    if isinstance(returned, list | tuple) and returned:
        return np.concatenate([_numbers(item) for item in returned])
    values = np.ravel(returned)
    # True might mean allowed or forbidden, and a wrong guess would search the wrong side.
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"known_constraints must return numbers that are <= 0 where x is allowed, "
            f"not {returned!r}: write a <= b as a - b"
        )
    return values.astype(float)
