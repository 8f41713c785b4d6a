"""Results by name, as the user gives them: dicts, lists of dicts, and data frames."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import (
    BOOKKEEPING,
    OUTPUT,
    columns_of,
    fields_of,
    is_frame,
    key_for,
)
from mads_tgp_jax.blackbox.function import read_named
from mads_tgp_jax.io.sheet import FAILED
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.variables.levels import is_missing
from mads_tgp_jax.variables.naming import Naming


def is_many(given: Any) -> bool:
    """Whether it is a table, or a list of points that have names."""
    if is_frame(given) or (isinstance(given, np.ndarray) and bool(given.dtype.names)):
        return True
    if (fields := fields_of(given)) is not None:
        return bool(fields) and all(np.ndim(value) == 1 for value in fields.values())
    return isinstance(given, list | tuple) and all(fields_of(own) is not None for own in given)


def rows_of(given: Any) -> list[Any]:
    """Of a table, as dicts. Any other list is left as it is."""
    if isinstance(given, list | tuple) and fields_of(given) is None:
        return list(given)
    if not is_many(given):
        is_column = isinstance(given, np.ndarray) or getattr(given, "ndim", 0) == 1
        return list(given) if is_column and fields_of(given) is None else [given]
    columns = columns_of(given) or {}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def aligned(outputs: Any, points: Any) -> Any:
    """Two pandas tables with the same index in another order are matched by that index."""
    if hasattr(outputs, "iloc") and hasattr(points, "iloc") and points.index.is_unique:
        is_shuffled = len(outputs) == len(points) and set(outputs.index) == set(points.index)
        return outputs.loc[points.index] if is_shuffled else outputs
    return outputs


def observations(given: Any, naming: Naming, goal: Goal) -> list[tuple[Point, Outcome | None]]:
    """Of rows that hold both variables and outputs. A blank or a cheap one has no outcome."""
    if naming.names is None:
        raise TypeError(
            "a table is matched by name, so bounds must be a dict; or give (X, outputs)"
        )
    pairs = []
    for row in rows_of(given):
        if (fields := fields_of(row)) is None:
            raise TypeError(f"a row must give variables and outputs by name, not be {row!r}")
        keys = {name: key_for(name, fields) for name in naming.names}
        point = {name: fields[key] for name, key in keys.items() if key in fields}
        x = np.array(naming.vector("a row", point), dtype=float)
        others = {key: value for key, value in fields.items() if key not in keys.values()}
        pairs.append((x, _outcome_in(others, goal, naming)))
    return pairs


def _outcome_in(row: Mapping[Any, Any], goal: Goal, naming: Naming) -> Outcome | None:
    is_history, cause = "feasible" in row and "step" in row, None
    if is_history:
        if str(row.get("cheap")).lower() in ("true", "1", "1.0"):  # It may be blank, as NaN.
            return None
        cause = None if is_missing(row.get("error")) else row["error"]
        kept = (key for key in row if key not in BOOKKEEPING)
        row = {str(key).removesuffix(OUTPUT): row[key] for key in kept}
    outcome = outcome_of(row, goal)
    return unless_blank(replace(outcome, error=cause or outcome.error), goal, naming)


def unless_blank(outcome: Outcome, goal: Goal, naming: Naming) -> Outcome | None:
    """Of a table's row. One whose outputs are all blank is still out, and has not failed."""
    outputs = outcome.outputs or {}
    wanted = [name for name in goal.names if name not in (naming.names or ())]
    is_blank = all(name in outputs and math.isnan(float(outputs[name])) for name in wanted)
    return None if is_blank and not outcome.error else outcome


def outcome_of(given: Any, goal: Goal) -> Outcome:
    """As `read_named`, but a table's cell may also be blank, `failed`, or a number as text."""
    if (fields := fields_of(given)) is None:
        return read_named(given, goal)
    outputs, cause = dict(fields), None
    for name, value in fields.items():
        if np.isscalar(value) or value is None or type(value).__name__ == "NAType":
            outputs[name] = math.nan if is_missing(value) else value
        if name in goal.names and isinstance(value, str):
            if (text := value.strip().lower()) in ("", *FAILED):
                outputs[name], cause = math.nan, "it failed" if text else cause
            with contextlib.suppress(ValueError):
                outputs[name] = float(value)
    return replace(read_named(outputs, goal), error=cause)
