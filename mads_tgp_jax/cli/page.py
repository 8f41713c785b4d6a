"""One HTML page about a journal. It holds no script, and loads nothing."""

import base64
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.markup import table
from mads_tgp_jax.engine.history import History, history_of, spec_of
from mads_tgp_jax.engine.journal_format import Contents, read_journal
from mads_tgp_jax.engine.result import with_doubts
from mads_tgp_jax.spec.naming import Naming, shown
from mads_tgp_jax.spec.outputs import MISSING_SIZE, complete, names_of, satisfied, violated
from mads_tgp_jax.spec.pareto import compromise

_ACTIVE = 1e-3  # A constraint is active within this share of its median size over the run.
_MOST_CAUSES = 30
# What differs between two failures of one cause: measured numbers, addresses and file paths.
_DETAIL = re.compile(r"-?\d*\.\d+(?:[eEdD][-+]?\d+)?|0x[0-9a-f]+|\d{4,}|(?<![\w<])/[^\s'\":]+")
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }
h1, td:last-child { overflow-wrap: anywhere }
img { max-width: 100%; margin-top: 1rem }
</style>"""


def page(journal: Path, names: list[str] | None, with_pictures: bool) -> str:
    contents = read_journal(journal)
    if (problem := contents.problem) is None:
        raise ValueError(f"the journal {journal} is empty")
    history, title = history_of(contents), escape(journal.name)
    variables = history.naming.titles(history.x.shape[1], names)
    parts = [_HEAD, f"<title>{title}</title></head><body><h1>{title}</h1>"]
    parts.append(_summary(history, problem, _state(contents, history)))
    parts.append("<p>Points that the run was given as known, or in a cache, are not counted.</p>")
    if contents.estimate is not None:
        parts += ["<h2>The model's answer</h2>", _estimate(contents, history, problem, variables)]
    elif (best := _best(history)) is not None:
        heading = "best" if history.f.ndim == 1 else "compromise"
        heading = heading if history.feasible[best] else "least violating"
        parts += [f"<h2>The {heading} point</h2>", _point(history, best, problem, variables)]
        if history.c.shape[1]:
            parts += ["<h2>Its constraints</h2>", _constraints(history, best)]
    if history.f.ndim > 1:
        front = history.front
        if contents.estimate is not None:  # Lucky values make no front.
            front = history_of(replace(contents, records=list(contents.estimate.front))).front
        parts += ["<h2>The front</h2>", _front(front, variables)] * bool(len(front))
    if with_pictures and len(history):
        parts += ["<h2>The run</h2>", *_pictures(history, variables)]
    return "\n".join([*parts, "<h2>Failures</h2>", _failures(history), "</body></html>\n"])


def _best(history: History) -> int | None:
    if history.f.ndim > 1 and len(front := history.front):
        return int((history.x == front.x[compromise(front.f)]).all(axis=1).argmax())
    rows, spec = np.flatnonzero(complete(history.f, history.c)), spec_of(history)
    return min(rows.tolist(), key=lambda i: spec.rank(history.f[i], history.c[i]), default=None)


def _front(front: History, variables: list[str]) -> str:
    rows = (
        map(shown, [*f, *front.naming.values(x)]) for f, x in zip(front.f, front.x, strict=True)
    )
    rule = "The compromise is nearest to the ideal point, with each objective scaled by its range."
    return f"<p>{rule}</p>" + table(map(list, rows), [*names_of(front.f.shape[1], 0), *variables])


def _estimate(
    contents: Contents, history: History, problem: dict[str, Any], variables: list[str]
) -> str:
    assert contents.estimate is not None
    record, deviation, chance, *_ = contents.estimate
    assert record is not None
    rows = np.flatnonzero((history.x == record.x).all(axis=1))
    text = f"f = {with_doubts(record.outcome.f, deviation)}, with {len(rows)} evaluations there."
    text += bool(history.c.size) * f" It meets the constraints with probability {chance:.2f}."
    return f"<p>{text}</p>" + _variables(record.x, history.naming, problem, variables)


def _state(contents: Contents, history: History) -> str:
    spent, budget = sum(record.outcome.counted for record in contents.records), contents.max_evals
    if contents.last_frame is not None:
        return "finished: converged"
    values = history.f[history.feasible]
    if history.replicate.any() or contents.estimate:  # A lucky value reaches no target.
        record, deviation, *_ = contents.estimate or (None, 0.0)
        values = np.array([record.outcome.f + deviation] if record else [])
    if (values <= contents.target).any():
        return "finished: the target was reached"
    if budget is None:  # as in format 1
        return "under way or ended: the journal does not hold the budget"
    if spent >= budget:
        return f"finished: the budget of {budget} was spent"
    return f"under way, or stopped early: {spent} of {budget} evaluations"


def _summary(history: History, problem: dict[str, Any], state: str) -> str:
    feasible, seconds = history.f[history.feasible], np.nansum(history.seconds)
    rows = [
        ("points on the front", len(history.front))
        if feasible.ndim > 1
        else ("best feasible f", f"{feasible.min():.10g}" if len(feasible) else "none found"),
        ("evaluations", len(history)),
        *[("replicates", history.replicate.sum())] * bool(history.replicate.any()),
        ("feasible", len(feasible)),
        ("failed or incomplete", sum(error is not None for error in history.error)),
        (
            "time in the simulator",
            f"{seconds:.3g} s" if seconds < 999 else f"{seconds / 3600:.2f} h",
        ),
        ("state", state),
    ]
    return table([("program", problem["program"]), *rows] if "program" in problem else rows)


def _point(history: History, best: int, problem: dict[str, Any], variables: list[str]) -> str:
    f = ", ".join(f"{value:.10g}" for value in np.ravel(history.f[best]))
    found = f"f = {f} at evaluation {best + 1} ({history.step[best]})."
    found += bool(history.replicate.any()) * " The run is noisy, so this is a lucky value."
    return f"<p>{escape(found)}</p>" + _variables(
        history.x[best], history.naming, problem, variables
    )


def _variables(x: np.ndarray, naming: Naming, problem: dict[str, Any], variables: list[str]) -> str:
    rows, uppers = [], problem.get("upper") or [None] * len(variables)
    for name, value, *pair in zip(variables, x, problem["lower"], uppers, strict=False):
        place = "fixed" if pair == [value, value] else "at a bound" if value in pair else ""
        rows.append((name, *("none" if v is None else f"{v:.7g}" for v in (value, *pair)), place))
    for i, labels in naming.choices.items():
        rows[i] = (
            variables[i],
            str(labels[int(x[i])]),
            "",
            "",
            "of " + ", ".join(map(str, labels)),
        )
    return table(rows, ("variable", "value", "lower", "upper", ""))


def _constraints(history: History, best: int) -> str:
    rows = []
    excess = spec_of(history).standard(history.c)
    for j, (value, column) in enumerate(zip(excess[best], excess.T, strict=True)):
        given = column[np.abs(column) < MISSING_SIZE]
        if violated(value):
            state = "violated"
        elif j in history.equalities:
            state = "an equality that holds"
        elif value <= -MISSING_SIZE:
            state = "slack"
        elif (given[satisfied(given)] == value).all() and (given == value).sum() > 1:
            state = "holds, with the same value wherever it does"
        else:
            state = "active" if -value <= _ACTIVE * np.median(np.abs(given)) else "slack"
        rows.append((f"c[{j}]", f"{history.c[best, j]:.6g}", violated(given).sum(), state))
    rule = "<p>Active is within a thousandth of the constraint's median size over the run.</p>"
    return table(rows, ("constraint", "value", "points that broke it", "state")) + rule


def _failures(history: History) -> str:
    groups = defaultdict(list)
    for i, error in enumerate(history.error):
        if error is not None:
            groups[_DETAIL.sub("#", error)].append(i)
    ranked = sorted(groups.values(), key=len, reverse=True)
    rows: list[Any] = [
        (len(own), own[0] + 1, history.error[own[0]]) for own in ranked[:_MOST_CAUSES]
    ]
    if rest := ranked[_MOST_CAUSES:]:
        rows.append((sum(map(len, rest)), "", f"{len(rest)} other causes"))
    return (
        table(rows, ("count", "first at", "cause, as the first gave it"))
        if rows
        else "<p>None.</p>"
    )


def _pictures(history: History, variables: list[str]) -> Iterator[str]:
    from matplotlib.figure import Figure

    from mads_tgp_jax import plot

    drawings = {
        "The best value against evaluations": lambda ax: plot.progress(history, ax=ax),
        "Which step found each improvement": lambda ax: plot.steps(history, ax=ax),
        "The frame size": lambda ax: plot.frame(history, names=variables, ax=ax),
    }
    if history.f.ndim > 1:
        drawings = {"The front": lambda ax: plot.front(history, ax=ax)} | drawings
    for caption, draw in drawings.items():
        figure, png = Figure((8, 3.2), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(png, format="png", dpi=130)
        data = base64.b64encode(png.getvalue()).decode()
        yield f'<img alt="{caption}" src="data:image/png;base64,{data}">'
