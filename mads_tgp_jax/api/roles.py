"""The arguments that give each output its role, by index or by name, as a `Goal`."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.problem.feasibility import EQUALITY_TOLERANCE, check_equalities, check_tolerance
from mads_tgp_jax.problem.goal import Goal, PairGoal, read_goal
from mads_tgp_jax.variables.variables import Variables

MOST_OBJECTIVES = 4


def goal_of(given: SimpleNamespace, variables: Variables) -> Goal:
    """`given` has the arguments of `minimize`."""
    goal = read_goal(given.objectives, given.constraints, variables.names)
    equal = _indices("equalities", given.equalities)
    if not goal.is_named:
        if (k := whole_number("n_objectives", given.n_objectives, 1)) > MOST_OBJECTIVES:
            raise ValueError(f"n_objectives must be at most {MOST_OBJECTIVES}, not {k}")
        hard, tolerance = _indices("unrelaxable", given.unrelaxable), given.constraint_tolerance
        return _with_roles(PairGoal.of(k), hard, tolerance, equal, given.equality_tolerance)
    if equal:
        raise ValueError("with named outputs, write an equality in constraints: 'balance == 0'")
    if given.n_objectives not in (1, goal.n_objectives):
        raise ValueError(
            f"n_objectives is {given.n_objectives}, but objectives has {goal.objectives}"
        )
    if goal.n_objectives > MOST_OBJECTIVES:
        raise ValueError(f"there may be {MOST_OBJECTIVES} objectives at most: {goal.objectives}")
    limited = [limit.name for limit in goal.limits]
    names = [given.unrelaxable] if isinstance(given.unrelaxable, str) else list(given.unrelaxable)
    _require_among("unrelaxable", names, limited)
    of_equalities = [limited[j] for j in goal.equalities]
    goal = _with_roles(
        goal,
        tuple(j for j, name in enumerate(limited) if name in names),
        _for_each("constraint_tolerance", given.constraint_tolerance, limited, 0.0),
        goal.equalities,
        _for_each("equality_tolerance", given.equality_tolerance, of_equalities, None),
    )
    _check_named(goal, variables)
    return goal


def _with_roles(
    goal: Goal, hard: tuple[int, ...], tolerance: Any, equal: tuple[int, ...], of_equalities: Any
) -> Goal:
    if both := set(hard) & set(equal):
        raise ValueError(f"c[{min(both)}] is among equalities, so it cannot be unrelaxable")
    is_list = isinstance(of_equalities, list)
    each = of_equalities if is_list else [of_equalities] * len(equal)
    unscaled = tuple(j for j, given in zip(equal, each, strict=False) if given is None)
    if is_list or of_equalities is None:
        of_equalities = [EQUALITY_TOLERANCE if given is None else given for given in each]
    fields: dict[str, Any] = check_equalities(equal, of_equalities) | {"unscaled": unscaled}
    return replace(
        goal, unrelaxable=tuple(set(hard)), tolerance=check_tolerance(tolerance), **fields
    )


def _check_named(goal: Goal, variables: Variables) -> None:
    if misfit := goal.misfit(len(goal.limits)):
        raise ValueError(f"{misfit}: give it by name, as a dict")
    # A goal may name a variable, as in "the least width that keeps the stress under 250".
    for i in [*variables.choices, *(need.variable for need in variables.conditions.needs)]:
        if variables.names[i] in goal.names:
            raise ValueError(
                f"the goal names the variable {variables.names[i]!r}, which is not always a "
                "number: have the simulator give an output in its place"
            )
    if not goal.needs(variables.names):
        raise ValueError(f"the goal names only the variables {goal.names}, and no output")


def _for_each(argument: str, given: Any, names: list[str], default: float | None) -> Any:
    if not isinstance(given, Mapping):
        return given
    _require_among(argument, list(given), names)
    return [given.get(name, default) for name in names] or default


def _require_among(argument: str, given: list[Any], names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise ValueError(
                f"{argument} takes the names of outputs with such a limit, and not {name!r}"
                + did_you_mean(str(name), names)
            )


def _indices(name: str, given: Any) -> tuple[int, ...]:
    if np.ndim(given) != 1 and not isinstance(given, set | frozenset):
        raise TypeError(f"{name} must be a list of indices into c, not {given!r}")
    return tuple(whole_number(f"an index in {name}", i, 0) for i in given)
