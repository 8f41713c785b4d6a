"""Inputs that a point may lack, as a run's variables with a condition do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mads_tgp_jax._common.levels import place_of
from mads_tgp_jax._common.tables import Condition, columns_of


def with_stand_ins(points: Any, conditions: Sequence[Condition]) -> Any:
    """Points by name, in which each input that is not in use has the value that was fitted."""
    names = [own.name for own in conditions]
    if isinstance(points, list | tuple) and all(isinstance(own, Mapping) for own in points):
        points = [dict.fromkeys(names, np.nan) | dict(own) for own in points]
    if (columns := columns_of(points)) is None:
        return points
    count = len(next(iter(columns.values())))
    in_use: dict[str, np.ndarray] = {}
    for name, choice, labels, stand_in in conditions:  # Each comes after those of its choice.
        if choice not in columns:
            return points  # The caller says what is missing.
        holds = np.array([place_of(own, labels) is not None for own in columns[choice].tolist()])
        in_use[name] = holds & in_use.get(choice, True) & in_use.get(name, True)
        given = columns.get(name, np.full(count, np.nan)).astype(object)
        columns[name] = np.where(in_use[name], given, np.array(stand_in, dtype=object))
    return columns if isinstance(points, Mapping | list | tuple) else type(points)(columns)
