"""The report's sections, in the owner's words. Each gives pieces of HTML."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.markup import table
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.report import designs, failures, limits, variables
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.variables.naming import shown

if TYPE_CHECKING:
    from mads_tgp_jax.report.models import Model

Scales = Sequence[Mapping[int, "Model"]]  # the models of the whole box, and of a narrower region

_NO_ROOM = 1e-4  # of a range
_MOST_CAUSES = 30
_MOST_ROWS = 100  # of a front
_MOST_COLUMNS = 8  # outputs


def paragraph(text: str, is_warning: bool = False) -> str:
    style = ' style="border-left:4px solid #d80;padding-left:.6em"' * is_warning
    return f"<p{style}>{escape(text)}</p>"


def answer(run: Run) -> Iterator[str]:
    best, k = run.best, run.spec.objectives
    is_estimate = bool(np.isfinite(run.answer.deviation).all())
    title = "The model's answer" if is_estimate else "The answer"
    yield f"<h2>{title if run.is_feasible else 'No point meets the limits: the nearest'}</h2>"
    deviations = np.broadcast_to(run.answer.deviation, k)
    values = [
        f"{run.titles[j]} = {run.user_values(j, run.y_best[j]):.{6 if is_estimate else 10}g}"
        + f" ± {deviations[j]:.2g}" * is_estimate
        for j in range(k)
    ]
    text = f"{', '.join(values)} at {run.place_of(best)}."
    if is_estimate:
        count = int((run.history.x == best.x).all(axis=1).sum())
        text += f" That is an estimate; the point was run {count} time{'s' * (count != 1)}."
        chance = f" It meets the limits with probability {run.answer.chance:.2f}."
        text += chance * bool(len(best.outcome.c))
    elif run.noisy:
        text += " The run is noisy, so this is a lucky value."
    compromise = " Of the front, it is nearest to the ideal point, with each objective scaled."
    yield paragraph(text + compromise * (k > 1 and run.is_feasible))
    if k == 1 and not run.noisy and (drop := designs.drop_nearby(run)):
        yield paragraph(_about(drop, run), is_warning=True)
    if count := designs.failures_nearby(run):
        text = (
            f"The answer lies next to a failure: {count} evaluation{'s' * (count > 1)} within "
            f"{designs.NEARBY:.1%} of the ranges failed, or lacked an output."
        )
        yield paragraph(text, is_warning=True)
    yield table(_variables(run), ("variable", "value", "lower", "upper", ""))


def _about(drop: designs.Drop, run: Run) -> str:
    facts = (
        f"{drop.worse} of {drop.among} points within {drop.distance:.1g} of the ranges gave "
        f"{run.titles[0]} = {run.user_values(0, drop.value):.4g} or so"
    )
    if drop.is_all_round:
        return (
            f"The best value stands alone among its neighbours: {facts}. It may be a fault of the "
            "simulator, so check it before you trust it."
        )
    return f"The answer lies at the edge of a cliff: {facts}. A tiny change may spoil it."


def _variables(run: Run) -> Iterator[list[str]]:
    x, is_at_bound = run.best.x, variables.at_bounds(run)
    for i, (name, value) in enumerate(zip(run.variables, run.naming.values(x), strict=True)):
        sides = ["none" if math.isnan(own) else f"{own:.7g}" for own in run.stated_bounds[:, i]]
        remark = "fixed" if not run.box.width[i] else "at a bound" if is_at_bound[i] else ""
        if (labels := run.naming.choices.get(i)) is not None:
            sides, remark = ["", ""], "of " + ", ".join(map(str, labels))
        is_used = bool(run.box.in_use(x)[i])
        yield [name, shown(value) * is_used, *sides, remark if is_used else "not in use"]


def outputs(run: Run, scales: Scales) -> Iterator[str]:
    k, states = run.spec.objectives, limits.states(run)
    if states:
        rows, broken = [], run.spec.violated(run.history.c).sum(axis=0)
        for j, state in enumerate(states):
            name, value = run.titles[k + j], run.user_values(k + j, run.y_best[k + j])
            name, limit = run.limits[j].name, name
            rows.append((name, f"{value:.7g}", limit, broken[j], state))
        yield "<h2>The limits</h2>"
        yield table(rows, ("output", "value", "limit", "points that broke it", "state"))
        if run.is_feasible:
            yield from _easing(run, scales, states)
    recorded = (run.best.outcome.outputs or {}).items()
    if others := [(name, shown(own)) for name, own in recorded if name not in run.output_columns]:
        yield "<h2>Other outputs at the answer</h2>"
        yield table(others)


def _easing(run: Run, scales: Scales, states: list[str]) -> Iterator[str]:
    k, may_bind = run.spec.objectives, [j for j, state in enumerate(states) if state != "slack"]
    if may_bind:
        yield paragraph(
            "An active limit binds: the answer sits on it, to within a thousandth of the output's "
            "usual distance from it, or to the last digit that the simulator prints."
        )
    else:
        yield paragraph("The answer sits on no limit." + " Others on the front may." * (k > 1))
    if k == 1:
        # A slack limit may still keep out a better point, as at the next integer or label.
        listed = [j for j in range(len(states)) if j in may_bind or limits.beyond(run, j)]
        prices = limits.prices(run, scales)
        rows = [(run.titles[1 + j], _price(run, j, prices.get(j), j in may_bind)) for j in listed]
        yield from [table(rows, ("limit", "what easing it would buy"))] if rows else []


def _price(run: Run, j: int, price: float | None, may_bind: bool) -> str:
    objective = run.titles[0]
    if price is None:
        name = run.limits[j].name
        seen = [
            f"{objective} = {run.user_values(0, run.y[row, 0]):.4g} at {name} = "
            f"{run.user_values(1 + j, run.y[row, 1 + j]):.4g}"
            for row in limits.beyond(run, j)
        ]
        text = "The models cannot tell." if may_bind else "It keeps out better points."
        if seen:
            text += f" Breaking only this limit, the run found {', and '.join(seen)}."
        return text
    limit = run.user_values(1 + j, 0.0)
    step = float(f"{0.01 * (abs(limit) or run.typical_sizes[1 + j]):.1g}") * math.copysign(1, price)
    way = "rises" if run.user_values(0, -1.0) > 0 else "falls"
    return (
        f"{objective} {way} by about {abs(price):.3g} for each unit: by {price * step:.2g} with "
        f"the limit at {run.user_values(1 + j, step):.7g}."
    )


def influence(run: Run, scales: Scales, shares: Mapping[int, np.ndarray]) -> Iterator[str]:
    """`shares` has the importance of the variables, for each column whose model is believed."""
    yield "<h2>Which variables matter</h2>"
    names = {j: name for name, j in list(run.output_columns.items())[:_MOST_COLUMNS]}
    if believed := [j for j in names if j in shares]:
        yield paragraph(
            "The share of each output's variance over the whole ranges in which a variable has a "
            "part (Sobol's total index, on a treed GP). Shares that overlap add up to over 100%."
        )
        rows: list[Any] = [
            [name, *(f"{shares[j][i]:.0%}" for j in believed)]
            for i, name in enumerate(run.variables)
        ]
        checks = (f"{scales[0][j].explained:.0%}" for j in believed)
        rows.append(["(the model explains, of points held out)", *checks])
        yield table(rows, ["variable", *(names[j] for j in believed)])
    if poor := [name for j, name in names.items() if j not in shares and run.typical_sizes[j]]:
        yield paragraph(
            f"The model is too poor to say for {', '.join(poor)}: there are too few points, or it "
            f"explains under {variables.LEAST_EXPLAINED:.0%} of the variance of those held out."
        )


def leeway(run: Run, scales: Scales) -> Iterator[str]:
    k, x = run.spec.objectives, run.best.x
    numbers = np.flatnonzero(~run.box.categorical & run.box.in_use(x) & (run.box.width > 0))
    if not len(numbers):
        return
    yield "<h2>How far each may move</h2>"
    explained = [
        np.fmax.reduce([0, *(own[j].explained for own in scales if j in own)]) for j in range(k)
    ]
    if not all(own >= variables.LEAST_EXPLAINED for own in explained):
        yield paragraph("The model of the objective is too poor to say.")
        return
    losses = (f"{run.titles[j]} by {variables.SPOILT * run.typical_sizes[j]:.2g}" for j in range(k))
    yield paragraph(
        "By the models, with the other variables held: until a limit is broken, or the answer is "
        f"spoilt, which is to worsen {' or '.join(losses)}. That is {variables.SPOILT:.0%} of the "
        "way to a usual point. A range also ends where the nearest evaluation is one that failed."
    )
    rows = []
    for i in numbers.tolist():
        cells = []
        for value, cause in variables.leeway(run, scales, i):
            if isinstance(cause, int):
                cause = f"{run.titles[cause]} {'is spoilt' if cause < k else 'breaks'}"
            cells += [_end(run, i, value), cause]
        rows.append([run.variables[i], shown(run.naming.values(x)[i]), *cells])
    yield table(rows, ("variable", "value", "down to", "then", "up to", "then"))


def _end(run: Run, i: int, value: float) -> str:
    """With two digits of the move, or four of the value if those are more."""
    moved, here = run.best.x.copy(), run.best.x[i]
    moved[i] = value
    if run.distances(run.to_unit(moved), run.u_best) <= _NO_ROOM:
        return "no room"
    digits = 2 + math.ceil(math.log10(max(abs(value), abs(here)) / abs(value - here)))
    return f"{value:.{max(digits, 4)}g}"


def other_designs(run: Run) -> Iterator[str]:
    if run.spec.objectives > 1:
        front = sorted(run.answer.front, key=lambda record: tuple(record.outcome.f))
        step = math.ceil(len(front) / _MOST_ROWS) or 1
        yield "<h2>The front</h2>"
        some = f", of which one in {step} is shown" * (step > 1)
        yield paragraph(
            f"No feasible point is better in all objectives than these {len(front)}{some}."
        )
        yield _designs(
            run, [(own, np.append(own.outcome.f, own.outcome.c)) for own in front[::step]]
        )
        return
    yield "<h2>Good designs that differ</h2>"
    if rows := designs.alternatives(run):
        yield paragraph(
            "Each is feasible, and differs from the answer and from the others by a label, or by a "
            "fifth of a range." + " Each has the mean of its own few values." * run.noisy
        )
        yield _designs(run, [(run.observations[row], run.mean_at(row)) for row in rows])
    else:
        yield paragraph("The run found none.")


def _designs(run: Run, records: Sequence[tuple[Record, np.ndarray]]) -> str:
    """Each record comes with its row of outputs."""
    columns = (
        run.output_columns
        if run.spec.goal
        else dict(list(run.output_columns.items())[: run.spec.objectives])
    )
    columns = dict(list(columns.items())[:_MOST_COLUMNS])
    rows = []
    for record, y in records:
        values = zip(run.naming.values(record.x), run.box.in_use(record.x).tolist(), strict=True)
        cells = [shown(run.user_values(j, y[j]), 5) for j in columns.values()]
        rows.append(
            [*cells, *(shown(own, 5) * is_used for own, is_used in values), run.place_of(record)]
        )
    return table(rows, [*columns, *run.variables, ""])


def failed(run: Run) -> Iterator[str]:
    yield "<h2>Failures</h2>"
    if not (groups := failures.by_cause(run)):
        yield paragraph("None.")
        return
    if zones := failures.zones(run):
        yield table(
            [(text, f"{own} of {points}") for text, own, points in zones], ("where", "failed")
        )
    else:
        yield paragraph("They do not clearly crowd at the end of any one range, or under a label.")
    rows: list[Any] = [
        (len(own), run.place_of(run.observations[own[0]]), run.history.error[own[0]])
        for own in groups[:_MOST_CAUSES]
    ]
    if rest := groups[_MOST_CAUSES:]:
        rows.append((sum(map(len, rest)), "", f"{len(rest)} other causes"))
    yield table(rows, ("count", "first at", "cause, as the first gave it"))


def summary(run: Run) -> Iterator[str]:
    own, seconds = run.evaluations, np.nansum(run.evaluations.seconds)
    rows: list[tuple[str, Any]] = [("state", run.state), ("evaluations", (~own.cheap).sum())]
    counts = {
        "cheap evaluations": own.cheap.sum(),
        "known points": len(run.records) - len(own),
        "replicates": own.replicate.sum(),
    }
    rows += [(name, count) for name, count in counts.items() if count]
    rows.append(("feasible", run.history.feasible.sum()))
    rows.append(("failed or incomplete", run.has_failed.sum()))
    if seconds:
        time = f"{seconds:.3g} s" if seconds < 999 else f"{seconds / 3600:.2f} h"
        rows.append(("time in the simulator", time))
    yield "<h2>The run</h2>"
    yield table([*rows, ("program", run.problem["program"])] if "program" in run.problem else rows)
