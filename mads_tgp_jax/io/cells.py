"""A sheet's file as rows of text, and the dialect in which it was saved."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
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


class Aggregate(StoredNumber):
    """A workbook's formula over a range of its own column, which is no measurement."""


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
    if "\0" in text[:64]:  # A binary file has one early, and a note may have one later.
        raise ValueError(f"{path} is not text, as an old .xls file is not: {_SAVE_AS}")
    yield from delimited(text, _DELIMITERS, path, encoding)


def delimited(text: str, delimiters: str, path: Path, encoding: str = "utf-8") -> list[Cells]:
    """The text as it is read with each of the delimiters."""
    newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
    return [_split(text, Dialect(delimiter, newline, encoding), path) for delimiter in delimiters]


def _split(text: str, dialect: Dialect, path: Path) -> Cells:
    """Two stray quotation marks, such as ditto marks, would make one cell of the rows between."""
    lines, mark = io.StringIO(text, newline=""), dialect.delimiter
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    number = 0
    try:
        for cells in reader:
            least = 1 if mark == "\t" else len(cells) - 1  # delimiters, in a row that is swallowed
            for cell in (cell for cell in cells if "\n" in cell or "\r" in cell):
                if cell.count(mark) - cell.count(f"{mark} ") >= least > 0 and re.search(
                    r"\d", cell
                ):
                    raise csv.Error("it would join several rows")
            _add(rows, Row(number := number + 1, cells), path)
    except csv.Error as error:
        if mark != "\t":
            fault = f"row {number + 1} has a stray quotation mark ({error}): remove it"
            return Cells(rows, dialect, fault=fault)
        # Between tabs, a quotation mark is plain text unless it encloses its cell.
        rows = []
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            cells = [re.sub(r'^"(.*)"$', r"\1", cell) for cell in line.split(mark)]
            _add(rows, Row(number, cells), path)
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
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise OverflowError(f"it unpacks to over {_MOST_UNPACKED >> 20} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only_values)
                for only_values in (True, False)
            )
            # A library that calculates nothing stores 0 for each formula, and sets this flag.
            is_stale = bool(
                re.search(rb'fullCalcOnLoad="(1|true)', archive.read("xl/workbook.xml"))
            )
            pages = (page for page in values.worksheets if not page.title.startswith("#"))
            return [_worksheet(page, formulas[page.title], is_stale, path) for page in pages]
    except Exception as error:  # A damaged workbook may raise nearly anything.
        raise ValueError(f"{path} cannot be read as a workbook ({error}): {_SAVE_AS}") from None


def _worksheet(values: Any, formulas: Any, is_stale: bool, path: Path) -> Cells:
    rows: list[Row] = []
    for page in (values, formulas):
        page.reset_dimensions()  # Some programs state them wrongly.
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = [_shown(*both, is_stale) for both in islice(zip(*pair, strict=True), _MOST_COLUMNS)]
        if number > _MOST_LINES and any(cells):
            raise OverflowError(f"it has a row beyond the {_MOST_LINES:,}th")
        _add(rows, Row(number, cells), path)
    return Cells(rows, Dialect(is_workbook=True), values.title)


def _shown(cell: Any, formula: Any, is_stale: bool) -> str:
    """With all of its digits. A formula that was never calculated is shown as the formula."""
    value, source = cell.value, str(formula.value) if formula.data_type == "f" else ""
    column = source and rf"\$?{formula.column_letter}\$?\d*"
    if source and re.search(rf"(?<![!$\w]){column}:{column}(?!\w)", source):
        return Aggregate(source if value is None else value)
    if value is None or (source and is_stale and value == 0):
        return "" if cell.data_type in ("s", "str") else source
    if type(value) not in (int, float):
        return str(value)
    # In a format, a % that is quoted, or follows one of \\ _ *, does not multiply by 100.
    is_percentage = "%" in re.sub(r'".*?"|\[.*?]|[\\_*].', "", cell.number_format)
    return StoredNumber(f"{100 * value:.15g}%" if is_percentage else value)
