"""A file of starting points, as people type it or as a spreadsheet or a script saves it.

Comments and brackets are taken out here. What is left is a table, which is read as a sheet is.
"""

import math
import re
from pathlib import Path

from mads_tgp_jax._common.numbers import decimal_signs
from mads_tgp_jax.blackbox.printed import number_of
from mads_tgp_jax.io.cells import Cells, delimited
from mads_tgp_jax.nomad.text import read_text, refuse_spreadsheet_error, untypeset

_QUOTED = re.compile(r""""([^"]*)"|(?<!\w)'([^']*)'(?!\w)""")
_AROUND_POINTS = re.compile(r"^[\s(\[]*[(\[]|[)\]][\s)\],;]*$|[)\]]\s*[,;]?\s*[(\[]")
_IN_BRACKETS = re.compile(r"\([^\s();]*\d[^\s();]*\)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_LIKE_A_NUMBER = re.compile(r"[-+.$€£]*\d")
_NO_VALUE = re.compile(r"n/?a|null|none|[-?]", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"(\D+)(\d{1,9})\D*")


def read_points(path: Path, n: int) -> tuple[list[list[float]], list[str]]:
    """The points of `n` variables, and a notice for each thing that had to be assumed."""
    lines = _lines(path)
    start = next((i for i, (_, text) in enumerate(lines) if not _is_header(text)), len(lines))
    body = [(place, point) for place, text in lines[start:] for point in _points_in(place, text)]
    header_place, header = lines[start - 1] if start else ("", "")
    # Below `a;b`, the row `2,5;` lacks a value, and is not the point (2, 5).
    delimiters = ";" if ";" in header and body and ";" in lines[start][1] else ",; "
    table = max(_tables([point for _, point in body], delimiters, path), key=_score)
    if table.fault or not table.rows:
        raise ValueError(f"{path} {'has a stray quote' if table.fault else 'holds no point'}")
    places = [body[row.number - 1][0] for row in table.rows]
    rows = [[cell.strip() for cell in row.cells] for row in table.rows]
    delimiter = table.dialect.delimiter
    if max(map(len, rows)) == 1:  # Empty cells may have followed, but only a header can tell.
        delimiter = next((mark for mark in ";," if mark in header and mark in lines[start][1]), " ")
    names = [name for row in _tables([header], delimiter, path)[0].rows for name in row.cells]
    has_index = {len(row) for row in [names, *rows]} == {n + 1} and not names[0]  # pandas and R
    if has_index or not any(row[0] for row in rows):
        names, rows = names[1:], [row[1:] for row in rows]
    _check_order(header_place, names)
    values = _values(places, rows)
    _check_shape(places, rows, n, one_a_line=delimiter == "," or len(names) == n)
    notices = []
    if header:
        notices.append(
            f"{header_place}: {header[:60]!r} is taken for a header; columns are read by position"
        )
    if delimiter == "," and len(rows) > 1:
        if n == 2 and all(_DECIMAL_COMMA.fullmatch(text) for _, text in lines[start:]):
            notices.append(f"{path}: the commas are taken as separators, not as decimal marks")
        if rows[0] == [str(i) for i in range(n)] and not header:
            notices.append(f"{places[0]} is taken for a point: if it is a header, delete it")
    return [values[i : i + n] for i in range(0, len(values), n)], notices


def _lines(path: Path) -> list[tuple[str, str]]:
    """The place and the text of each line that has any. Only quotes around a comma are kept."""
    lines = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        place, text = f"{path}, line {number}", _QUOTED.sub(_requoted, untypeset(text))
        text, mark, comment = text.partition("#")
        refuse_spreadsheet_error(place, mark + comment)
        if re.search(r"[^\s,;()\[\]]", text) and not text.lstrip().startswith("%"):
            lines.append((place, text.strip(" ")))
    return lines


def _requoted(match: re.Match[str]) -> str:
    text = match[1] or match[2] or ""
    return f'"{text}"' if "," in text else text


def _is_header(text: str) -> bool:
    """Whether the line has nothing like a value in any cell."""
    words = re.findall(r'[^\s,;()\[\]"]+', text)
    cells = [cell.split() for cell in re.split(r"[,;\t]", re.sub(r'[()\[\]"]', " ", text))]
    if sum(map(bool, cells)) > 1:  # A name may then have a number in it, as in `x 1`.
        words = [cell[0] for cell in cells if cell]
    has_number = any(number_of(word) is not None or _LIKE_A_NUMBER.match(word) for word in words)
    return not (has_number or all(map(_NO_VALUE.fullmatch, words)))


def _points_in(place: str, text: str) -> list[str]:
    """The text of each point on the line, without the brackets around it."""
    is_tuples = not _IN_BRACKETS.sub("", text).strip("[], \t")
    for bracketed in _IN_BRACKETS.findall(text):
        if not (is_tuples and "," in bracketed):
            raise ValueError(
                f"{place}: {bracketed} is how a spreadsheet shows a negative number: "
                f"write -{bracketed[1:-1]} or {bracketed[1:-1]}"
            )
    if '"' in _QUOTED.sub("", text):
        raise ValueError(f"{place} has a quote that is never closed")
    return _AROUND_POINTS.split(text)


def _tables(lines: list[str], delimiters: str, path: Path) -> list[Cells]:
    """The lines as each delimiter cuts them. A tab is a space, and empty last cells are dropped."""
    text = "\n".join(" ".join(line.split()).rstrip(" ,;") for line in lines)
    text = re.sub('" (?=[,;])', '"', text)  # CSV allows nothing after a closing quote.
    return delimited(text, delimiters, path)


def _score(table: Cells) -> int:
    """The right delimiter makes the most cells numbers, and leaves the fewest others."""
    cells = [cell.strip() for row in table.rows for cell in row.cells if cell]
    return sum(-1 if _number(cell, comma_is_decimal=True) is None else 1 for cell in cells)


def _number(cell: str, comma_is_decimal: bool) -> float | None:
    has_decimal_comma = comma_is_decimal and _DECIMAL_COMMA.fullmatch(cell)
    return number_of(cell.replace(",", ".") if has_decimal_comma else cell)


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


def _values(places: list[str], rows: list[list[str]]) -> list[float]:
    """All the numbers, in order. A comma is the decimal mark only if some cell proves it."""
    cells = [cell for row in rows for cell in row]
    comma_is_decimal = decimal_signs(cells) == {","} and "." not in "".join(cells)
    values = []
    for place, row in zip(places, rows, strict=True):
        for cell in row:
            if (value := _number(cell, comma_is_decimal)) is None or not math.isfinite(value):
                what = repr(cell[:60]) if cell else "an empty cell"
                hint = ": write it with a decimal point, and no mark between thousands"
                raise ValueError(f"{place} has {what} where a number belongs{hint * (',' in cell)}")
            values.append(value)
    return values


def _check_shape(places: list[str], rows: list[list[str]], n: int, one_a_line: bool) -> None:
    """A point fills a line, or runs over several in a way that a table of other width cannot."""
    widths = [len(row) for row in rows]
    if set(widths) == {n}:
        return
    if not one_a_line:
        lines = next((k for k in range(len(widths) + 1) if sum(widths[:k]) == n), 0)
        pattern, points = widths[:lines], sum(widths) // n
        # Several lines of equal width may as well be a table that lacks columns, or is transposed.
        is_plain = points == 1 or set(pattern) == {1} or len(set(pattern)) > 1
        if lines and widths == pattern * points and is_plain:
            return
    place, width = next(pair for pair in zip(places, widths, strict=True) if pair[1] != n)
    hint = "one point on each line, without its outputs or a row number"
    raise ValueError(
        f"{place} has {width} value{'s' * (width != 1)}, but DIMENSION is {n}: "
        f"put {hint}{', and with decimal points' * one_a_line}"
    )
