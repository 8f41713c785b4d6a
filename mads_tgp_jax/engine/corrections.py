"""What a second result at a point makes of the first."""

from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.fit import RESIDUALS
from mads_tgp_jax.problem.goal import vectors_of
from mads_tgp_jax.problem.problem import Problem


def count_of_values(outcome: Outcome) -> int:
    return int((~np.isnan(np.append(outcome.f, outcome.c))).sum())


def filled_in(
    problem: Problem, record: Record, later: Outcome, replaces: bool = False
) -> Outcome | None:
    """The record's outcome, with each value that the `later` one gives.

    None if that adds no value, or if it `replaces` values, changes none.
    """
    before, goal = record.outcome, problem.goal
    outputs_of = (replace(goal, fit=None) if goal.fit else goal).outputs_of
    if (old := outputs_of(before)) and (new := outputs_of(later)):
        given = {name: _over(value, old.get(name, value)) for name, value in new.items()}
        later = problem.judge(record.x, replace(later, outputs={**old, **given}))
    gain = count_of_values(later) - count_of_values(before)
    if old and later.outputs and gain == 0:  # An expression may need more than these to be whole.
        gain = _count_of_entries(later) - _count_of_entries(before) if before.error else 0
    is_new = gain > 0 or (replaces and gain == 0 and not later.agrees_with(before))
    return replace(later, seconds=before.seconds) if is_new else None


def _count_of_entries(outcome: Outcome) -> int:
    return sum(int((~np.isnan(entries)).sum()) for entries in vectors_of(outcome).values())


def _over(new: Any, old: Any) -> Any:
    """The new value, with the old one in place of NaN; in a vector, entry by entry."""
    if np.ndim(new) and np.shape(new) == np.shape(old):
        return np.where(np.isnan(new), old, new)
    return new if np.ndim(new) or new == new else old


def count_of_residuals(problem: Problem, outcome: Outcome) -> int:
    """Of those that the simulator itself gave, to a goal that sums their squares; or else 0."""
    is_given = problem.goal.is_fit and not problem.goal.fit
    return np.size((outcome.outputs or {}).get(RESIDUALS, ())) if is_given else 0


def padded(problem: Problem, outcome: Outcome, count: int) -> Outcome:
    """With NaN for each residual that it has fewer than `count`: a shorter sum is no better fit."""
    if not 0 < (own := count_of_residuals(problem, outcome)) < count:
        return outcome
    residuals = np.append(vectors_of(outcome)[RESIDUALS], np.full(count - own, np.nan))
    return replace(outcome, outputs={**(outcome.outputs or {}), RESIDUALS: residuals})
