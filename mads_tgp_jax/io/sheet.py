"""The experiments in a sheet."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import BOOKKEEPING, OUTPUT
from mads_tgp_jax._common.numbers import AmbiguousError, decimal_signs, number_in, truth_in
from mads_tgp_jax.io.cells import Row, readings
from mads_tgp_jax.io.header import columns_named, find_header, folded
from mads_tgp_jax.io.spreadsheet import label_cell
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.variables.levels import place_of
from mads_tgp_jax.variables.naming import Naming

FAILED = ("failed", "fail", "failure", "error")
_NO_VALUE = ("na", "n/a", "nan", "none", "null", "-", "–", "—", "#n/a", "#div/0!", "#num!")
_SUMMARIES = {"total", "sum", "mean", "average", "avg", "median", "sd", "std", "stdev", "std dev"}
_SUMMARIES |= {"min", "minimum", "max", "maximum", "lower", "upper", "lower bound", "upper bound"}


class Experiment(NamedTuple):
    row: int
    x: Point
    outcome: Outcome | None  # None while it is still out


class Sheet:
    """Reads all of it, and raises for a cell that cannot be read.

    `notices` says which rows were left out, and of anything that was read with some doubt.
    """

    def __init__(self, path: Path, data: bytes, naming: Naming, goal: Goal) -> None:
        assert naming.names is not None
        self.path, self._naming, self._goal, self._variables = path, naming, goal, naming.names
        self._outputs = [name for name in goal.names if name not in naming.names]
        self.header = find_header(readings(data, path), naming.names, self._outputs, path)
        self.dialect, self._columns = self.header.cells.dialect, self.header.columns
        self.notices: list[str] = []
        rows = self._padded(self.header.cells.rows[self.header.place + 1 :])
        self.width = len(rows[-1].cells) if rows else len(self.header.titles)  # of a new row
        rows = self._without_summaries(rows)
        rows = [row for place, row in enumerate(rows) if self._is_experiment(row, place)]
        labelled = [naming.names[i] for i in naming.choices]
        numeric = {name: i for name, i in self._columns.items() if name not in labelled}
        self._signs = {i: decimal_signs(row.cells[i] for row in rows) for i in numeric.values()}
        signs = set().union(*self._signs.values())
        # A spreadsheet parts its cells by semicolons where the comma is the decimal sign.
        self._usual_sign = "," if self.dialect.delimiter == ";" else "."
        self._sheets_signs, self.has_both_signs = signs, len(signs) > 1
        self.decimal = next(iter(signs)) if len(signs) == 1 else self._usual_sign
        # One cell with the other sign may be a slip, and must not turn 1.250 into 1250.
        cells = (row.cells[i] for row in rows for i in numeric.values())
        others = sum(decimal_signs([cell]) - {self._usual_sign} != set() for cell in cells)
        self._has_a_slip = others == 1 and self.dialect.delimiter in ",;"
        self.percentages: set[int] = set()  # the columns whose cells end in %
        self._check_percentages(rows, numeric)
        self.experiments = list(filter(None, map(self._experiment, rows)))

    def decimal_of(self, column: int) -> str:
        """In which to write that column."""
        signs = self._signs.get(column, set())
        return next(iter(signs)) if len(signs) == 1 else self.decimal

    def _padded(self, rows: list[Row]) -> list[Row]:
        """A row that is too long has shifted cells, as after an unquoted 1,5."""
        width = len(self.header.titles)
        is_regular = len({len(row.cells) for row in rows}) == 1 and len(rows) > 1
        for number, cells in rows:
            is_long = len(cells) > width and not self.dialect.is_workbook
            is_comment = cells[0].lstrip().startswith("#")
            if is_long and not is_comment and ("".join(cells[width:]).strip() or not is_regular):
                raise ValueError(
                    f"{self.path}, row {number}: {len(cells)} cells under {width} columns. Put "
                    f"quotation marks around a cell that holds {self.dialect.delimiter!r}"
                )
        return [Row(number, cells + [""] * (width - len(cells))) for number, cells in rows]

    def _without_summaries(self, rows: list[Row]) -> list[Row]:
        """A row that begins with a word such as Average has numbers, but nobody ran it."""
        labels = {folded(str(label)) for own in self._naming.choices.values() for label in own}
        firsts = [folded(next(filter(str.strip, row.cells))).rstrip(":.") for row in rows]
        kept = []
        for row, first in zip(rows, firsts, strict=True):
            # A word that many rows begin with is something else, such as the name Max.
            if first in _SUMMARIES and first not in labels and firsts.count(first) == 1:
                self.notices.append(f"row {row.number} begins with {first!r}, so it is left out")
            else:
                kept.append(row)
        return kept

    def _is_experiment(self, row: Row, place: int) -> bool:
        """A row of units, a remark or a total has no number and no label under any variable."""
        ours = {name: row.cells[i].strip() for name, i in self._columns.items()}
        texts = [ours[name] for name in self._variables]
        has_value = any(
            self._label(text, self._naming.choices[i]) is not None
            if i in self._naming.choices
            else number_in(text, ".") is not None
            for i, text in enumerate(texts)
            if text and not (place == 0 and text == "-")
        )
        has_result = any(number_in(ours[name], ".") is not None for name in self._outputs)
        if has_value or (has_result and all(texts) and len(texts) > 1):
            return True
        is_header = row.cells == self.header.titles
        places = columns_named(row.cells, self._variables, self._outputs)
        if len(places) == len(self._columns) and places != self._columns:
            raise ValueError(
                f"{self.path}, row {row.number}: a second header has the columns in another "
                "order. Put all rows under one header"
            )
        if any(ours.values()) and not is_header and (place or has_result):
            self.notices.append(f"row {row.number} gives no variable a value, so it is left out")
        return False

    def _check_percentages(self, rows: list[Row], numeric: dict[str, int]) -> None:
        """78% is read as 78. Beside it, a bare 0.65 could be either."""
        for name, i in numeric.items():
            if not any(row.cells[i].strip().endswith("%") for row in rows):
                continue
            self.percentages.add(i)
            small = [own for own in self._goal.limits if own.name == name and 0 < own.value <= 1]
            meaning = f", so the limit {small[0]} means {small[0].value:g}%" if small else ""
            self.notices.append(
                f"in the column {name!r}, a cell such as 78% is read as 78{meaning}"
            )
            for row in rows:
                if "%" not in row.cells[i] and 0 < abs(number_in(row.cells[i], ",") or 0) <= 1:
                    raise self._error(row, name, "may or may not be a percentage: add its % sign")

    def _experiment(self, row: Row) -> Experiment | None:
        cells = {title.strip(): cell for title, cell in self._extras(row)}
        extras = {title: cell.strip() for title, cell in cells.items()}
        is_history = extras.keys() >= {"evaluation", "feasible", "step"}  # as `to_csv` writes
        is_cheap = is_history and extras.get("cheap", "").lower() == "true"
        if is_cheap or (x := self._point(row)) is None:
            return None
        texts = [folded(row.cells[self._columns[name]]) for name in self._outputs]
        cause = extras.get("error") or None if is_history else None
        if any(text in FAILED for text in texts):
            cause = cause or "it failed, by the sheet"
        if not any(texts) and not cause:
            return Experiment(row.number, x, None)
        outputs: dict[str, Any] = {
            name: math.nan if text in ("", *FAILED, *_NO_VALUE) else self._number(row, name)
            for name, text in zip(self._outputs, texts, strict=True)
        }
        for title, cell in cells.items():
            if cell.strip() and not (is_history and title in BOOKKEEPING):
                outputs.setdefault(title.removesuffix(OUTPUT), self._recorded(cell))
        outcome = self._goal.judged(Outcome(error=cause, outputs=outputs), self._naming.params(x))
        return Experiment(row.number, x, outcome)

    def _extras(self, row: Row) -> list[tuple[str, str]]:
        pairs = enumerate(zip(self.header.titles, row.cells, strict=False))
        return [own for i, own in pairs if i not in self._columns.values() and own[0].strip()]

    def _recorded(self, cell: str) -> float | str:
        with contextlib.suppress(AmbiguousError):
            if (value := number_in(cell, self.decimal)) is not None:
                return value
        return cell.strip()

    def _point(self, row: Row) -> Point | None:
        """None if it has a label that the problem lacks."""
        naming, x = self._naming, np.zeros(len(self._variables))
        # Each choice is read before the variables that depend on it.
        for i in dict.fromkeys(
            [*(need.choice for need in naming.conditions.needs), *range(len(x))]
        ):
            name = self._variables[i]
            if not naming.conditions.in_use(x)[i]:
                continue
            if not (
                text := row.cells[self._columns[name]].strip()
            ) and "" not in naming.choices.get(i, ()):
                raise self._error(row, name, "is blank, but a variable needs its value")
            if i not in naming.choices:
                x[i] = self._number(row, name)
                if not math.isfinite(x[i]):
                    raise self._error(row, name, "is not finite")
                if i in naming.integers and x[i] % 1:
                    raise self._error(row, name, "is not a whole number")
            elif (index := self._label(text, naming.choices[i])) is not None:
                x[i] = index
            else:
                cause = f"is not one of {list(naming.choices[i])}, so the row is left out"
                self.notices.append(str(self._error(row, name, cause)))
                return None
        return naming.conditions.settle(x)

    def _number(self, row: Row, name: str) -> float:
        text = row.cells[column := self._columns[name]]
        signs = self._signs[column] or self._sheets_signs
        if not signs and self._usual_sign in text:
            signs = {self._usual_sign}
        if self._has_a_slip and self._usual_sign in text:
            signs = signs | {self._usual_sign}
        try:
            value = number_in(text, next(iter(signs)) if len(signs) == 1 else None)
        except AmbiguousError as error:
            raise self._error(row, name, f"{error}: add a digit, or drop the separator") from None
        if value is None and (value := truth_in(folded(text))) is None:
            words = ", 'failed' or a blank" if name in self._outputs else ""
            hint = ": open the workbook and save it, to calculate its formulas" * (text[:1] == "=")
            raise self._error(row, name, f"is not a plain number{words}{hint}")
        return value

    def _label(self, text: str, labels: Sequence[Any]) -> int | None:
        if text in (written := [label_cell(label) for label in labels]):
            return written.index(text)
        if (index := place_of(text, labels)) is not None:
            return index
        alike = [i for i, label in enumerate(labels) if folded(str(label)) == folded(text)]
        # A spreadsheet saves 2.0 as 2, and perhaps 0.5 as 0,5.
        values = {number_in(text, sign) for sign in ".,"} - {None}
        alike = alike or [i for i, own in enumerate(labels) if own in values]
        return alike[0] if len(alike) == 1 else None

    def _error(self, row: Row, name: str, cause: str) -> ValueError:
        text = row.cells[column := self._columns[name]].strip()[:80]
        place = f"row {row.number}, column {name!r} ({_letters(column)}{row.number})"
        return ValueError(f"{self.path}, {place}: {repr(text) if text else 'the cell'} {cause}")


def _letters(column: int) -> str:
    """A, B, ..., Z, AA, ..."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
