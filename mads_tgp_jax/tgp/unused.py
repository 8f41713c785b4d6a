"""Inputs that a point may lack, as a run's variables with a condition do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mads_tgp_jax._common.frames import columns_of
from mads_tgp_jax.variables.levels import place_of
from mads_tgp_jax.variables.tables import Condition


def with_stand_ins(points: Any, conditions: Sequence[Condition], names: Sequence[str]) -> Any:
    """The points, in which each input that is not in use has the value that was fitted."""
    if isinstance(points, list | tuple) and all(isinstance(own, Mapping) for own in points):
        absent = dict.fromkeys((own.name for own in conditions), np.nan)
        points = [absent | dict(own) for own in points]
    if (columns := columns_of(points)) is not None:
        columns = _settled(columns, conditions)
        return columns if isinstance(points, Mapping | list | tuple) else type(points)(columns)
    rows = points if isinstance(points, np.ndarray) else np.array(points, dtype=object)
    if rows.shape[-1:] != (len(names),) or rows.ndim > 2 or not rows.size:
        return points  # The caller says what is wrong.
    columns = _settled(dict(zip(names, np.atleast_2d(rows).T, strict=True)), conditions)
    return np.column_stack([own.astype(object) for own in columns.values()])


def _settled(columns: dict[Any, np.ndarray], conditions: Sequence[Condition]) -> dict[Any, Any]:
    count = len(next(iter(columns.values())))
    in_use: dict[str, np.ndarray] = {}
    for name, choice, labels, stand_in in conditions:  # Each comes after those of its choice.
        if choice not in columns:
            break  # The caller says what is missing.
        entries = columns[choice].tolist()
        needed = {own for own in set(entries) if place_of(own, labels) is not None}
        holds = np.array([own in needed for own in entries])
        in_use[name] = holds & in_use.get(choice, True) & in_use.get(name, True)
        given = columns.get(name, np.full(count, np.nan)).astype(object)
        columns[name] = np.where(in_use[name], given, np.array(stand_in, dtype=object))
    return columns
