"""The figures of each section of the report, for the template of that name to put into words."""

import datetime
import math
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.text import without_folders
from mads_tgp_jax.engine.history import History, minimized
from mads_tgp_jax.report import designs, failures, limits, variables
from mads_tgp_jax.report.entries import (
    LEVEL,
    binding_case,
    case_titles,
    interval_texts,
    text_of_output,
)
from mads_tgp_jax.report.models import RADII, Models, fitted
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.report.surface import surface_of
from mads_tgp_jax.report.uncertainty import residuals_of, uncertainty_of
from mads_tgp_jax.variables.variables import shown

Section = dict[str, Any]

_LEAST_MOVE = 1e-4  # of a variable's range: a smaller move counts as none
_MOST_CAUSES = 30
_MOST_ROWS = 100  # of a front
_MOST_COLUMNS = 8  # outputs


def findings(run: Run) -> dict[str, Any]:
    """Each section that applies to the run. "ranking" has the variables by their importance."""
    found: dict[str, Any] = {"failures": _failures(run), "totals": _totals(run)}
    if run.answer.record is None:
        return found | {"ranking": range(len(run.variables))}
    fits, error = [], None
    try:
        if len(run.spread_rows) >= min(len(run.variables) + 3, 20):
            fits = [fitted(run, radius) for radius in RADII]
    except (ArithmeticError, ValueError) as caught:
        error = str(caught)
    # No finding rests on a model that predicts poorly.
    least = variables.LEAST_R_SQUARED
    good = [{j: fit for j, fit in each.items() if fit.r_squared >= least} for each in fits]
    models = [] if len(run.unvaried) else good
    importance = _importance(run, models)
    found |= {"best": _best(run) | {"model_error": error}, "importance": importance}
    found |= {"constraints": _constraints(run, models), "cases": _cases(run), "fit": _fit(run)}
    found["surface"] = surface_of(run, fits, importance["ranking"])
    if run.is_feasible and not run.goal.is_fit:  # A fit's intervals say how far it may move.
        is_known = set().union(*models) >= {*range(len(run.objectives))}.union(*fits)
        found |= {"ranges": _ranges(run, models if is_known else []), "designs": _designs(run)}
    return found | {"ranking": importance["ranking"]}


def _values(run: Run, x: Point, digits: int = 7) -> list[str]:
    """Each variable's value as text, which is empty if the variable is not in use."""
    values = zip(run.problem.variables.values(x), run.box.in_use(x), strict=True)
    return [shown(value, digits) if is_used else "" for value, is_used in values]


def _best(run: Run) -> Section:
    x, k = run.best.x, len(run.objectives)
    values, is_used, is_at_bound = _values(run, x), run.box.in_use(x), variables.at_bounds(run)
    f = [run.user_values(j, run.y_best[j]) for j in range(k)]
    recorded = (run.best.outcome.outputs or {}).items()
    others = [
        (run.labelled(name), without_folders(text_of_output(value)))
        for name, value in recorded
        if name not in run.output_columns and name not in run.variables
    ]
    starts = _values(run, run.start.x)
    return {
        "objectives": zip(run.objectives, f, np.broadcast_to(run.answer.deviation, k), strict=True),
        "place": run.place_of(run.best),
        "is_estimate": np.isfinite(run.answer.deviation).all(),
        "replicates": (run.history.x == x).all(axis=1).sum(),
        "chance": run.answer.chance,
        "drop": designs.drop_nearby(run) if k == 1 and not run.problem.noisy else None,
        "failures_nearby": designs.failures_nearby(run),
        "nearby": designs.NEARBY,
        "outputs": _outputs(run),
        "other_outputs": others,
        "variables": [
            {
                "name": run.labelled(name),
                "value": values[i],
                "start": starts[i],
                "bounds": ["none" if np.isnan(b) else shown(b) for b in run.stated_bounds[:, i]],
                "labels": _labels(run, i),
                "is_used": is_used[i],
                "is_fixed": not run.box.width[i] and i not in run.problem.variables.carried,
                "is_at_bound": is_at_bound[i],
            }
            for i, name in enumerate(run.variables)
        ],
    }


def _labels(run: Run, i: int) -> str | None:
    """What a `Choice` may be."""
    variables = run.problem.variables
    if i in variables.carried:
        return "the candidates"
    return ", ".join(map(str, variables.listed(i))) if i in variables.choices else None


