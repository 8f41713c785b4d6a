"""Tables for terminals, notebooks and the report. Every value goes in as text, whoever wrote it."""

from collections.abc import Iterable, Sequence
from html import escape

_CELL = 'style="text-align:left;vertical-align:top;white-space:pre-wrap"'


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    lines = [_row(header, "th")] * bool(header) + [_row(row, "td") for row in rows]
    return "<table>\n{}\n</table>".format("\n".join(lines))


def text_table(rows: Iterable[Sequence[object]], header: Sequence[str]) -> str:
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _row(cells: Sequence[object], tag: str) -> str:
    return "<tr>{}</tr>".format("".join(f"<{tag} {_CELL}>{escape(str(c))}</{tag}>" for c in cells))
