"""Points and tables whose entries have names: dicts, named tuples, records and data frames."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

VARIABLE = " (variable)"  # ends a variable's name in a history's table, if "f" or the like has it
OUTPUT = " (output)"  # the same, of an output
BOOKKEEPING = ("evaluation", "feasible", "step", "cheap", "seconds", "error")  # its other columns


def columns_of(given: Any) -> dict[Any, np.ndarray] | None:
    """The columns of a table, of one point with names, or of a list of such points."""
    if is_frame(given):
        return {name: np.asarray(given[name]) for name in given.columns}
    if isinstance(given, np.ndarray) and given.dtype.names:
        return {name: np.ravel(given[name]) for name in given.dtype.names}
    if (point := fields_of(given)) is not None:
        # A single value stands for a whole column of it.
        try:
            columns = np.broadcast_arrays(*map(_column, point.values()))
        except ValueError:
            raise ValueError(f"the columns {list(point)} differ in length") from None
        return dict(zip(point, columns, strict=True))
    if not isinstance(given, list | tuple) or not given or fields_of(given[0]) is None:
        return None
    parts = [columns_of(point) or {} for point in given]
    for number, part in enumerate(parts):
        if part.keys() != parts[0].keys():
            raise ValueError(f"point {number} has the names {list(part)}, not {list(parts[0])}")
    return {name: _joined([part[name] for part in parts]) for name in parts[0]}


def fields_of(point: Any, names: Sequence[str] = ()) -> Mapping[Any, Any] | None:
    """One point's values by name, or None if it has no names.

    A named tuple cannot have a field such as "flow rate", and pandas calls it "_2" if it is the
    third. Such a field gets the third of `names`.
    """
    if isinstance(point, Mapping) and not hasattr(point, "shape"):  # A sparse matrix may be a dict.
        return point
    if isinstance(point, tuple) and hasattr(point, "_fields"):
        fields = list(point._fields)
        if len(fields) == len(names):
            fields = [names[i] if name == f"_{i}" else name for i, name in enumerate(fields)]
        return dict(zip(fields, point, strict=True))
    if isinstance(point, np.void) and point.dtype.names:
        return dict(zip(point.dtype.names, point.tolist(), strict=True))
    if hasattr(point, "iloc") and point.ndim == 1:
        is_numbered = list(point.index) == list(range(len(point)))
        return None if is_numbered else dict(point.items())
    if hasattr(point, "keys") and not hasattr(point, "shape"):  # such as a database's row
        return dict(point)
    if is_dataclass(point) and not isinstance(point, type):
        return asdict(point)
    return vars(point) if isinstance(point, SimpleNamespace) else None


def key_for(name: Any, keys: Collection[Any]) -> Any:
    """The key under which a history's table has this variable: in a file, perhaps with a quote."""
    return next((key for key in (f"{name}{VARIABLE}", name, f"'{name}") if key in keys), name)


def is_frame(given: Any) -> bool:
    """Whether it is a data frame, of pandas or of a library like it."""
    return hasattr(given, "columns") and hasattr(given, "shape")


def _column(values: Any) -> np.ndarray:
    """NumPy would turn the 2 of [2, "none"] into text, and the True of [True, 2] into 1."""
    if hasattr(values, "dtype"):
        return np.ravel(values)
    column = np.array(values, dtype=object).ravel()
    kinds = set(map(type, column))
    return np.array(column.tolist()) if kinds in ({float}, {int}) else column


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    is_mixed = len({part.dtype.kind for part in parts}) > 1
    return np.concatenate(parts, dtype=object if is_mixed else None)
