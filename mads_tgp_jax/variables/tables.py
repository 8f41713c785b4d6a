"""The inputs of a fit, as columns with what their source says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.frames import columns_of


class Condition(NamedTuple):
    """The input `name` is in use only while `choice` has one of `labels`."""

    name: str
    choice: str
    labels: list[Any]
    stand_in: Any  # its value otherwise


@dataclass(frozen=True)
class Table:
    """The inputs of a fit, and what their source says of them. The dicts' keys are columns."""

    columns: list[np.ndarray]
    names: list[Any] | None = None
    # The levels that a column may hold, whether or not it does.
    declared: dict[int, list[Any]] = field(default_factory=dict)
    # A column's values are multiples of its step. Where the step is an int, they are ints.
    steps: dict[int, float] = field(default_factory=dict)
    # A run's labels in the order of their indices, which a user may give by mistake.
    choices: dict[int, list[Any]] = field(default_factory=dict)
    conditions: Sequence[Condition] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.column_stack(self.columns), dtype)

    def __len__(self) -> int:
        return len(self.columns[0])


def read_table(given: Any) -> Table | None:
    """None for an array, or anything else whose columns have no names."""
    if isinstance(given, Table):
        return given
    if hasattr(given, "iloc"):
        return _from_pandas(given)
    if (columns := columns_of(given)) is None:
        return None
    return _typed(list(columns.values()), plain_names(columns), {})


def plain_names(given: Any) -> list[Any]:
    """Names as a file can hold them: whole numbers or text."""
    return [int(name) if isinstance(name, Integral) else str(name) for name in given]


def _from_pandas(given: Any) -> Table:
    if given.ndim == 1:
        series = [given]
        names = [given.name] if isinstance(given.name, str) else None
    else:
        series = [given.iloc[:, i] for i in range(given.shape[1])]
        names = plain_names(given.columns)
    declared = {
        i: column.cat.categories.tolist()
        for i, column in enumerate(series)
        if column.dtype.name == "category"
    }
    return _typed([np.asarray(column) for column in series], names, declared)


def _typed(
    columns: list[np.ndarray], names: list[Any] | None, declared: dict[int, list[Any]]
) -> Table:
    whole = [i for i, column in enumerate(columns) if column.dtype.kind in "biu"]
    return Table(columns, names, declared, steps=dict.fromkeys(whole, 1))
