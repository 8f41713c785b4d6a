"""Fitting a `Deck` or an `Executable` to the problem, before its first call."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.blackbox.executable import Executable, check_words
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.variables.bounds import check_bounds, check_variables, middle


def on_the_decks_grid(fun: Any, x0: Any, bounds: Any, granularity: Any) -> tuple[Any, Any]:
    """`x0` and `granularity`, with a grid for each real variable that a deck's formats round."""
    if not isinstance(fun, Deck):
        return x0, granularity
    starts, box, naming = check_variables(x0, bounds, granularity)
    given = box.unit * box.granular
    steps = given.copy()
    for i, name in enumerate(naming.names or ()):
        if box.width[i] and i not in (*naming.integers, *naming.choices):
            ends = float(box.lower[i]), float(box.upper[i])
            steps[i] = fun.step_of(name, *ends, float(steps[i]), is_log=i in naming.logs)
    if (steps == given).all():
        return x0, granularity
    grid = check_bounds(bounds, steps, starts if len(starts) else None)[0]
    return [naming.stated(x) for x in grid.clip(starts)] or None, steps


def prepared(fun: Any, options: Options, timeout: float | None = None) -> Any:
    """A program is checked against the problem, and gets the run's `timeout`."""
    if isinstance(fun, Executable):
        _check_program(fun, options)
    elif isinstance(fun, Deck):
        fun = _bound_deck(fun, options)
    else:
        return fun
    if timeout is not None:
        fun = copy.copy(fun)
        fun.program = replace(fun.program, timeout=timeout)
    return fun


def _bound_deck(deck: Deck, options: Options) -> Deck:
    naming, goal, box = options.naming, options.outputs.goal, options.bounds
    if naming.names is None or goal is None:
        raise ValueError("a Deck works by name: give bounds as a dict, and name the objectives")
    centre = middle(box, naming)
    ends = np.where(np.isfinite(box.span), [box.lower, box.upper], centre)
    columns = zip(*map(naming.values, [centre, *ends]), strict=True)
    examples = {naming.names[i]: naming.choices.get(i, own) for i, own in enumerate(columns)}
    return deck.for_run(examples, goal.names)


def _check_program(program: Executable, options: Options) -> None:
    if options.outputs.goal is not None:
        raise ValueError("an Executable's outputs have no names: drop objectives, or use a Deck")
    if program.n_objectives != (k := options.outputs.objectives):
        raise ValueError(f"n_objectives is {k}, but the Executable's is {program.n_objectives}")
    if type(program) is Executable and (
        misfit := options.outputs.misfit(program.columns.count - k)
    ):
        raise ValueError(misfit)
    for labels in options.naming.choices.values():
        check_words(labels)