def _outputs(run: Run) -> list[list[str]]:
    """A row for each objective and each limited output: at the best point, and at the start."""
    both = History(run.problem, [run.best, run.start])
    y = np.column_stack([minimized(both), both.c])
    aims = ["minimize" if sign > 0 else "maximize" for sign in run.goal.signs]
    aims += [str(limit).removeprefix(f"{limit.name} ") for limit in run.limits]
    names, rows = [*run.objectives, *(limit.name for limit in run.limits)], []
    for name in run.output_columns:
        columns = [j for j, other in enumerate(names) if other == name]
        # The two sides of a range on a vector have the values of different entries.
        ends = np.sort([run.user_values(j, y[:, j]) for j in columns], axis=0).T.tolist()
        texts = [" to ".join(dict.fromkeys(shown(v) for v in end if v == v)) for end in ends]
        rows.append([run.labelled(name), *texts, ", ".join(aims[j] for j in columns)])
    return rows


def _fit(run: Run) -> Section | None:
    if not run.goal.is_fit:
        return None
    found, residuals = uncertainty_of(run), residuals_of(run, [run.best])[0]
    moved = np.flatnonzero(~np.isnan(found.deviations))
    return {
        "level": f"{LEVEL:.0%}",
        "intervals": list(interval_texts(found.fields(True)["intervals"], found.unfixed).values()),
        "remarks": found.remarks,
        "count": len(residuals),
        "size": (residuals**2).mean() ** 0.5,
        "correlations": [
            [run.variables[i], *(f"{round(r, 3) + 0.0:.3f}" for r in found.correlations[i, moved])]
            for i in moved
        ],
    }


def _cases(run: Run) -> Section | None:
    """Each output of the goal in each case, at the best point."""
    if not run.goal.n_cases:
        return None
    params, outputs = run.problem.variables.params(run.best.x), run.best.outcome.outputs or {}
    names = [name for name in run.goal.needs(run.variables, outputs) if name in outputs]
    parts = [np.array_split(np.ravel(outputs[name]), run.goal.n_cases) for name in names]
    return {
        "header": ["case", *map(run.labelled, names)],
        "rows": [
            [title, *map(text_of_output, row)]
            for title, *row in zip(case_titles(run.goal), *parts, strict=True)
        ],
        "of_objectives": [
            (name, binding_case(run.goal, run.best.outcome, params, name))
            for name in run.objectives
        ],
    }


def _constraints(run: Run, models: Models) -> list[Section]:
    k, states = len(run.objectives), limits.states(run)
    violations = run.goal.violated(run.history.c).sum(axis=0)
    multipliers = limits.multipliers(run, models) if k == 1 and run.is_feasible else None
    params = run.problem.variables.params(run.best.x)
    return [
        {
            "output": limit.name,
            "label": run.labelled(limit.name),
            "case": binding_case(run.goal, run.best.outcome, params, limit),
            "title": str(limit),
            "value": run.user_values(k + j, run.y_best[k + j]),
            "violations": violations[j],
            "state": states[j],
            "relaxed": None if multipliers is None else _relaxed(run, j, multipliers.get(j)),
        }
        for j, limit in enumerate(run.limits)
    ]


def _relaxed(run: Run, j: int, multiplier: float | None) -> Section:
    """What relaxing constraint `j` would gain.

    With a multiplier, that is the gain from moving the limit by about 1%. Without one, as at the
    next integer or label, it is the better points that this constraint alone excludes.
    """
    if multiplier is None:
        rows = limits.excluded_by(run, j)
        return {"better": [[run.user_values(i, run.y[row, i]) for i in (0, 1 + j)] for row in rows]}
    step = float(f"{0.01 * (abs(run.limits[j].value) or run.typical_sizes[1 + j]):.1g}")
    return {
        "rate": abs(multiplier),
        "gain": abs(multiplier) * step,
        "new_limit": run.user_values(1 + j, math.copysign(step, multiplier)),
        "is_maximized": run.user_values(0, -1.0) > 0,
    }


