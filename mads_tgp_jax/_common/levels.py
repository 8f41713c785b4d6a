"""Inputs that are labels. Inside, each is a column of codes: 0, 1, ... for its levels."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from mads_tgp_jax._common.arrays import Points

MAX_LEVELS = 64

Levels: TypeAlias = dict[int, list[Any]]  # for each column of labels, those that occur in it
LevelCounts: TypeAlias = tuple[tuple[int, int], ...]  # each such column, and how many it has


def find_levels(table: Any, categorical: Sequence[int | str] | None) -> Levels:
    """Of the `categorical` columns, and of a frame's columns of text or categories."""
    table = table.to_frame() if hasattr(table, "to_frame") else table
    names = list(table.columns) if hasattr(table, "iloc") else []
    if categorical is None and not names:
        return {}
    columns = _columns(table)
    chosen = {i for i, _ in enumerate(names) if _holds_labels(table.iloc[:, i])}
    for key in categorical if categorical is not None else ():
        if isinstance(key, str) and key in names:
            chosen.add(names.index(key))
        elif isinstance(key, Integral) and not isinstance(key, bool) and 0 <= key < len(columns):
            chosen.add(int(key))
        else:
            raise ValueError(f"categorical has {key!r}, which is no column of X's {len(columns)}")
    levels = {}
    for i in sorted(chosen):
        name = repr(names[i]) if names else i
        if any(map(_is_missing, labels := set(columns[i].tolist()))):
            raise ValueError(f"column {name} of X has a missing label")
        if len(labels) > MAX_LEVELS:
            raise ValueError(
                f"column {name} of X has {len(labels)} labels, and at most {MAX_LEVELS} are taken"
            )
        levels[i] = sorted({_plain(label) for label in labels}, key=lambda v: (type(v) is str, v))
    return levels


def encode(name: str, table: Any, levels: Levels, n: int | None = None, named: bool = False) -> Any:
    """The table with codes in place of its labels. With `n` inputs, it may be a single point.

    In a table whose columns were `named`, a label also stands for its text.
    """
    columns = _columns(table, n)
    if len(columns) <= max(levels) or n not in (None, len(columns)):
        raise ValueError(f"{name} must have {n} columns, like X, not {len(columns)}")
    for i, known in levels.items():
        codes, labels = {label: code for code, label in enumerate(known)}, columns[i].tolist()
        distinct = {
            label: codes.get(_plain(label), codes.get(str(label)) if named else None)
            for label in set(labels)
        }
        if unseen := [label for label, code in distinct.items() if code is None]:
            raise ValueError(
                f"column {i} of {name} has the label {unseen[0]!r}, which the fit has not seen: "
                f"its levels are {known}"
            )
        columns[i] = np.array([distinct[label] for label in labels], dtype=float)
    return np.column_stack(columns)


def decode(points: Points, levels: Levels) -> np.ndarray:
    """With labels in place of codes, as an array of objects if there are any."""
    table = points.astype(object) if levels else points
    for i, known in levels.items():
        table[:, i] = np.array(known, dtype=object)[points[:, i].astype(int)]
    return table


def indicators(x: Any, counts: LevelCounts) -> list[Any]:
    """For each column of labels, a column of 0 or 1 for each level. For NumPy or JAX arrays."""
    return [(x[:, i : i + 1] == np.arange(count)).astype(x.dtype) for i, count in counts]


def _columns(table: Any, n: int | None = None) -> list[np.ndarray]:
    if hasattr(table, "columns") and hasattr(table, "iloc"):
        return [np.asarray(table.iloc[:, i]) for i in range(table.shape[1])]
    array = table if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    if array.ndim < 2:
        array = array.reshape(-1, n if n and array.size in (0, n) else 1)
    if array.ndim > 2:
        raise ValueError(f"points must have a row each, not shape {array.shape}")
    return list(array.T)


def _holds_labels(column: Any) -> bool:
    """Text that is mostly numbers is a column of numbers, perhaps with a mistake in it."""
    if column.dtype.name == "category":
        return True
    if column.dtype.kind not in "OUS":
        return False
    values = [value for value in column.tolist() if not _is_missing(value)]
    return 2 * sum(map(_is_number, values)) < len(values)


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return not isinstance(value, str)
    return True


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label


def _plain(label: Any) -> Any:
    """As a file can hold it."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, Real) else str(label)
