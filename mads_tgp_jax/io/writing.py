"""New rows for a sheet, in its own columns and dialect."""

import csv
import io
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.frames import VARIABLE
from mads_tgp_jax._common.numbers import decimal_signs, plain
from mads_tgp_jax.io.cells import Dialect
from mads_tgp_jax.io.escaping import label_cell
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.variables import Variables


def first_lines(problem: Problem, path: Path, more: Sequence[str] = ()) -> bytes:
    """Of a new sheet, with `more` titles last. Excel needs a byte-order mark to see UTF-8."""
    titles = [*problem.variables.names, *problem.columns(), *more]
    is_ascii = all(
        str(word).isascii() for word in chain(titles, *problem.variables.choices.values())
    )
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    header = lines([list(map(label_cell, titles))], Dialect(delimiter))
    return header.encode("utf-8" if is_ascii else "utf-8-sig")


def rows_for(sheet: Sheet, points: Points, variables: Variables) -> list[list[str]]:
    """Their outputs, and all other columns, are blank."""
    rows = []
    for x in points:
        cells = [""] * sheet.width
        for name, value in variables.params(x).items():
            if (column := sheet.header.columns.get((name, VARIABLE))) is None:
                if variables.box.rows:  # The candidate's name is enough.
                    continue
                raise ValueError(
                    f"add a column {name!r} to {sheet.path}: old rows may leave it blank"
                )
            is_label = variables.names.index(name) in variables.choices
            cells[column] = _cell(value, is_label, sheet.decimal_of(column), sheet)
            cells[column] += "%" * (column in sheet.percentages)
        rows.append(cells)
    return rows


def _cell(value: Any, is_label: bool, decimal: str, sheet: Sheet) -> str:
    if is_label and not isinstance(value, float):
        return label_cell(value)
    text = plain([value]).replace(".", decimal)
    # Where a sheet has both signs, 1,234 could not be read back. 1,2340 can.
    is_ambiguous = sheet.has_both_signs and decimal in text and not decimal_signs([text])
    return text + "0" * is_ambiguous


def lines(rows: Sequence[Sequence[str]], dialect: Dialect) -> str:
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=dialect.delimiter, lineterminator=dialect.newline).writerows(rows)
    return text.getvalue()


def extended(data: bytes, rows: Sequence[Sequence[str]], dialect: Dialect) -> bytes:
    has_line_end = data.endswith(tuple(end.encode(dialect.encoding) for end in "\r\n"))
    text = dialect.newline * (not has_line_end) + lines(rows, dialect)
    try:
        return data + text.encode(dialect.encoding)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"the sheet's encoding has no {text[error.start]!r}: save it as CSV UTF-8"
        ) from None