def _importance(run: Run, models: Models) -> Section:
    """Sobol's indices, for each output whose global surrogate predicts well enough."""
    tied = variables.tied_variables(run) if models else []
    indices = {
        j: shares
        for j, model in (models[0] if models and not tied else {}).items()
        if j in run.output_columns.values()
        if (shares := variables.total_indices(run, model)) is not None
    }
    largest = np.max([np.zeros(len(run.variables)), *indices.values()], axis=0)
    columns = list(run.output_columns.items())[:_MOST_COLUMNS]
    good = {name: j for name, j in columns if j in indices}
    return {
        "outputs": list(good),
        "rows": [
            [name, *(f"{indices[j][i]:.0%}" for j in good.values())]
            for i, name in enumerate(run.variables)
        ],
        "r_squared": [f"{models[0][j].r_squared:.0%}" for j in good.values()],
        "tied": [run.variables[i] for i in tied],
        "poor": [name for name, j in columns if j not in indices and run.typical_sizes[j]],
        "least_r_squared": variables.LEAST_R_SQUARED,
        "ranking": np.argsort(-largest, kind="stable"),
    }


def _ranges(run: Run, models: Models) -> Section | None:
    """None if no variable can move. It has no rows without models."""
    x, k = run.best.x, len(run.objectives)
    movable = np.flatnonzero(~run.box.categorical & run.box.in_use(x) & (run.box.width > 0))
    rows, values = [], _values(run, x)
    for i in movable.tolist() if models else ():
        ends = [(_rounded(run, i, end), cause) for end, cause in variables.range_of(run, models, i)]
        rows.append((run.variables[i], values[i], *ends))
    losses = zip(run.objectives, variables.ALLOWED_LOSS * run.typical_sizes[:k], strict=True)
    section = {"rows": rows, "losses": losses, "allowed_loss": variables.ALLOWED_LOSS}
    is_catalogue = run.box.rows is not None or run.problem.variables.carried
    return section if len(movable) and not is_catalogue else None


def _rounded(run: Run, i: int, end: float) -> str | None:
    """The end of a range, to two digits of the move and four at least. None if it hardly moves."""
    moved, start = run.best.x.copy(), run.best.x[i]
    moved[i] = end
    if run.distances(run.to_unit(moved), run.u_best) <= _LEAST_MOVE:
        return None
    digits = 2 + math.ceil(math.log10(max(abs(end), abs(start)) / abs(end - start)))
    return shown(end, max(digits, 4))


def _designs(run: Run) -> Section:
    """The Pareto front, or with one objective the good points that differ from the best."""
    if len(run.objectives) > 1:
        front = sorted(run.answer.front, key=lambda record: tuple(record.outcome.f))
        points = [(record, np.append(record.outcome.f, record.outcome.c)) for record in front]
    else:
        points = [(run.observations[row], run.mean_at(row)) for row in designs.alternatives(run)]
    stride = math.ceil(len(points) / _MOST_ROWS) or 1
    columns = dict(list(run.output_columns.items())[:_MOST_COLUMNS])
    rows = []
    for record, y in points[::stride]:
        outputs = [shown(run.user_values(j, y[j]), 5) for j in columns.values()]
        rows.append([run.place_of(record), *outputs, *_values(run, record.x, 5)])
    header = ["found at", *map(run.labelled, [*columns, *run.variables])]
    if len(run.objectives) == 1 and rows:  # They are few, so each gets a column.
        header, *rows = map(list, zip(header, *rows, strict=True))
    return {"header": header, "rows": rows, "count": len(points), "stride": stride}


def _failures(run: Run) -> Section:
    errors = [error or "" for error in run.history.error]
    causes = [
        (len(rows), run.place_of(run.observations[rows[0]]), without_folders(errors[rows[0]]))
        for rows in failures.by_cause(run)
    ]
    rest = [count for count, _, _ in causes[_MOST_CAUSES:]]
    return {"zones": failures.zones(run), "causes": causes[:_MOST_CAUSES], "rest": rest}


def _totals(run: Run) -> Section:
    return {
        "date": "{0.day} {0:%B %Y}".format(datetime.date.today()),
        "evaluations": (~run.evaluations.cheap).sum(),
        "cheap": run.evaluations.cheap.sum(),
        "known": len(run.records) - len(run.evaluations),
        "outside": sum(record.outside for record in run.records),
        "replicates": run.evaluations.replicate.sum(),
        "feasible": run.history.feasible.sum(),
        "failed": run.has_failed.sum(),
        "seconds": np.nansum(run.evaluations.seconds),
        "program": run.program,
    }
