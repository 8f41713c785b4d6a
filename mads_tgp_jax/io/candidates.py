"""The argument `candidates`: a frame or a sheet, as `Variables` whose box has only its rows."""

import contextlib
import csv
import io
import os
import re
import statistics
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax._common.frames import columns_of, is_table
from mads_tgp_jax._common.numbers import decimal_signs, number_in
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.io.cells import Cells, readings
from mads_tgp_jax.io.tables import is_no_number
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.catalogue import Catalogue, Names
from mads_tgp_jax.variables.levels import MAX_LEVELS, is_missing
from mads_tgp_jax.variables.variables import Variables

_HEAD = 2**17  # So many bytes tell a file's delimiter,
_SAMPLE = 200  # and so many cells tell a column's kind and decimal sign.


def read_candidates(given: Any) -> Variables:
    """A row that is listed twice counts once."""
    if isinstance(given, str | os.PathLike):
        columns, numbers = columns_in(path := Path(given).expanduser())
        source = str(path)
    elif is_table(given):
        if getattr(getattr(given, "index", None), "inferred_type", None) == "string":
            given = given.reset_index()  # In pandas, the rows' names are often the index.
        columns, source = columns_of(given) or {}, "candidates"
        numbers = range(max(map(len, columns.values()), default=0))
    else:
        raise TypeError(f"candidates must be a data frame or a sheet's path, not {type(given)}")
    if not all(isinstance(name, str) and name for name in columns):
        raise TypeError(f"the columns of {source} need text as their names, not {list(columns)}")
    rows, labels = np.empty((len(numbers), len(columns))), dict[int, Any]()
    for i, (name, column) in enumerate(columns.items()):
        rows[:, i], labels[i] = _coded(column)
        for row in np.flatnonzero(~(np.abs(rows[:, i]) < 1e20))[:1]:
            raise ValueError(
                f"{source}, row {numbers[row]}, column {name!r}: every row needs a value there, of "
                f"the same kind as the others, and not {column[row : row + 1].tolist()[0]!r}"
            )
    if len(rows) and not any(len(listed or ()) == len(rows) for listed in labels.values()):
        rows = rows[np.sort(np.unique(rows + 0.0, axis=0, return_index=True)[1])]
    # Text is numbered as it first appears, so the entries of a unique column are 0, 1, 2, ...
    unique = [i for i, listed in labels.items() if len(listed or ()) == len(rows)]
    choices = {i: listed for i, listed in labels.items() if listed}
    for i, listed in choices.items():
        is_carried = isinstance(listed[0], str) and (i in unique or len(listed) > MAX_LEVELS)
        choices[i] = Names(listed) if is_carried else tuple(listed)
    carried = [i for i, listed in choices.items() if isinstance(listed, Names)]
    if len(rows) < 2 or not np.delete(np.ptp(rows, axis=0), carried).any():
        raise ValueError(f"{source} needs rows that differ in a column of numbers or of labels")
    kinds = [column.dtype.kind for column in columns.values()]
    integers = tuple(i for i, kind in enumerate(kinds) if kind in "iu")
    steps = 1.0 * np.isin(np.arange(len(columns)), [*integers, *choices])
    catalogue = Catalogue(rows, next((i for i in unique if i in carried), None), steps > 0)
    box = Box(rows.min(axis=0), rows.max(axis=0), steps, names=tuple(columns), rows=catalogue)
    return replace(Variables(tuple(columns), True, choices, integers).within(box), observable=box)


def _coded(column: np.ndarray) -> tuple[Values, Sequence[Any] | None]:
    """The column's entries in the vectors, with NaN for a bad one; and any labels."""
    if column.dtype.kind in "fiu":
        return column.astype(float), None
    cells = column.tolist()
    kinds = Counter(type(cell) for cell in cells if not is_missing(cell))
    kind = next((kind for kind, _ in kinds.most_common(1)), str)
    if not issubclass(kind, str | bool):
        return np.array([cell if isinstance(cell, Real) else np.nan for cell in cells], float), None
    places: dict[Any, int] = {False: 0, True: 1} if kind is bool else {}
    codes = [
        places.setdefault(cell, len(places)) if isinstance(cell, kind) and cell != "" else np.nan
        for cell in cells
    ]
    return np.array(codes, dtype=float), list(places)


