"""Cases: the corners or loads at each of which a design is run. Outputs are vectors over them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mads_tgp_jax._common.frames import columns_of, is_frame
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal, entries_of


def read_cases(given: Any) -> dict[str, tuple[Any, ...]]:
    """From a dict of lists of one length, or a frame with a row for each case."""
    table = columns_of(given) if is_frame(given) else {} if given is None else given
    if not isinstance(table, Mapping):
        raise TypeError(f"cases must be a dict of lists, as {{'load': [1, 2]}}, not {given!r}")
    cases = {}
    for name, column in table.items():
        is_list = isinstance(column, Sequence | np.ndarray) and not isinstance(column, str)
        values = [v.item() if isinstance(v, np.generic) else v for v in column] if is_list else []
        if not (isinstance(name, str) and values and all(map(_is_plain, values))):
            raise ValueError(f"in cases, {name!r} must be a list of numbers or text: {column!r}")
        cases[name] = tuple(values)
    if len(set(map(len, cases.values()))) > 1:
        lengths = ", ".join(f"{name!r} has {len(values)}" for name, values in cases.items())
        raise ValueError(f"each list in cases needs an entry for each case, but {lengths}")
    if len(rows := list(zip(*cases.values(), strict=True))) > len(set(rows)):
        raise ValueError(f"cases has {max(rows, key=rows.count)} twice")
    return cases


def calls_of(goal: Goal) -> list[dict[str, Any]]:
    """For each call that a design takes, the values that it gets beside the variables."""
    rows = zip(*goal.cases.values(), strict=True)
    return [dict(zip(goal.cases, row, strict=True)) for row in rows] or [{}]


def merged(outcomes: Sequence[Outcome], goal: Goal) -> Outcome:
    """A design's outcome, from that of each call. A failed case leaves NaN in its entries."""
    if not goal.cases:
        return outcomes[0]
    outputs: dict[str, Any] = {}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.outputs or ()):
        values: list[Any] = [(outcome.outputs or {}).get(name) for outcome in outcomes]
        if name in (*goal.variables, *goal.cases):  # The simulator only echoes it.
            continue
        if all(isinstance(value, str | None) for value in values):
            outputs[name] = "; ".join(dict.fromkeys(filter(None, values)))
            continue
        gap = np.full(max(map(np.size, values)), np.nan)
        entries = np.concatenate([gap if value is None else entries_of(value) for value in values])
        outputs[name] = entries if len(entries) > 1 else float(entries[0])
    errors = [
        f"at {', '.join(f'{name} = {value}' for name, value in call.items())}: {outcome.error}"
        for call, outcome in zip(calls_of(goal), outcomes, strict=True)
        if outcome.error
    ]
    exceptions = [outcome.exception for outcome in outcomes if outcome.exception]
    units = [outcome.units for outcome in outcomes if outcome.units is not None]
    return Outcome(
        outputs=outputs or None,
        error=errors[0] + f" ({len(errors)} cases failed)" * (len(errors) > 1) if errors else None,
        exception=next(iter(exceptions), None),
        seconds=round(sum(outcome.seconds or 0.0 for outcome in outcomes), 6),
        units={name: unit for each in units for name, unit in each.items()} if units else None,
    )


def _is_plain(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e100)
