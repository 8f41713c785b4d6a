"""The report as HTML: the owner's questions first, and the search last. It holds no script."""

import importlib.util
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax.report import sections, variables
from mads_tgp_jax.report.run import Run

_RADII = (1.0, 0.2)  # of the models' regions, in ranges
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .8rem 0;
 display: block; overflow-x: auto }
td, th { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }
h1, td:last-child { overflow-wrap: break-word }
h2 { margin: 2rem 0 .4rem }
img { margin-top: 1rem }
</style>"""


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_html(path: Path) -> None:
    """So that a slip cannot overwrite a journal or a sheet."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report's name must end in .html, not {path.name!r}")


def write_page(run: Run, path: Path) -> Path:
    require_html(path)
    title = escape(run.title)
    head = f"{_HEAD}\n<title>{title}</title></head><body><h1>{title}</h1>"
    path.write_text(f"{head}\n{fragment(run)}\n</body></html>\n", "utf-8", "backslashreplace")
    return path


def fragment(run: Run) -> str:
    # The classes keep a notebook from reading a name with dollar signs as a formula.
    return '<div class="tex2jax_ignore mathjax_ignore">\n{}\n</div>'.format("\n".join(_parts(run)))


def _parts(run: Run) -> Iterator[str]:
    pictures: Any = None
    if can_draw() and run.observations:
        from mads_tgp_jax.report import pictures
    order = list(range(len(run.variables)))
    for notice in run.notices:
        yield sections.paragraph(f"In the sheet: {notice}.", is_warning=True)
    if run.answer.record is None:
        yield sections.paragraph("No point has given all of its outputs yet.", is_warning=True)
    else:
        scales, trouble = _models(run)
        shares = {
            j: variables.importance(run, model)
            for j, model in (scales[0] if scales else {}).items()
            if model.explained >= variables.LEAST_EXPLAINED and j in run.output_columns.values()
        }
        if shares:
            order = np.argsort(-np.max(list(shares.values()), axis=0)).tolist()
        yield from sections.answer(run)
        yield from trouble
        yield from sections.outputs(run, scales)
        yield from sections.influence(run, scales, shares)
        if run.is_feasible:
            yield from sections.leeway(run, scales)
            yield from sections.other_designs(run)
            yield from [pictures.front(run)] if pictures and run.spec.objectives > 1 else []
    if pictures:
        yield "<h2>Outputs against variables</h2>"
        yield from pictures.outputs_against_variables(run, order)
    yield from sections.failed(run)
    yield from sections.summary(run)
    if pictures and len(run.evaluations):
        yield pictures.progress(run)
        if not run.is_sheet:
            yield from ["<h2>Inside the search</h2>", *pictures.internals(run)]
    elif not can_draw():
        yield sections.paragraph("Pictures need this package's `plot` extra (matplotlib).")


def _models(run: Run) -> tuple[sections.Scales, list[str]]:
    """The second result is what to say if they could not be fitted."""
    if len(run.spread_rows) < min(len(run.variables) + 3, 20):
        return [], []
    from mads_tgp_jax.report.models import fitted

    try:
        return [fitted(run, radius) for radius in _RADII], []
    except (ArithmeticError, ValueError) as error:
        return [], [sections.paragraph(f"No model could be fitted: {error}", is_warning=True)]
