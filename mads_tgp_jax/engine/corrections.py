"""A later result may fill in a failure or a missing output, but never just replaces a value."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.past import admitted_known
from mads_tgp_jax.io.journal_format import Contents
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Record


def count_of_values(outcome: Outcome) -> int:
    return int((~np.isnan(np.append(outcome.f, outcome.c))).sum())


def filled_in(options: Options, record: Record, later: Outcome) -> Outcome | None:
    """The record's new outcome, or None if the `later` one has nothing that it lacks."""
    before, goal = record.outcome, options.outputs.goal
    if goal is not None and before.outputs and later.outputs:
        given = {name: value for name, value in later.outputs.items() if value == value}  # no NaN
        merged = replace(later, outputs={**before.outputs, **given})
        later = goal.judged(merged, options.naming.params(record.x))
    if count_of_values(later) <= count_of_values(before):
        return None
    return replace(later, seconds=before.seconds)


def filled_in_by_known(options: Options, journaled: Contents) -> dict[int, Record]:
    """The journal's own evaluations that the given known points correct, by their ids."""
    if options.noisy:
        return {}  # Each known point is one more observation.
    known = {key(x): outcome for x, outcome in admitted_known(options)}
    corrected = {}
    for record in journaled.records:
        later = None if record.cheap else known.get(key(record.x))
        if later is not None and (outcome := filled_in(options, record, later)) is not None:
            corrected[record.id] = replace(record, outcome=outcome)
    return corrected
