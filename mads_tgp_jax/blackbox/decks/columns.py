"""A column of a table that a program wrote, as a vector."""

import math
import re
import statistics

from mads_tgp_jax.blackbox.function import AmbiguousOutputError
from mads_tgp_jax.blackbox.printed import number_of


def column_in(text: str, column: str | int) -> list[float]:
    """By its title in any letter case, or by its number from 1. Empty if there is none such.

    The rows are the lines, below any title, that begin with a number or have one in that column.
    One with a word there, or with another count of cells than most, gives NaN. So a row that is
    cut off is never passed over.
    """
    lines = [
        (_cells(line), line.lstrip()[0] in "#%*!") for line in text.split("\n") if line.strip()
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
        is_whole = len(cells) == width and not is_comment
        value = _number(cells[column - 1]) if is_whole else None
        begins_with_number = not is_comment and _number(cells[0]) is not None
        if value is not None or (begins_with_number and (values or is_whole)):
            values.append(math.nan if value is None else value)
    return values


def _cells(line: str) -> list[str]:
    """Where semicolons or tabs part the cells, a comma is a decimal sign. v(a,b) is one title."""
    line = line.strip().lstrip("#%*! ")
    for mark in (";", "\t", r",(?![^(),]{0,40}\))"):
        if len(cells := re.split(mark, line.removesuffix(";"))) > 1:
            return [cell.strip().strip('"') for cell in cells]
    return line.split()


def _number(cell: str) -> float | None:
    return number_of(cell.replace(",", ".")) if cell else None


def _is_row(cells: list[str], is_comment: bool) -> bool:
    count = sum(_number(cell) is not None for cell in cells)
    return not is_comment and count > 0 and 2 * count >= len(cells)
