"""Calling the user's function."""

from collections.abc import Callable
from typing import Any, TypeAlias

from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.returned import UnreadableError

Blackbox: TypeAlias = Callable[[Any], Any]


class SimulationError(RuntimeError):
    """A program ran and gave no outputs. That is a fact about the point, and not a bug."""


class AmbiguousOutputError(UnreadableError, ValueError):
    """What a program printed can be read in several ways. It stops a run, and is not journaled."""


def call(fun: Blackbox, point: Any, goal: Goal) -> Outcome:
    """What `fun` gives at the point. It never raises: an exception is a failed outcome."""
    try:
        returned = fun(point)
    except SimulationError as error:
        return Outcome(error=str(error))
    except Exception as error:
        return Outcome(error=f"{type(error).__name__}: {error}", exception=error)
    try:
        return goal.read(returned)
    except UnreadableError as error:
        return Outcome(error=str(error), exception=error)
