"""HTML from templates, and tables for terminals. Every value goes in as text, whoever wrote it."""

from collections.abc import Iterable, Sequence

import jinja2

from mads_tgp_jax._common.text import without_folders

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("mads_tgp_jax", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["without_folders"] = without_folders


def render(template: str, **values: object) -> str:
    """Fill a template of `mads_tgp_jax/templates/`. All values are escaped."""
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(values)


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """An HTML table, as a notebook shows it."""
    return render("table", rows=rows, header=header)


def text_table(rows: Iterable[Sequence[object]], header: Sequence[str]) -> str:
    """A table whose columns are aligned with spaces."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
