"""Tables for terminals, notebooks and the report. Every value goes in as text, whoever wrote it."""

from collections.abc import Iterable, Sequence
from html import escape

_UNBROKEN = 30  # characters


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    lines = [_row(header, "th")] * bool(header) + [_row(row, "td") for row in rows]
    return "<table>\n{}\n</table>".format("\n".join(lines))


def text_table(rows: Iterable[Sequence[object]], header: Sequence[str]) -> str:
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _row(cells: Sequence[object], tag: str) -> str:
    return "<tr>{}</tr>".format("".join(_cell(str(cell), tag) for cell in cells))


def _cell(text: str, tag: str) -> str:
    wrapping = "pre" if len(text) <= _UNBROKEN else "pre-wrap"  # or 1e-06 would break at its dash
    style = f"text-align:left;vertical-align:top;white-space:{wrapping}"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'
