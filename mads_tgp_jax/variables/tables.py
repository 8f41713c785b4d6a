"""Tables of many points: the variables that their columns imply, and their rows as vectors.

Everything here works on whole columns, since a prediction may take millions of points.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax._common.frames import columns_of, fields_of, is_frame, key_for
from mads_tgp_jax._common.rows import unmasked
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.levels import encode, holds_labels, in_order, levels_of
from mads_tgp_jax.variables.variables import Variables


def unbounded(
    n: int, names: Sequence[Any] | None, choices: Mapping[int, Any], steps: Mapping[int, float]
) -> Variables:
    """Variables without bounds. One whose step is an int is an integer."""
    box = Box(
        np.full(n, -np.inf), np.full(n, np.inf), np.array([steps.get(i, 0) for i in range(n)])
    )
    integers = tuple(i for i, step in steps.items() if isinstance(step, int))
    return Variables(tuple(names or labels(None, n)), bool(names), choices, integers, box=box)


def titles_of(variables: Variables) -> list[str]:
    """The names. If a frame has numbers for them, they are x[0], x[1], ..."""
    are_text = all(isinstance(name, str) for name in variables.names)
    return labels(variables.names if are_text else None, len(variables))


def column_index(variables: Variables, key: Any, what: str) -> int:
    """The column that an entry of the argument `what` means, by its name or its index."""
    if isinstance(key, str) and key in variables.names:
        return variables.names.index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(variables):
        return int(key)
    raise ValueError(f"{what} has {key!r}, which is no column of X's {len(variables)}")


def read_table(
    given: Any, categorical: Sequence[int | str] | None, known: Variables | None = None
) -> tuple[Variables, list[np.ndarray]]:
    """The variables of a table or an array, and its columns. Anything else has none.

    A column holds labels if it is in `categorical`, has a categorical type, or holds text. With
    `known` variables, only the labels of further columns are added to them.
    """
    given = given.to_frame() if nw.dependencies.is_pandas_like_series(given) else given
    found = columns_of(given)
    columns = list(found.values()) if found else _columns_of_array(given, categorical)
    if known is None:
        whole = [i for i, column in enumerate(columns) if found and column.dtype.kind in "biu"]
        names, steps = _plain_names(found or ()), dict.fromkeys(whole, 1)
        known = unbounded(len(columns), names, _categories(given), steps)
    chosen = {
        *known.choices,
        *(column_index(known, key, "categorical") for key in categorical or ()),
    }
    others = ((i, column) for i, column in enumerate(columns) if i not in chosen)
    chosen |= {i for i, column in others if holds_labels(_place(known, i, "X"), column)}
    choices = {
        i: levels_of(_place(known, i, "X"), columns[i], known.choices.get(i, ()))
        for i in sorted(chosen)
    }
    # A number that has become a label needs an index as its stand-in.
    is_new = np.isin(np.arange(len(known)), list(chosen - set(known.choices)))
    resting = tuple(np.where(is_new, 0.0, known.conditions.resting).tolist())
    conditions = replace(known.conditions, resting=resting)
    return replace(known, choices=choices, conditions=conditions), columns


def read_points(variables: Variables, what: str, given: Any) -> Points:
    """The vector of each point, as a row. A vector is one point, or with a single variable many.

    Whatever has names is matched by name, and anything else holds values in the variables' order.
    An array of numbers is not copied.
    """
    if (columns := _by_name(variables, what, given)) is not None:
        return vectors_of(variables, what, columns)
    if not variables.choices:
        return as_rows(what, finite_array(what, given), len(variables))
    rows = as_rows(what, given, len(variables))
    return vectors_of(variables, what, list(rows.T), by_text=False)


def vectors_of(
    variables: Variables, what: str, columns: Sequence[np.ndarray], by_text: bool = True
) -> Points:
    """From a column of values for each variable. The value of one that is not in use is ignored.

    Only `by_text` may a number stand for a label that is text, as in a table that was a file.
    """
    x, conditions = np.zeros((len(columns[0]), len(columns))), variables.conditions
    # Each choice is read before the variables that depend on it.
    for i in dict.fromkeys([*(need.choice for need in conditions.needs), *range(len(columns))]):
        used: Any = conditions.in_use(x)[:, i] if conditions else slice(None)
        place, column = _place(variables, i, what), columns[i]
        if i in variables.choices:
            x[used, i] = encode(place, column[used], variables.choices[i], by_text)
        else:
            x[:, i] = finite_array(place, np.where(used, column, 0) if conditions else column)
    return conditions.settle(x)


def as_rows(what: str, given: Any, n: int) -> np.ndarray:
    """An array with `n` columns. The entries of a list stay the objects that they are."""
    array = _as_array(given)
    if array.ndim < 2 and (n == 1 or array.size in (0, n)):
        array = array.reshape(-1, n)
    if array.ndim != 2 or array.shape[1] != n:
        raise ValueError(f"{what} must have {n} columns, like X, not shape {array.shape}")
    return array


def finite_array(name: str, values: Any) -> np.ndarray:
    """Makes no copy of a numeric array, which may hold millions of points."""
    try:
        array = np.asarray(unmasked(values))
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = array if array.dtype.kind in "fiu" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return array


def is_by_name(points: Any) -> bool:
    """Whether it is one point with names, or a list of such points."""
    return fields_of(_first(points)) is not None


def _first(points: Any) -> Any:
    is_list = isinstance(points, list | tuple) and fields_of(points) is None
    return points[0] if is_list and points else points


def _by_name(variables: Variables, what: str, given: Any) -> list[np.ndarray] | None:
    """The columns in the variables' order. None if the points are to be read by position."""
    n, is_dict = len(variables), isinstance(_first(given), Mapping)
    names = list(variables.names) if variables.is_named else []
    names = titles_of(variables) if is_dict else names
    if n == 1 and nw.dependencies.is_pandas_like_series(given):
        # With a single variable, a Series holds many points, unless it is a table's row.
        title = titles_of(variables)[0]
        return [np.ravel(given[title] if title in given.index else given)]
    # A point may lack a variable that has a condition.
    absent = {variables.names[need.variable]: np.nan for need in variables.conditions.needs}
    if is_by_name(given) and _first(given) is not given:
        given = [absent | dict(fields_of(point, names) or {}) for point in given]
    if not (found := columns_of(fields_of(given, names) or given)):
        return None
    columns = dict(zip(_plain_names(found), found.values(), strict=True))
    count = len(next(iter(columns.values())))
    columns |= {name: np.full(count, np.nan) for name in absent if name not in columns}
    keys, numbers = [key_for(name, columns) for name in names], list(range(n))
    # A table may have other columns, but in a dict they are more likely a mistake.
    if names and set(keys) <= set(columns) and (len(columns) == n or not is_dict):
        return [columns[key] for key in keys]
    # pandas numbers an array's columns. Those numbers in another order are a mistake too.
    if list(columns) == numbers:
        is_positional = not set(numbers) & set(names)
    else:
        is_positional = not names and len(columns) == n and set(columns) != set(numbers)
    if is_positional:
        return list(columns.values())
    kind = "names" if is_dict else "columns"
    raise ValueError(f"{what} has the {kind} {list(columns)}, but X had {names or numbers}")


