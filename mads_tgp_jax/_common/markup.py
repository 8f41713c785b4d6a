"""HTML for notebooks and the report. Every value goes in as text, whoever wrote it."""

from collections.abc import Iterable, Sequence
from html import escape

_CELL = 'style="text-align:left;vertical-align:top;white-space:pre-wrap"'


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    lines = [_row(header, "th")] * bool(header) + [_row(row, "td") for row in rows]
    return "<table>\n{}\n</table>".format("\n".join(lines))


def _row(cells: Sequence[object], tag: str) -> str:
    return "<tr>{}</tr>".format("".join(f"<{tag} {_CELL}>{escape(str(c))}</{tag}>" for c in cells))
