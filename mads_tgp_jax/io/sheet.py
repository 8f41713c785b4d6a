"""A spreadsheet's text as rows of values: its numbers, its labels, and the rows to leave out."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.frames import OUTPUT, VARIABLE
from mads_tgp_jax._common.numbers import AmbiguousError, decimal_signs, number_in, truth_in
from mads_tgp_jax.io.cells import Aggregate, Row, readings
from mads_tgp_jax.io.escaping import label_cell
from mads_tgp_jax.io.header import Role, columns_named, find_header, folded
from mads_tgp_jax.io.percentages import check_percentages
from mads_tgp_jax.io.summaries import suspects
from mads_tgp_jax.io.tables import Experiment, is_no_number, outcome_in, without_bookkeeping
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.catalogue import Names
from mads_tgp_jax.variables.levels import MAX_LEVELS, misspelt, place_of
from mads_tgp_jax.variables.variables import are_numbers

_MARK = re.compile(r"#(\s|$|[^\W\d]+$)")  # It begins a row to leave out. #12 is a run's number.
_TO_LEAVE_OUT = "If the row is no experiment, begin its first cell with '# '"


class Sheet:
    """Reads all of it, and raises for a cell that cannot be read.

    `notices` says which rows were left out.
    """

    def __init__(self, path: Path, data: bytes, problem: Problem) -> None:
        self.path, self._problem, self._variables = path, problem, problem.variables
        names, choices = self._variables.names, self._variables.choices
        self._labels = [str(label) for labels in choices.values() for label in labels[:MAX_LEVELS]]
        words = "".join([*names, *problem.outputs, *self._labels])
        self.header = find_header(readings(data, path, words), problem, path)
        self.dialect, self._columns = self.header.cells.dialect, self.header.columns
        self._outputs = [role for role in self._columns if role[1] == OUTPUT]
        # The column of each variable that has one.
        self._places = {
            i: k
            for i, name in enumerate(names)
            if (k := self._columns.get((name, VARIABLE))) is not None
        }
        self.notices: list[str] = []
        rows = self._padded(self.header.cells.rows[self.header.place + 1 :])
        self.width = len(rows[-1].cells) if rows else len(self.header.titles)  # of a new row
        self._is_history = {"feasible", "step"} <= set(map(folded, self.header.titles))
        units = rows[0].cells if rows else self.header.titles
        rows = self._without_marked(rows)
        rows = [row for place, row in enumerate(rows) if self._is_experiment(row, place)]
        labelled = [(names[i], VARIABLE) for i in choices]
        numeric = {role: i for role, i in self._columns.items() if role not in labelled}
        self._signs = {i: decimal_signs(row.cells[i] for row in rows) for i in numeric.values()}
        signs = set().union(*self._signs.values())
        # A spreadsheet separates its cells by semicolons where the comma is the decimal sign.
        self._usual_sign = "," if self.dialect.delimiter == ";" else "."
        self._sheets_signs, self.has_both_signs = signs, len(signs) > 1
        self.decimal = next(iter(signs)) if len(signs) == 1 else self._usual_sign
        # One cell with the other sign may be a slip, and must not turn 1.250 into 1250.
        cells = (row.cells[i] for row in rows for i in numeric.values())
        others = sum(decimal_signs([cell]) - {self._usual_sign} != set() for cell in cells)
        self._has_a_slip = others == 1 and self.dialect.delimiter in ",;"
        rows = rows if self._is_history else self._without_summaries(rows, numeric)
        self.percentages = {i for i in numeric.values() if any("%" in row.cells[i] for row in rows)}
        for (name, _), i in numeric.items():
            title = (self.header.titles[i] + units[i]) * ("%" not in name)
            check_percentages(problem, name, [row.cells[i] for row in rows], title, f"in {path}, ")
        self.experiments = list(filter(None, map(self._experiment, rows)))

    def decimal_of(self, column: int) -> str:
        """The decimal sign in which to write that column."""
        signs = self._signs.get(column, set())
        return next(iter(signs)) if len(signs) == 1 else self.decimal

    def _padded(self, rows: list[Row]) -> list[Row]:
        """A row that is too long has shifted cells, as after an unquoted 1,5."""
        width = len(self.header.titles)
        is_regular = len({len(row.cells) for row in rows}) == 1 and len(rows) > 1
        for number, cells in rows:
            is_long = len(cells) > width and not self.dialect.is_workbook
            is_comment = re.match(r"\s*#(?!\s*\d)", cells[0])
            if is_long and not is_comment and ("".join(cells[width:]).strip() or not is_regular):
                raise ValueError(
                    f"{self.path}, row {number}: {len(cells)} cells under {width} columns. Put "
                    f"quotation marks around a cell that holds {self.dialect.delimiter!r}"
                )
        return [Row(number, cells + [""] * (width - len(cells))) for number, cells in rows]

    def _without_marked(self, rows: list[Row]) -> list[Row]:
        """Without those that begin with #, and those whose outputs are formulas over other rows."""
        firsts = [row.cells[0].strip() for row in rows]
        is_numbering = all(re.match(r"# *\d|$", first) for first in firsts)  # as in "# 1", "# 2"
        marks = set() if is_numbering else set(filter(_MARK.match, firsts)) - set(self._labels)
        return [
            row
            for row, first in zip(rows, firsts, strict=True)
            if first not in marks
            and not any(isinstance(row.cells[self._columns[r]], Aggregate) for r in self._outputs)
        ]

    def _without_summaries(self, rows: list[Row], numeric: dict[Role, int]) -> list[Row]:
        variables, left_out = self._variables, set()
        optional = {need.variable for need in variables.conditions.needs}
        optional |= {i for i, labels in variables.choices.items() if "" in labels}
        optional |= set(variables.earlier)
        if (table := variables.box.rows) is not None and table.name is not None:
            optional = set(self._places) - {table.name}
        required = [column for i, column in self._places.items() if i not in optional]
        others = [self._columns[r] for r in self._columns if r in self._outputs or r not in numeric]
        values = [[number_in(row.cells[i], self.decimal) for i in numeric.values()] for row in rows]
        for row, is_certain in suspects(rows, np.array(values, dtype=float), required, others):
            if is_certain:
                self.notices.append(f"row {row.number} is a summary, so it is left out")
            elif self._experiment(row):  # That raises first, for a cell that cannot be read.
                raise ValueError(
                    f"{self.path}, row {row.number} may be a summary or a target. {_TO_LEAVE_OUT}. "
                    "If it is one, put a number in its name or its note"
                )
            left_out.add(row.number)
        return [row for row in rows if row.number not in left_out]

    def _is_experiment(self, row: Row, place: int) -> bool:
        """A row of units or a remark has no number and no label in the problem's columns."""
        ours = {role: row.cells[i].strip() for role, i in self._columns.items()}
        has_value = any(
            self._label(text, self._variables.choices[i]) is not None
            if i in self._variables.choices
            else number_in(text, ".") is not None
            for i, column in self._places.items()
            if (text := row.cells[column].strip()) and not (place == 0 and text == "-")
        )
        if has_value or any(number_in(ours[role], ".") is not None for role in self._outputs):
            return True
        is_header = row.cells == self.header.titles
        places = columns_named(row.cells, self._columns, self._problem)
        if len(places) == len(self._columns) and places != self._columns:
            raise ValueError(
                f"{self.path}, row {row.number}: a second header has the columns in another "
                "order. Put all rows under one header"
            )
        if any(ours.values()) and not is_header and place:
            self.notices.append(f"row {row.number} gives no variable a value, so it is left out")
        return False

    def _experiment(self, row: Row) -> Experiment | None:
        """None for a row of the cheap simulator."""
        pairs = enumerate(zip(self.header.titles, row.cells, strict=False))
        others = {
            title.strip(): cell for i, (title, cell) in pairs if i not in self._columns.values()
        }
        extras, cause, is_cheap = without_bookkeeping(others)
        if is_cheap:
            return None
        x = self._variables.assemble(lambda i: self._entry(row, i))
        cells: dict[str, Any] = {}
        for role in self._outputs:
            text = row.cells[self._columns[role]]
            cells[role[0]] = text if is_no_number(text) else self._number(row, role)
        for title, cell in extras.items():
            if title and cell.strip():
                cells.setdefault(title, self._recorded(cell))
        outcome = outcome_in(cells, self._problem, cause)
        return Experiment(row.number, x, outcome and self._problem.judge_row(x, outcome))

    def _recorded(self, cell: str) -> float | str:
        with contextlib.suppress(AmbiguousError):
            if (value := number_in(cell, self.decimal)) is not None:
                return value
        return cell.strip()

    def _entry(self, row: Row, i: int) -> float:
        """The i-th variable's entry in the row's vector."""
        variables = self._variables
        role, labels = (variables.names[i], VARIABLE), variables.choices.get(i, ())
        text = row.cells[self._places[i]].strip() if i in self._places else ""
        if not text and "" not in labels:
            if i in variables.earlier:
                return variables.place(i, variables.earlier[i])
            if (table := variables.box.rows) is not None and table.name not in (None, i):
                name = variables.names[table.name or 0], VARIABLE
                raise self._error(row, name, f"is none of the candidates. {_TO_LEAVE_OUT}")
            raise self._error(row, role, f"is blank, but a variable needs a value. {_TO_LEAVE_OUT}")
        if labels:
            index = self._label(text, labels)
            return self._dropped(row, i, text) if index is None else index
        if not math.isfinite(value := self._number(row, role)):
            raise self._error(row, role, "is not finite")
        if i in self._variables.integers and value % 1:
            raise self._error(row, role, "is not a whole number")
        return value

    def _dropped(self, row: Row, i: int, text: str) -> float:
        """The entry for a label that the problem does not list, unless it is one row's slip."""
        variables, role = self._variables, (self._variables.names[i], VARIABLE)
        if i in variables.carried:
            return variables.place(i, text.removeprefix("'"))
        if are_numbers(listed := variables.listed(i)):
            value = self._number(row, role)
            return variables.place(i, int(value) if value.is_integer() else value)
        column = (other.cells[self._places[i] :][:1] for other in self.header.cells.rows)
        is_lone = sum(cell.strip() == text for cells in column for cell in cells) == 1
        if is_lone and not self._is_history and (meant := misspelt(text, listed)):
            raise self._error(row, role, f"is no label: did you mean {meant!r}? {_TO_LEAVE_OUT}")
        return variables.place(i, text.removeprefix("'"))

    def _number(self, row: Row, role: Role) -> float:
        text = row.cells[column := self._columns[role]]
        signs = self._signs[column] or self._sheets_signs
        if not signs and self._usual_sign in text:
            signs = {self._usual_sign}
        if self._has_a_slip and self._usual_sign in text:
            signs = signs | {self._usual_sign}
        try:
            value = number_in(text, next(iter(signs)) if len(signs) == 1 else None)
        except AmbiguousError as error:
            raise self._error(row, role, f"{error}: add a digit, or drop the separator") from None
        if value is None and (value := truth_in(folded(text))) is None:
            words = ", 'failed' or a blank" if role in self._outputs else ""
            hint = ": open the workbook, recalculate it and save it" * (text[:1] == "=")
            hint = hint or f". {_TO_LEAVE_OUT}"
            raise self._error(row, role, f"is not a plain number{words}{hint}")
        return value

    def _label(self, text: str, labels: Sequence[Any]) -> int | None:
        if isinstance(labels, Names):
            return place_of(text, labels)
        if text in (written := [label_cell(label) for label in labels]):
            return written.index(text)
        if (index := place_of(text, labels)) is not None:
            return index
        alike = [i for i, label in enumerate(labels) if folded(str(label)) == folded(text)]
        # A spreadsheet saves 2.0 as 2, and perhaps 0.5 as 0,5.
        values = {number_in(text, sign) for sign in ".,"} - {None}
        alike = alike or [i for i, label in enumerate(labels) if label in values]
        return alike[0] if len(alike) == 1 else None

    def _error(self, row: Row, role: Role, cause: str) -> ValueError:
        text = row.cells[column := self._columns[role]].strip()[:80]
        place = f"row {row.number}, column {role[0]!r} ({_letters(column)}{row.number})"
        return ValueError(f"{self.path}, {place}: {repr(text) if text else 'the cell'} {cause}")


def _letters(column: int) -> str:
    """A, B, ..., Z, AA, ..."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
