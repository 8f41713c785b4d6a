"""The report as a page. Its markup and its sentences are in `templates/report/`."""

import importlib.util
from pathlib import Path

from mads_tgp_jax._common.files import require_replaceable
from mads_tgp_jax._common.markup import render
from mads_tgp_jax.report.run import Run

# How the page of every release begins. Keep it so in `page.html.jinja`.
_SIGNATURE = rb"<!DOCTYPE html>.{,300}img-src data:; style-src.{,40}body \{ font: 15px/1\.45 system"


def can_draw() -> bool:
    """Whether matplotlib is installed. Without it, the page has no pictures."""
    return importlib.util.find_spec("matplotlib") is not None


def require_html(path: Path) -> None:
    """Refuse any other suffix, and any file that is not a report already."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report's name must end in .html, not {path.name!r}")
    require_replaceable(path, "one of this package's reports", _SIGNATURE)


def write_page(run: Run, path: Path) -> Path:
    """Write the report as one file, which holds no script and loads nothing."""
    require_html(path)
    path.write_text(_render("report/page", run), "utf-8", "backslashreplace")
    return path


def fragment(run: Run) -> str:
    """The body of the report, as a notebook shows it."""
    return _render("report/body", run)


def _render(template: str, run: Run) -> str:
    # These imports wait until now, since SciPy's statistics load slowly and matplotlib is optional.
    from mads_tgp_jax.report.findings import findings

    found, drawn = findings(run), {}
    if can_draw() and run.observations:
        from mads_tgp_jax.report.pictures import pictures

        drawn = pictures(run, found["ranking"], found.get("surface"))
    return render(template, run=run, pictures=drawn, can_draw=can_draw(), **found)
