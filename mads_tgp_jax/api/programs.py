"""Fitting a `Deck` or an `Executable` to the problem, before its first call."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.blackbox.decks.formats import DEFAULT_DIGITS, precision_of, step_of
from mads_tgp_jax.blackbox.executable import Executable, check_words
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.precision import Precision
from mads_tgp_jax.variables.variables import Variables


def steps_of(deck: Deck, variables: Variables) -> np.ndarray:
    """The granularity, with a grid for each real variable that the deck's formats round."""
    box = variables.box
    steps = box.unit * box.granular
    for i, name in enumerate(variables.names if variables.is_named else ()):
        if i not in variables.choices:
            ends = float(box.lower[i]), float(box.upper[i])
            steps[i] = step_of(deck.formats(name), *ends, float(steps[i]), i in variables.logs)
    return steps


def precisions_of(funs: Sequence[Any], variables: Variables) -> dict[int, Precision]:
    """The digits of each real variable that all placeholders of the decks among `funs` write."""
    decks = [fun for fun in funs if isinstance(fun, Deck)]
    return {
        i: precision_of([form for deck in decks for _, form in deck.formats(name)])
        for i, name in enumerate(variables.names)
        if decks and i not in (*variables.integers, *variables.choices)
    }


def prepared(fun: Any, problem: Problem, timeout: float | None, is_cheap: bool = False) -> Any:
    """A program is checked against the problem, and gets the run's `timeout`."""
    if percentages := [limit for limit in problem.goal.limits if limit.is_percentage]:
        raise ValueError(
            f"a simulator's numbers have no % sign, so {percentages[0]} has two readings: write "
            f"{percentages[0].value:g} or {percentages[0].value / 100:g}, as the simulator would"
        )
    if isinstance(fun, Executable):
        _check_program(fun, problem)
    elif isinstance(fun, Deck):
        fun = _bound_deck(fun, problem, is_cheap)
    else:
        return fun
    if timeout is not None:
        fun = copy.copy(fun)
        fun.program = replace(fun.program, timeout=timeout)
    return fun


def _bound_deck(deck: Deck, problem: Problem, is_cheap: bool) -> Deck:
    variables, goal, box = problem.variables, problem.goal, problem.variables.box
    if not (variables.is_named and goal.is_named):
        raise ValueError("a Deck works by name: give bounds as a dict, and name the objectives")
    if box.rows is not None:  # A deck may take only the name, and no descriptor.
        columns = zip(*map(variables.values, box.rows.rows[:100]), strict=True)
        examples = dict(zip(variables.names, columns, strict=True))
        if not any(map(deck.formats, examples)):
            raise ValueError(f"no column of the candidates reaches the program: {list(examples)}")
        return deck.for_run(examples, goal, True)
    for i in problem.domain.equalities.solved if problem.domain.equalities else ():
        if not box.granular[i] and variables.precisions[i] != Precision(DEFAULT_DIGITS):
            name = variables.names[i]
            raise ValueError(f"rounding {name!r} would break a linear equality: drop its format")
    centre = variables.middle()
    ends = np.where(np.isfinite(box.span), [box.lower, box.upper], centre)
    # The last point has all its digits, which a narrow format may have no room for.
    points = variables.written(box.clip(np.array([centre, *ends, centre + np.ptp(ends, 0) / 7])))
    columns = zip(*map(variables.values, points), strict=True)
    examples = {
        variables.names[i]: variables.choices.get(i, values) for i, values in enumerate(columns)
    }
    return deck.for_run(examples, goal, is_cheap)


def _check_program(program: Executable, problem: Problem) -> None:
    if problem.goal.is_named:
        raise ValueError("an Executable's outputs have no names: drop objectives, or use a Deck")
    if program.n_objectives != (k := problem.goal.n_objectives):
        raise ValueError(f"n_objectives is {k}, but the Executable's is {program.n_objectives}")
    if type(program) is Executable and (misfit := problem.goal.misfit(program.columns.count - k)):
        raise ValueError(misfit)
    for labels in problem.variables.choices.values():
        check_words(labels)
