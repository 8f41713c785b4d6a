"""A later result may fill in a failure or a missing output, but never just replaces a value."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax.engine.known import admitted_known
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Past, Record
from mads_tgp_jax.problem.problem import Problem


def count_of_values(outcome: Outcome) -> int:
    return int((~np.isnan(np.append(outcome.f, outcome.c))).sum())


def filled_in(problem: Problem, record: Record, later: Outcome) -> Outcome | None:
    """The record's new outcome, or None if the `later` one has nothing that it lacks."""
    before, outputs_of = record.outcome, problem.goal.outputs_of
    if (old := outputs_of(before)) and (new := outputs_of(later)):
        given = {name: value for name, value in new.items() if value == value}  # without NaN
        later = problem.judge(record.x, replace(later, outputs={**new, **old, **given}))
    if count_of_values(later) <= count_of_values(before):
        return None
    return replace(later, seconds=before.seconds)


def filled_in_by_known(options: Options, past: Past) -> dict[int, Record]:
    """The past evaluations that the given known points correct, by their ids."""
    if options.problem.noisy:
        return {}  # Each known point is one more observation.
    known = {key(x): outcome for x, outcome in admitted_known(options)}
    corrected = {}
    for record in past.records:
        later = None if record.cheap else known.get(key(record.x))
        if later is not None and (outcome := filled_in(options.problem, record, later)) is not None:
            corrected[record.id] = replace(record, outcome=outcome)
    return corrected
