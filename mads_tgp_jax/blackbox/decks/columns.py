"""A column of a table that a program wrote, as a vector."""

import math
import re
import statistics

from mads_tgp_jax.blackbox.function import AmbiguousOutputError
from mads_tgp_jax.blackbox.printed import leading_number, number_of

# A row may begin with a spreadsheet's #DIV/0!, or with the stars of an overflow in Fortran.
_COMMENT = re.compile(r"\A\s*(?:#(?!DIV/|N/A|NUM!|VALUE!)#*|[%!]+|\*(?!\*))")


def column_in(text: str, column: str | int) -> list[float]:
    """By its title in any letter case, or by its number from 1. Empty if there is none such.

    The rows are the lines, below any title, that begin with a number, or that have one and as many
    cells as most rows. One with a word in that column, or with another count of cells, gives NaN.
    So a row that is cut off is never passed over.
    """
    lines = [
        (_cells(line), bool(_COMMENT.match(line))) for line in text.split("\n") if line.strip()
    ]
    start, titles = 0, None
    if isinstance(column, str):
        # Of the lines that have the title, the header is the last before a row.
        for i, (cells, is_comment) in enumerate(lines):
            if column.lower() in map(str.lower, cells):
                start, titles = i + 1, cells
            elif titles and _is_row(cells, is_comment):
                break
        if titles is None:
            return []
        folded = [title.lower() for title in titles]
        column = 1 + (titles.index(column) if column in titles else folded.index(column.lower()))
    if not (widths := [len(line[0]) for line in lines[start:] if _is_row(*line)]):
        return []
    width = max(statistics.multimode(widths))
    if titles is not None and len(titles) != width:
        raise AmbiguousOutputError(
            f"a table has {width} columns under the {len(titles)} titles {titles[:10]}: in the "
            "rule, give the column by its number, from 1"
        )
    values: list[float] = []
    for cells, is_comment in lines[start:] if column <= width else ():
        numbers = [] if is_comment else list(map(_number, cells))
        if len(numbers) == width > numbers.count(None):
            values.append(math.nan if (value := numbers[column - 1]) is None else value)
        elif numbers and leading_number(cells[0])[0] is not None and (values or titles):
            values.append(math.nan)
    return values


def _cells(line: str) -> list[str]:
    """Where semicolons or tabs part the cells, a comma is a decimal sign. v(a,b) is one title."""
    line = _COMMENT.sub("", line).strip()
    for mark in (";", "\t", r",(?![^(),]{0,40}\))"):
        if len(cells := re.split(mark, line.removesuffix(";"))) > 1:
            return [cell.strip().strip('"') for cell in cells]
    return line.split()


def _number(cell: str) -> float | None:
    return number_of(cell.replace(",", ".")) if cell else None


def _is_row(cells: list[str], is_comment: bool) -> bool:
    count = sum(_number(cell) is not None for cell in cells)
    return not is_comment and count > 0 and 2 * count >= len(cells)
