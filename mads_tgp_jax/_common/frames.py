"""Points and tables whose entries have names: dicts, named tuples, records and data frames."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from types import SimpleNamespace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from mads_tgp_jax._common.rows import aligned, index_of, unmasked

VARIABLE = " (variable)"  # ends a variable's name in a history's table, if "f" or the like has it
OUTPUT = " (output)"  # the same, of an output
BOOKKEEPING = ("evaluation", "feasible", "step", "cheap", "seconds", "error")  # its other columns


def is_frame(given: Any) -> bool:
    """Whether it is a data frame: of pandas, Polars, Arrow, or another library of Narwhals."""
    return nw.dependencies.is_into_dataframe(given)


def is_table(given: Any) -> bool:
    """Whether it holds many points with names: a frame, records, or a list or dict of those."""
    if is_frame(given) or (isinstance(given, np.ndarray) and bool(given.dtype.names)):
        return True
    if (fields := fields_of(given)) is not None:
        return bool(fields) and all(np.ndim(value) == 1 for value in fields.values())
    return isinstance(given, list | tuple) and all(fields_of(row) is not None for row in given)


def columns_of(given: Any) -> dict[Any, np.ndarray] | None:
    """The columns of a table, or of one point with names. None if there are no names."""
    if is_frame(given):
        frame = nw.from_native(given, eager_only=True)
        return {series.name: _from_series(series) for series in frame.iter_columns()}
    if isinstance(given, np.ndarray) and given.dtype.names:
        return {name: np.ravel(unmasked(given[name])) for name in given.dtype.names}
    if (point := fields_of(given)) is not None:
        point = aligned("the table", point, index_of(point))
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


def rows_of(given: Any) -> list[Any]:
    """A table's rows as dicts, or the entries of a list or an array. Anything else is one row."""
    is_sequence = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if isinstance(given, list | tuple) or not is_table(given):
        return list(given) if is_sequence and fields_of(given) is None else [given]
    columns = columns_of(given) or {}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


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
    if nw.dependencies.is_pandas_like_series(point):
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


def _from_series(series: nw.Series[Any]) -> np.ndarray:
    """Arrow's `to_numpy` would give a missing entry of a dictionary some other entry's label."""
    has_gaps = series.dtype == nw.Categorical and series.null_count()
    return np.array(series.to_list(), dtype=object) if has_gaps else series.to_numpy()


def _column(values: Any) -> np.ndarray:
    """NumPy would turn the 2 of [2, "none"] into text, and the True of [True, 2] into 1."""
    if hasattr(values := unmasked(values), "dtype"):
        return np.ravel(values)
    column = np.array(values, dtype=object).ravel()
    kinds = set(map(type, column))
    return np.array(column.tolist()) if kinds in ({float}, {int}) else column


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    is_mixed = len({part.dtype.kind for part in parts}) > 1
    return np.concatenate(parts, dtype=object if is_mixed else None)
