"""A history as a CSV file: how its cells are written, and the file read back."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import key_for
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.outputs import names_of
from mads_tgp_jax.variables.levels import place_of
from mads_tgp_jax.variables.naming import Naming

_REREAD = re.compile(r"[\s$(.]*\d[\d\s.,:/%)-]*([eE][-+]?\d+)?")
_WHOLE = re.compile(r"0|[1-9]\d{0,10}")  # It is shown as it was written.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_OUTPUT = re.compile(r"f|[fc]\[\d+\]")
_BESIDE = re.compile(
    rf"{_OUTPUT.pattern}|feasible|step|cheap|seconds|error|"
)  # columns of no variable
_MISSING = ("", "na", "n/a", "#n/a", "none", "null")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234


def write_csv(path: str | os.PathLike[str], columns: dict[str, Any]) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def as_text(label: Any) -> Any:
    """A spreadsheet would make a number of the text 007 or 1E5, and a date of 3-4."""
    if not isinstance(label, str):
        return "None" if label is None else label
    is_reread = _REREAD.fullmatch(label) and not _WHOLE.fullmatch(label)
    # A label's own quote is doubled, or it could not be told from one that was added.
    return f"'{label}" if is_reread or label.startswith("'") else label


def label_cell(label: Any) -> str:
    return str(_cell(as_text(label)))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run a simulator's message that starts like a formula.
        return "'" * value.startswith(_FORMULA) + value
    return None if value is None or value != value else np.array(value).item()


def is_table(path: str | os.PathLike[str]) -> bool:
    """Whether the file is a table rather than a journal, whose lines are JSON objects."""
    text = _text_of(path)
    if text.lstrip().startswith("{"):
        return False
    return Path(path).suffix.lower() in (".csv", ".tsv") or _from_header(text) is not None


def read_csv(
    path: str | os.PathLike[str], n: int, naming: Naming, objectives: int
) -> list[tuple[Point, Outcome]]:
    """Each row's point and outcome. A label that is not one of ours gets the index -1."""
    sheet = _Sheet(path, naming.titles(n))
    variables = sheet.variables(n, naming)
    outputs = sheet.outputs(objectives, variables)
    pairs = []
    for line, row in sheet.rows:
        if "step" in row and row.get("cheap", "").lower() == "true" and "cheap" not in variables:
            continue
        x: Any = [
            sheet.label(row[name], naming.choices[i])
            if i in naming.choices
            else sheet.number(line, name, row[name])
            for i, name in enumerate(variables)
        ]
        x = naming.conditions.settle(np.array(x, dtype=float))
        if lacking := [name for name, v in zip(variables, x, strict=True) if not np.isfinite(v)]:
            raise ValueError(f"{path}, line {line}: {lacking[0]!r} has no finite value")
        values = [sheet.number(line, name, row[name]) for name in outputs]
        outcome = read((values[:objectives], values[objectives:]), objectives)
        pairs.append((x, outcome))
    return pairs


