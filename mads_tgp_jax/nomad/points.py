"""A file of starting points, as people type it or as a spreadsheet or a script saves it."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax.blackbox.printed import numbers_in
from mads_tgp_jax.nomad.text import read_text, refuse_spreadsheet_error, untypeset

_QUOTED = re.compile(r""""([^"]*)"|(?<!\w)'([^']*)'(?!\w)""")
_HIDDEN_COMMA = "\0"  # stands for a comma inside quotes; `untypeset` has removed any real one
_BETWEEN_POINTS = re.compile(r"[)\]]\s*[,;]?\s*[(\[]")
_IN_BRACKETS = re.compile(r"\([^\s();]*\d[^\s();]*\)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LIKE_A_NUMBER = re.compile(r"[-+.$€£]*\d")
_NO_VALUE = re.compile(r"n/?a|null|none|[-?]", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"(\D+)(\d{1,9})\D*")


class _Row(NamedTuple):
    """The cells of one line, and where it is."""

    place: str
    cells: list[str]


def read_points(path: Path, n: int) -> tuple[list[list[float]], list[str]]:
    """The points of `n` variables, and a notice for each thing that had to be assumed."""
    header, lines = _split_header(_lines(path))
    if not lines:
        raise ValueError(f"{path} holds no point")
    separator = _separator([text for _, text in lines], header[-1][1] if header else "")
    rows = [
        _Row(place, cells)
        for place, text in lines
        for point in _points_in(place, text)
        if (cells := _cells(point, separator))
    ]
    names = _cells(header[-1][1], separator) if header else []
    if _has_row_labels(names, rows, n):
        names, rows = names[1:], [_Row(place, cells[1:]) for place, cells in rows]
    if header:
        _check_order(header[-1][0], names)
    values = _values(rows)
    _check_shape(rows, n, one_a_line=separator == "," or len(names) == n)
    points = [values[i : i + n] for i in range(0, len(values), n)]
    notices = [
        f"{place}: {text[:60]!r} is taken for a header, and the columns are read in their order"
        for place, text in header[-1:]
    ]
    if separator == "," and len(points) > 1:
        if n == 2 and all(_DECIMAL_COMMA.fullmatch(text) for _, text in lines):
            notices.append(f"{path}: the commas are taken to part values, not as decimal marks")
        if rows[0].cells == [str(i) for i in range(n)] and not header:
            notices.append(f"{rows[0].place} is taken for a point: if it is a header, delete it")
    return points, notices


def _lines(path: Path) -> list[tuple[str, str]]:
    """The place and the text of each line that has any, without comments and quotes."""
    lines = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        place, text = f"{path}, line {number}", untypeset(text)
        text = _QUOTED.sub(lambda m: (m[1] or m[2] or "").replace(",", _HIDDEN_COMMA), text)
        text, mark, comment = text.partition("#")
        refuse_spreadsheet_error(place, mark + comment)
        if re.search(r"[^\s,;()\[\]]", text) and not text.lstrip().startswith("%"):
            lines.append((place, text.strip(" ")))
    return lines


def _split_header(
    lines: list[tuple[str, str]],
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """A title or a header is a line above the points that has nothing like a value in a cell."""
    for i, (_, text) in enumerate(lines):
        words = re.findall(r"[^\s,;()\[\]]+", text)
        cells = [cell.strip(" ()[]") for cell in re.split(r"[,;\t]", text)]
        # Where the cells are delimited, a name may have a number in it, as in `x 1`.
        if sum(map(bool, cells)) > 1:
            words = [cell.split()[0] for cell in cells if cell.strip()]
        has_number = any(numbers_in(word) or _LIKE_A_NUMBER.match(word) for word in words)
        if has_number or all(map(_NO_VALUE.fullmatch, words)):
            return lines[:i], lines[i:]
    return lines, []


def _separator(lines: list[str], header: str) -> str | None:
    """None stands for spaces and tabs."""
    inner = [text.strip().rstrip(",;") for text in lines]
    if any(";" in text for text in inner):
        return ";"
    spaced = (re.sub(r"[()\[\]]", " ", text).split() for text in inner)
    if any(len(words) > 1 and not any(map(_touches_comma, words)) for words in spaced):
        return None  # Any comma is inside a number, as in `1,5 2,5`.
    if any("," in text for text in inner):
        return ","
    # Each line has one cell, perhaps before empty ones, so only the header can tell.
    return next((mark for mark in ";," if mark in header and mark in lines[0]), None)


def _touches_comma(word: str) -> bool:
    return word.startswith(",") or word.endswith(",")


def _points_in(place: str, text: str) -> list[str]:
    """The line without the brackets around its points."""
    is_tuples = not _IN_BRACKETS.sub("", text).strip("[], \t")
    for bracketed in _IN_BRACKETS.findall(text):
        if not (is_tuples and "," in bracketed):
            number = bracketed[1:-1].replace(_HIDDEN_COMMA, ",")
            raise ValueError(
                f"{place}: ({number}) is how a spreadsheet shows a negative number: "
                f"write -{number} or {number}"
            )
    text = re.sub(r"^[\s(\[]*[(\[]|[)\]][\s)\],;]*$", "", text)
    return _BETWEEN_POINTS.split(text)


def _cells(text: str, separator: str | None) -> list[str]:
    text = text.rstrip(" \t,;")
    cells = text.split(separator) if text else []
    return [cell.strip().replace(_HIDDEN_COMMA, ",") for cell in cells]


def _has_row_labels(names: list[str], rows: list[_Row], n: int) -> bool:
    """Whether the first column is empty, or holds the unnamed index that pandas and R write."""
    if all(not cells[0] for _, cells in rows):
        return True
    return len(names) == n + 1 and not names[0] and all(len(cells) == n + 1 for _, cells in rows)


def _check_order(place: str, names: list[str]) -> None:
    """Columns are read by position, so names such as `x2,x1` would be silently overruled."""
    matches = [match for name in names if (match := _NUMBERED_NAME.fullmatch(name))]
    numbers = [int(match[2]) for match in matches]
    is_one_series = len(matches) == len(names) and len({match[1] for match in matches}) == 1
    if is_one_series and numbers != sorted(numbers):
        raise ValueError(
            f"{place} has the columns {', '.join(names)[:60]}: put them in the variables' order, "
            "or delete the header if they are"
        )


def _values(rows: list[_Row]) -> list[float]:
    cells = [(place, cell) for place, own in rows for cell in own]
    commas = [cell for _, cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    has_points = any("." in cell for _, cell in cells)
    comma_is_decimal = not has_points and not all(map(_MAY_BE_THOUSANDS.fullmatch, commas))
    values = []
    for place, cell in cells:
        is_decimal = comma_is_decimal and _DECIMAL_COMMA.fullmatch(cell)
        numbers = numbers_in(cell.replace(",", ".") if is_decimal else cell)
        if numbers is None or len(numbers) != 1 or not math.isfinite(numbers[0]):
            what = repr(cell[:60]) if cell else "an empty cell"
            hint = ": write it with a decimal point, and no mark between thousands" * ("," in cell)
            raise ValueError(f"{place} has {what} where a number belongs{hint}")
        values += numbers
    return values


def _check_shape(rows: list[_Row], n: int, one_a_line: bool) -> None:
    """A point fills a line, or runs over several in a way that a table of other width cannot."""
    widths = [len(cells) for _, cells in rows]
    if set(widths) == {n}:
        return
    if not one_a_line:
        lines = next((k for k in range(len(widths) + 1) if sum(widths[:k]) == n), 0)
        pattern, points = widths[:lines], sum(widths) // n
        # Several lines of equal width may as well be a table that lacks columns, or is transposed.
        is_plain = points == 1 or set(pattern) == {1} or len(set(pattern)) > 1
        if lines and widths == pattern * points and is_plain:
            return
    place, cells = next(row for row in rows if len(row.cells) != n)
    hint = "one point on each line, without its outputs or a row number"
    raise ValueError(
        f"{place} has {len(cells)} value{'s' * (len(cells) != 1)}, but DIMENSION is {n}: "
        f"put {hint}{', and with decimal points' * one_a_line}"
    )
