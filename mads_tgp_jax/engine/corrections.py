"""What a second result at a point makes of the first."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.problem import Problem


def count_of_values(outcome: Outcome) -> int:
    return int((~np.isnan(np.append(outcome.f, outcome.c))).sum())


def filled_in(
    problem: Problem, record: Record, later: Outcome, replaces: bool = False
) -> Outcome | None:
    """The record's outcome, with each value that the `later` one gives.

    None if that adds no value, or if it `replaces` values, changes none.
    """
    before, outputs_of = record.outcome, problem.goal.outputs_of
    if (old := outputs_of(before)) and (new := outputs_of(later)):
        given = {name: value for name, value in new.items() if value == value}  # without NaN
        later = problem.judge(record.x, replace(later, outputs={**new, **old, **given}))
    gain = count_of_values(later) - count_of_values(before)
    is_new = gain > 0 or (replaces and gain == 0 and not later.agrees_with(before))
    return replace(later, seconds=before.seconds) if is_new else None