def _as_array(given: Any) -> np.ndarray:
    given = unmasked(given)
    return given if isinstance(given, np.ndarray) else np.array(given, dtype=object)


def _columns_of_array(given: Any, categorical: Sequence[int | str] | None) -> list[np.ndarray]:
    array = _as_array(given)
    if array.ndim not in (1, 2) or not array.size:
        return []
    columns = list(map(np.ravel, array.reshape(len(array), -1).T))
    # Where everything is text, as from `csv.reader`, text is no sign of a label.
    if all(isinstance(entry, str) for entry in array.flat):
        for i in set(range(len(columns))) - set(categorical or ()):
            with suppress(ValueError):
                columns[i] = columns[i].astype(float)
    return columns


def _categories(given: Any) -> dict[int, list[Any]]:
    """The labels that each categorical column of a frame declares, whether or not it holds them.

    Polars and Arrow may list them as they happened to appear. Such a list is sorted.
    """
    is_pandas = nw.dependencies.is_pandas_like_dataframe(given)
    columns = nw.from_native(given, eager_only=True).iter_columns() if is_frame(given) else ()
    return {
        i: column.cat.get_categories().to_list()
        if is_pandas or nw.is_ordered_categorical(column)
        else in_order(column.cat.get_categories())
        for i, column in enumerate(columns)
        if column.dtype in (nw.Categorical, nw.Enum)
    }


def _plain_names(given: Any) -> list[Any]:
    """Names as a file can hold them: whole numbers or text."""
    return [int(name) if isinstance(name, Integral) else str(name) for name in given]


def _place(variables: Variables, i: int, what: str) -> str:
    return f"column {variables.names[i] if variables.is_named else i!r} of {what}"