class _Sheet:
    """The cells of a file that `write_csv` wrote, and that a spreadsheet may have saved again."""

    def __init__(self, path: str | os.PathLike[str], names: list[str]) -> None:
        self._path = path
        delimiter, ((_, header), *rows) = _from_header(_text_of(path)) or (",", [(0, [""])])
        self._header = _respelled([name.strip() for name in header], names)
        if not {"f", "f[0]"} & set(self._header):
            raise ValueError(f"{path} has no header with a column 'f', as History.to_csv writes")
        if twice := [name for name in self._header if name and self._header.count(name) > 1]:
            raise ValueError(f"{path} has two columns {twice[0]!r}")
        width = max(i for i, name in enumerate(self._header) if name) + 1
        self.rows: list[tuple[int, dict[str, str]]] = []
        for line, cells in rows:
            if len(cells) < width or "".join(cells[len(header) :]).strip():
                raise ValueError(f"{path}, line {line}: {len(cells)} cells under {width} columns")
            self.rows.append((line, dict(zip(self._header, cells, strict=False))))
        self._decimal = "." if delimiter == "," else _decimal_sign(rows)

    def variables(self, n: int, naming: Naming) -> list[str]:
        """The column of each variable."""
        header, names = self._header, naming.titles(n)
        columns = [key_for(name.strip(), header) for name in names]
        # `to_csv` puts the variables between the evaluation's number and the outputs.
        end = max(i for i, name in enumerate(header) if name in ("f", "f[0]"))
        theirs = header[header.index("evaluation") + 1 : end] if "evaluation" in header else []
        others = [name for name in theirs if name not in columns and not _BESIDE.fullmatch(name)]
        if set(columns) <= set(header) and not others:
            return columns
        if len(theirs) == n and (naming.names is None or theirs == Naming().titles(n)):
            return theirs  # One side has no names to match.
        raise ValueError(f"{self._path} has the variables {theirs or header}, not {names}")

    def outputs(self, objectives: int, variables: list[str]) -> list[str]:
        """The columns of the objectives, and then of the constraints."""
        given = [name for name in self._header if _OUTPUT.fullmatch(name) and name not in variables]
        wanted = names_of(objectives, sum(name.startswith("c") for name in given))
        if set(given) != set(wanted):
            raise ValueError(f"{self._path} has the outputs {given}, but this run has {wanted}")
        return wanted

    def number(self, line: int, column: str, cell: str) -> float:
        text, place = cell.strip(), f"{self._path}, line {line}: {column!r} is {cell!r}"
        if text.lower() in _MISSING:
            return np.nan
        if self._decimal is None and _GROUPED.fullmatch(text):
            raise ValueError(f"{place}, which may be a fraction or thousands: save it with commas")
        if (value := self._parsed(text)) is None:
            raise ValueError(f"{place}, which is not a plain number")
        return value

    def label(self, cell: str, labels: Sequence[Any]) -> int:
        written = [label_cell(label) for label in labels]
        if cell in written:
            return written.index(cell)
        text = normalize("NFC", cell.strip())
        if (place := place_of(text, labels)) is not None:
            return place
        # A spreadsheet saves True as TRUE, and 2.0 as 2.
        value = {"true": True, "false": False}.get(text.lower(), self._parsed(text))
        return labels.index(value) if value is not None and value in labels else -1

    def _parsed(self, text: str) -> float | None:
        if self._decimal == "," and _GROUPED.fullmatch(text) and "." in text:
            return None
        text = text if self._decimal == "." else text.replace(",", ".")
        try:
            return float(text.replace("−", "-"))
        except ValueError:
            return None


def _text_of(path: str | os.PathLike[str]) -> str:
    return text_of(Path(path).read_bytes())


def _respelled(header: list[str], names: list[str]) -> list[str]:
    """With our spelling of each column that differs only in its case, or in how an é is stored."""

    def folded(text: str) -> str:
        return normalize("NFC", text).lower()

    lacking = {folded(name): name for name in names if name not in header}
    respelled = []
    for column in header:
        is_ours = folded(column) == "evaluation" or _BESIDE.fullmatch(folded(column))
        if column not in names:
            column = lacking.get(folded(column), folded(column) if is_ours else column)
        respelled.append(column)
    return respelled


def _decimal_sign(rows: list[tuple[int, list[str]]]) -> str | None:
    """A point or a comma, by the numbers that leave no doubt. None if they do not settle it."""
    cells = [cell.strip() for _, row in rows for cell in row]
    fractions = [cell for cell in cells if _FRACTION.fullmatch(cell)]
    signs = {"," if "," in cell else "." for cell in fractions if not _GROUPED.fullmatch(cell)}
    return signs.pop() if len(signs) == 1 else None


def _from_header(text: str) -> tuple[str, list[tuple[int, list[str]]]] | None:
    """The delimiter, and the rows that are not blank from the header on, each with its line."""
    for delimiter in ",;\t":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        try:
            rows = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        except csv.Error:
            continue
        for start, (_, cells) in enumerate(rows):
            if len(cells) > 1 and {"f", "f[0]"} & {cell.strip().lower() for cell in cells}:
                return delimiter, rows[start:]
    return None
