"""Checking the arguments that give each output its role, by index or by name."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import OutputSpec, check_equalities, check_tolerance

MOST_OBJECTIVES = 4
EQUALITY_TOLERANCE = 1e-6
_LEAST_EQUAL_VALUE = 1e-3  # that this tolerance suits


def check_outputs(
    goal: Goal | None,
    unrelaxable: Any,
    tolerance: Any,
    equalities: Any,
    equality_tolerance: Any,
    objectives: Any,
) -> OutputSpec:
    if goal is None:
        return _by_index(unrelaxable, tolerance, equalities, equality_tolerance, objectives)
    if _indices("equalities", equalities):
        raise ValueError("with named outputs, write an equality in constraints: 'balance == 0'")
    if objectives not in (1, len(goal.objectives)):
        raise ValueError(f"n_objectives is {objectives}, but objectives has {goal.objectives}")
    if len(goal.objectives) > MOST_OBJECTIVES:
        raise ValueError(f"there may be {MOST_OBJECTIVES} objectives at most: {goal.objectives}")
    limited = [limit.name for limit in goal.limits]
    hard = [unrelaxable] if isinstance(unrelaxable, str) else list(unrelaxable)
    _require_among("unrelaxable", hard, limited)
    spec = _by_index(
        [j for j, name in enumerate(limited) if name in hard],
        _for_each("constraint_tolerance", tolerance, limited, 0.0),
        goal.equalities,
        _for_each(
            "equality_tolerance",
            equality_tolerance,
            [limited[j] for j in goal.equalities],
            EQUALITY_TOLERANCE,
        ),
        len(goal.objectives),
    )
    if misfit := spec.misfit(len(limited)):
        raise ValueError(f"{misfit}: give it by name, as a dict")
    for j, tolerance in zip(spec.equalities, spec.equality_tolerance, strict=True):
        limit = goal.limits[j]
        if tolerance == EQUALITY_TOLERANCE and 0 < abs(limit.value) < _LEAST_EQUAL_VALUE:
            message = (
                f"{limit} counts as met within {tolerance:g}, which is much beside that value: "
                "give a smaller equality_tolerance"
            )
            warnings.warn(message, UserWarning, stacklevel=4)
    return replace(spec, goal=goal)


def _for_each(argument: str, given: Any, names: list[str], default: float) -> Any:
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


def _by_index(
    unrelaxable: Any, tolerance: Any, equalities: Any, equality_tolerance: Any, objectives: Any
) -> OutputSpec:
    hard, equal = _indices("unrelaxable", unrelaxable), _indices("equalities", equalities)
    if both := set(hard) & set(equal):
        raise ValueError(f"c[{min(both)}] is among equalities, so it cannot be unrelaxable")
    if (objectives := whole_number("n_objectives", objectives, 1)) > MOST_OBJECTIVES:
        raise ValueError(f"n_objectives must be at most {MOST_OBJECTIVES}, not {objectives}")
    fields = check_equalities(equal, equality_tolerance)
    return OutputSpec(tuple(set(hard)), check_tolerance(tolerance), objectives=objectives, **fields)


def _indices(name: str, given: Any) -> tuple[int, ...]:
    if np.ndim(given) != 1 and not isinstance(given, set | frozenset):
        raise TypeError(f"{name} must be a list of indices into c, not {given!r}")
    return tuple(whole_number(f"an index in {name}", i, 0) for i in given)
