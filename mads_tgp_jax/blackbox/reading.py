"""Finding the outputs among all that a program printed, for one point or for a block of them."""

import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from typing import Literal, NamedTuple, TypeAlias

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.blackbox.printed import FATAL, Columns, Kind, PrintedLine, Row

End: TypeAlias = Literal["first", "last"]
ENDS = ("first", "last")

_SHOWN_CHARACTERS = 120
_CHOOSE = (
    'Say where the outputs are: output_line="first" or "last" on Executable, or '
    "--output-line first|last in the command."
)


class Reading(NamedTuple):
    """What was made of one call's output."""

    rows: list[Row]  # one for each point; of another length than the columns if it has no outputs
    ambiguity: str | None = None  # how else the output could be read, which stops a run
    wrong_count: int | None = None  # of the numbers printed, if that is what failed every point


def read_output(text: str, columns: Columns, points: int, end: End | None) -> Reading:
    """`end` is where the user said that the outputs are."""
    lines = columns.lines(text)
    if points == 1:
        words = (line.text for line in lines if not line.row and end is None)
        has_failed = any(re.search(FATAL, text, re.I) for text in words)
        reading = Reading([[]]) if has_failed else _read_point(lines, columns.count, end)
    else:
        reading = _read_block(lines, points, end)
    counts = {len(row) for row in reading.rows}
    # A lone `nan` or `1e20` is how some programs say that they failed, and no wrong count.
    has_values = any(_is_value(value) for row in reading.rows for value in row)
    if len(counts) == 1 and columns.count not in counts and has_values:
        return reading._replace(wrong_count=counts.pop())
    return reading


def _is_value(word: float | str) -> bool:
    return not isinstance(word, str) and abs(word) < MISSING_SIZE


def _read_point(lines: list[PrintedLine], count: int, end: End | None) -> Reading:
    fitting = [line for line in lines if line.kind is Kind.FITS]
    row, first = _outermost(lines, count, end or "last"), _outermost(lines, count, "first")
    outer = _outermost(lines, 1, end or "last")
    if len(row) != count and len(fitting) == 1 and any(map(_is_value, outer)):
        both = f"{_quoted(fitting[0].row)}, which fits its outputs, and also {_quoted(outer)}"
        return Reading([fitting[0].row], None if end else f"the program printed {both}. {_CHOOSE}")
    if len(row) != count:
        return Reading([row])
    if end == "first":
        return _first_of_one(lines, row) if len(fitting) == 1 else Reading([row])
    others = [line.row for line in fitting] or [first] * (len(first) == count)
    other = next((other for other in others if plain(other) != plain(row)), None)
    if end == "last" or other is None:
        return Reading([row])
    both = f"both {_quoted(other)} and {_quoted(row)} fit the program's outputs"
    return Reading([row], f"{both}, and NOMAD would read the first line. {_CHOOSE}")


def _outermost(lines: list[PrintedLine], count: int, end: End) -> Row:
    """The first or last line of numbers, joined by those next to it while it is too short.

    A complaint beyond the numbers voids them: they were progress or a timing, and not a result.
    """
    row: Row = []
    for line in lines if end == "first" else reversed(lines):
        if line.kind is Kind.COMPLAINT or (row and line.kind is Kind.TEXT):
            break
        row = row + line.row if end == "first" else line.row + row
        if len(row) >= count:
            break
    return row


def _first_of_one(lines: list[PrintedLine], row: Row) -> Reading:
    """The user expects several lines to fit. If only one does, the outputs may be what is gone."""
    before = lines[: next(i for i, line in enumerate(lines) if line.row)]
    words = [line.text for line in before if line.text]
    if not words:
        return Reading([[] if before else row])  # An empty first line fails the point, as in NOMAD.
    ambiguity = (
        f"the program printed {_quoted(words[-1:])} and then only {_quoted(row)}. If that call "
        "failed, have the program exit with an error code or print ERROR; else read the last line"
    )
    return Reading([row], ambiguity)


def _read_block(lines: list[PrintedLine], points: int, end: End | None) -> Reading:
    """Each point has a line. Where it is not certain whose a line is, no point gets a value."""
    chosen = _lines_at(end, lines, points) if end else _lines_by_count(lines, points)
    if chosen is not None:
        return Reading([line.row for line in chosen])
    fitting = [line.row for line in lines if line.kind is Kind.FITS]
    ambiguity = None
    if len(fitting) >= points:
        remedy = "Have it print one line for each point, and nothing else." if end else _CHOOSE
        ambiguity = (
            f"the program printed {len(fitting)} lines that fit its outputs, from "
            f"{_quoted(fitting[0])} to {_quoted(fitting[-1])}, for a block of {points} points, "
            f"so it is not certain whose each line is. {remedy}"
        )
    has_failures = any(line.kind is Kind.COMPLAINT for line in lines)
    count = None if has_failures else sum(len(line.row) for line in lines) or None
    return Reading([[]] * points, ambiguity, count)


def _lines_by_count(lines: list[PrintedLine], points: int) -> list[PrintedLine] | None:
    """The one way to leave out banners and spacing so that a line is left for each point."""
    body = list(dropwhile(lambda line: line.kind is Kind.TEXT, lines))
    while len(body) > points and body[-1].kind is Kind.EMPTY and body[0].kind is not Kind.EMPTY:
        body.pop()
    results = {Kind.FITS, Kind.COMPLAINT}
    extras = [set(), {Kind.NUMBERS}, {Kind.EMPTY}, {Kind.NUMBERS, Kind.EMPTY}, set(Kind)]
    choices = [[i for i, line in enumerate(body) if line.kind in results | more] for more in extras]
    choices = [way for way in choices if len(way) == points and not _skips_a_failure(body, way)]
    if (leading := list(range(points))) in choices:  # NOMAD's reading
        choices = [leading]
    if not choices or any(way != choices[0] for way in choices):
        return None
    return [body[i] for i in choices[0]]


def _skips_a_failure(lines: list[PrintedLine], chosen: list[int]) -> bool:
    """An empty line between some of the chosen lines is a failed point. Between all, spacing."""
    spaced = [
        any(line.kind is Kind.EMPTY for line in lines[above + 1 : below])
        for above, below in pairwise(chosen)
    ]
    return any(spaced) and not all(spaced)


def _lines_at(end: End, lines: list[PrintedLine], points: int) -> list[PrintedLine] | None:
    """The first or last lines, after any banner, unless text or spacing makes them ambiguous."""
    inward = lines if end == "first" else lines[::-1]
    body = list(dropwhile(lambda line: line.kind is Kind.TEXT, inward))
    chosen, rest = body[:points], body[points:]
    if len(chosen) < points:
        return None
    # An empty line at the very top is the first point's. After a banner or at the bottom, it
    # may be spacing.
    may_be_spacing = chosen[0].kind is Kind.EMPTY and (end == "last" or len(body) < len(lines))
    has_text = any(line.kind is Kind.TEXT for line in chosen)
    if (may_be_spacing or has_text) and any(line.kind is Kind.FITS for line in rest):
        return None
    return chosen if end == "first" else chosen[::-1]


def _quoted(row: Sequence[float | str]) -> str:
    text = plain(row)
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")
