"""A sheet's file as rows of text, and the dialect in which it was saved."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mads_tgp_jax._common.numbers import StoredNumber
from mads_tgp_jax._common.text import encoding_of

MOST_ROWS = 100_000  # that are not empty
_MOST_UNPACKED = 2**27  # bytes, of a workbook
_MOST_COLUMNS = 1_000
_MOST_LINES = 200_000  # of a workbook, empty ones included
_DELIMITERS = ",;\t|"
_SAVE_AS = "save it as CSV or .xlsx"


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]


class Dialect(NamedTuple):
    delimiter: str = ","
    newline: str = "\n"
    encoding: str = "utf-8"
    is_workbook: bool = False


class Cells(NamedTuple):
    """One way to read a file: with one delimiter, or one worksheet. It has no empty rows."""

    rows: list[Row]
    dialect: Dialect
    worksheet: str = ""
    fault: str | None = None  # why the rest of the file could not be read in this way


def readings(data: bytes, path: Path, words: str = "") -> Iterator[Cells]:
    """Each way to read the file: with each delimiter, or each worksheet of a workbook.

    `words` are the names and labels that it is expected to hold.
    """
    if data.startswith(b"PK\x03\x04"):
        yield from _worksheets(data, path)
        return
    encoding = encoding_of(data, words)
    text = data.decode(encoding, "replace").removeprefix("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not text, as an old .xls file is not: {_SAVE_AS}")
    yield from delimited(text, _DELIMITERS, path, encoding)


def delimited(text: str, delimiters: str, path: Path, encoding: str = "utf-8") -> list[Cells]:
    """The text as it is read with each of the delimiters."""
    newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
    return [_split(text, Dialect(delimiter, newline, encoding), path) for delimiter in delimiters]


def _split(text: str, dialect: Dialect, path: Path) -> Cells:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            _add(rows, Row(number, cells), path)
    except csv.Error as error:
        return Cells(rows, dialect, fault=f"row {number + 1} has a stray quotation mark ({error})")
    return Cells(rows, dialect)


def _add(rows: list[Row], row: Row, path: Path) -> None:
    if "".join(row.cells).strip():
        rows.append(row)
    if len(rows) > MOST_ROWS + 1:  # and the header
        raise ValueError(f"{path} has over {MOST_ROWS:,} rows, which is too many for a sheet")


def _worksheets(data: bytes, path: Path) -> list[Cells]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"reading {path.name} needs this package's `xlsx` extra (openpyxl); or save it as CSV"
        ) from None
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(member.file_size for member in members) > _MOST_UNPACKED:
            raise OverflowError(f"it unpacks to over {_MOST_UNPACKED >> 20} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only_values)
                for only_values in (True, False)
            )
            return [_worksheet(page, formulas[page.title], path) for page in values.worksheets]
    except Exception as error:  # A damaged workbook may raise nearly anything.
        raise ValueError(f"{path} cannot be read as a workbook ({error}): {_SAVE_AS}") from None


def _worksheet(values: Any, formulas: Any, path: Path) -> Cells:
    rows: list[Row] = []
    for page in (values, formulas):
        page.reset_dimensions()  # Some programs state them wrongly.
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = list(map(_shown, *(row[:_MOST_COLUMNS] for row in pair)))
        if number > _MOST_LINES and any(cells):
            raise OverflowError(f"it has a row beyond the {_MOST_LINES:,}th")
        _add(rows, Row(number, cells), path)
    return Cells(rows, Dialect(is_workbook=True), values.title)


def _shown(cell: Any, formula: Any) -> str:
    """With all of its digits. A formula that was never calculated must not pass for a blank."""
    if (value := cell.value) is None:
        is_empty_text = cell.data_type in ("s", "str")
        return str(formula.value) if formula.data_type == "f" and not is_empty_text else ""
    if type(value) not in (int, float):
        return str(value)
    is_percentage = "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
    return StoredNumber(f"{100 * value:.15g}%" if is_percentage else value)
