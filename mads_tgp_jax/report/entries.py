"""Vectors, cases and intervals as text, for the report and the commands."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mads_tgp_jax.problem.cases import calls_of
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.limits import Limit
from mads_tgp_jax.variables.variables import shown

LEVEL = 0.9  # of every interval that is shown
_MOST_ENTRIES = 6


def text_of_output(value: Any) -> str:
    """A number, a text, or a vector's entries. A long vector gives only its extremes."""
    entries = np.ravel(value).tolist()
    if len(entries) > _MOST_ENTRIES:
        return f"{len(entries)} values from {np.min(value):.4g} to {np.max(value):.4g}"
    return ", ".join(shown(entry, 7 if len(entries) == 1 else 5) for entry in entries)


def rounded(low: float, high: float, *others: float) -> list[float]:
    """The ends of an interval, and values within it, to two digits of its width.

    An end that is far nearer to 0 than that keeps two digits itself.
    """
    values = [low, high, *others]
    if not 0 < high - low < math.inf:
        return [float(shown(value)) for value in values]
    sizes = (min(high - low, abs(value)) or 1 for value in values)
    digits = (1 - math.floor(math.log10(size)) for size in sizes)
    return [round(value, count) + 0.0 for value, count in zip(values, digits, strict=True)]


def span_text(low: float, high: float) -> str:
    return " to ".join(shown(end, 9) for end in rounded(low, high))


def interval_texts(
    intervals: Mapping[str, Sequence[float]], unfixed: Sequence[str]
) -> dict[str, str]:
    """For a person to read. A variable that has no interval gets no text."""
    return {
        name: "not fixed" if name in unfixed else "" if low != low else span_text(low, high)
        for name, (low, high) in intervals.items()
    }


def case_titles(goal: Goal) -> list[str]:
    """Such as "temperature = 125, supply = 1.62"."""
    calls = (call.items() for call in calls_of(goal))
    return [", ".join(f"{name} = {shown(value)}" for name, value in call) for call in calls]


def binding_case(
    goal: Goal, outcome: Outcome, params: Mapping[str, Any], subject: Limit | str
) -> str | None:
    """The case that by itself gives a limit, or an objective, its value.

    None if no case does, as with a mean, or if all of them do.
    """
    if not goal.n_cases:
        return None
    text, worst = (subject, np.max) if isinstance(subject, str) else (subject.name, subject.worst)
    value = worst(goal.quantities(outcome, params)[0][text])
    sets_it = [worst(case[text]) == value for case in goal.by_case(outcome, params)]
    return case_titles(goal)[sets_it.index(True)] if any(sets_it) and not all(sets_it) else None
