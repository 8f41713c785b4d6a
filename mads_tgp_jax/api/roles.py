"""The arguments that give each output its role, by index or by name, as a `Goal`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean, nearest_name, whole_number
from mads_tgp_jax.api.fits import read_fit
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.io.journal_format import read_journal
from mads_tgp_jax.problem.cases import read_cases
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.expressions import tree_of
from mads_tgp_jax.problem.feasibility import EQUALITY_TOLERANCE, check_equalities, check_tolerance
from mads_tgp_jax.problem.fit import SQUARES
from mads_tgp_jax.problem.goal import NOT_ONE_NUMBER, Goal, PairGoal, read_goal
from mads_tgp_jax.variables.variables import Variables, are_numbers

MOST_OBJECTIVES = 4


def goal_of(given: SimpleNamespace, variables: Variables) -> Goal:
    """`given` has the arguments of `minimize`."""
    objectives, cases = given.objectives, read_cases(given.cases)
    if (fit := read_fit(given.fit)) is not None:
        if objectives is not None:
            raise ValueError("a fit lowers its sum of squares: drop the objectives, or the fit")
        if cases and fit.along:
            raise ValueError("a fit cannot have both cases and along: list its data case by case")
        objectives = SQUARES
    goal = read_goal(objectives, given.constraints, variables.names, cases=cases, fit=fit)
    if cases and not (goal.is_named and variables.is_named):
        raise ValueError("cases work by name: give bounds as a dict, and name the objectives")
    if both := [name for name in cases if name in variables.names]:
        raise ValueError(f"{both[0]!r} is both a variable and in cases: drop it from one")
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
    _check_expressions(goal, given)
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
    labelled = [i for i, labels in variables.choices.items() if not are_numbers(labels)]
    for i in [*labelled, *(need.variable for need in variables.conditions.needs)]:
        if variables.names[i] in goal.names:
            raise ValueError(
                f"the goal names the variable {variables.names[i]!r}, which is not always a "
                "number: have the simulator give an output in its place"
            )
    if not goal.needs(variables.names):
        raise ValueError(
            f"the goal names only the variables {goal.names}, and no output. An output whose name "
            "reads as an expression of variables goes in quotes, as in \"'a/b'\""
        )
    # One slip would turn a limit that is never broken into one on an output that nobody measures.
    for text in (limit.name for limit in goal.limits):
        names = goal.trees[text].names
        unused = [name for name in variables.names if name not in names]
        slips = {name: nearest_name(name, unused) for name in names if name in goal.reads}
        is_plain = all(len(name) > 2 and f"'{name}'" not in text for name in slips)
        if len(names) > 1 and slips and is_plain and all(slips.values()):
            name, meant = slips.popitem()
            raise ValueError(
                f"in {text}, {name} is no variable: did you mean {meant}? For an output of that "
                f"name, write {name!r} with its quotes"
            )


def _check_expressions(goal: Goal, given: SimpleNamespace) -> None:
    """Refuses a mistake in a text, and an objective that is known to be a vector."""
    ruled = given.fun.ruled if isinstance(given.fun, Deck) else {}
    for text in goal.trees:
        try:
            tree_of(text, [*goal.variables, *ruled], is_strict=True)
        except ValueError:
            path = given.journal and os.path.expanduser(given.journal)
            stored = read_journal(path).problem.goal if path and os.path.exists(path) else None
            if stored is None or text not in stored.trees:  # A journal has taken it as a name.
                raise
    if words := [name for name in goal.cases if name in goal.names]:
        raise ValueError(f"the goal names {words[0]!r} of the cases, which is not always a number")
    # Only the first result shows the other vectors, and how long any is.
    length, needed = goal.n_cases or 2, goal.needs(goal.variables, ruled)
    outputs = {name: np.ones(length if goal.cases or ruled.get(name) else 1) for name in needed}
    for fault in goal.quantities(Outcome(outputs=outputs), {})[1].values():
        if NOT_ONE_NUMBER in fault:
            raise ValueError(fault.replace(f"{length} entries", "several entries"))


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