def columns_in(path: Path) -> tuple[dict[str, np.ndarray], Sequence[int]]:
    """The columns that have a title and a value, and the number of each row."""
    data = path.read_bytes()
    is_long = len(data) > _HEAD and not zipfile.is_zipfile(path)
    ways = [way for way in readings(data[:_HEAD] if is_long else data, path) if way.rows]
    if not ways:
        raise ValueError(f"{path} is empty")
    if ways[0].dialect.is_workbook and len(ways) > 1:
        raise ValueError(f"{path} has several worksheets: begin the name of each other one with #")
    # A comma may be a decimal sign, but most rows hold no semicolon or tab by chance.
    cells = max(ways, key=lambda w: (_width(w) > 1 and w.dialect.delimiter in ";\t", _width(w)))
    rows: Iterable[Any] = cells.rows
    if is_long:  # `readings` would split all of it with each delimiter, and stop at 100,000 rows.
        text = io.StringIO(text_of(data), newline="")
        rows = enumerate(csv.reader(text, delimiter=cells.dialect.delimiter), 1)
    elif cells.fault:
        raise ValueError(f"{path}: {cells.fault}")
    # The header is the first full row. Only a first column, of row numbers, may lack a title.
    width, titles, numbers, body = _width(cells), list[str](), [], []
    for number, row in rows:
        if not titles:
            titles = [cell.strip() for cell in row] * (_filled(["#", *row[1:]]) >= width)
        elif any(cell.strip() for cell in row[len(titles) :]):
            raise ValueError(f"{path}, row {number}: {len(row)} cells under {len(titles)} columns")
        elif any(row) and not row[0].startswith("# "):
            numbers.append(number)
            body.append(row)
    if twice := [title for title, count in Counter(titles).items() if title and count > 1]:
        raise ValueError(f"{path} has two columns {twice[0]!r}")
    if len(body) > 1 and _is_of_units(*body[:2]):
        del body[0], numbers[0]
    signs = decimal_signs(cell for row in body[:_SAMPLE] for cell in row)
    decimal = signs.pop() if len(signs) == 1 else "," if cells.dialect.delimiter == ";" else "."
    columns = {
        title: _typed([row[i] if i < len(row) else "" for row in body], decimal)
        for i, title in enumerate(titles)
        if title and any(row[i:] and row[i].strip() for row in body)
    }
    return columns, numbers


def _width(cells: Cells) -> int:
    return statistics.median_high(_filled(row.cells) for row in cells.rows)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_of_units(first: list[str], second: list[str]) -> bool:
    """Whether the first row has words, and no number, above the second's numbers."""
    pairs = zip(first, second, strict=False)
    above = [cell for cell, below in pairs if number_in(below, ".") is not None]
    return all(number_in(cell, ".") is None for cell in above) and not all(map(is_no_number, above))


def _typed(cells: list[str], decimal: str) -> np.ndarray:
    """Numbers if most cells are, and otherwise text. `decimal` is the sheet's usual sign."""
    sample = [cell for cell in cells[:: len(cells) // _SAMPLE + 1] if not is_no_number(cell)]
    signs = decimal_signs(sample)
    decimal = signs.pop() if len(signs) == 1 else decimal
    count = sum(number_in(cell, decimal) is not None for cell in sample)
    if 2 * count <= len(sample) or any(re.fullmatch(r"'.*|0\d+", cell) for cell in sample):
        return np.array([cell.strip().removeprefix("'") for cell in cells], dtype=object)
    for kind in (int, float) if decimal == "." else (int,):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array(list(map(kind, cells)), dtype=kind)
    values = ((number_in(cell, decimal), cell) for cell in cells)
    return np.array([cell if value is None else value for value, cell in values], dtype=object)
