"""The figures of each section of the report, for the template of that name to put into words."""

import math
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.report import designs, failures, limits, variables
from mads_tgp_jax.report.models import Models, fitted
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.variables.variables import shown

Section = dict[str, Any]

_RADII = (1.0, 0.2)  # of the global and the local surrogates' regions, in unit coordinates
_LEAST_MOVE = 1e-4  # of a variable's range: a smaller move counts as none
_LEAST_SPREAD = 0.05  # of the points along any direction, in unit coordinates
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
        fits = [fitted(run, radius) for radius in _RADII if _can_be_modelled(run)]
    except (ArithmeticError, ValueError) as caught:
        error = str(caught)
    # No finding rests on a model that predicts poorly.
    least = variables.LEAST_R_SQUARED
    models = [{j: fit for j, fit in each.items() if fit.r_squared >= least} for each in fits]
    importance = _importance(run, models)
    found |= {"best": _best(run) | {"model_error": error}, "importance": importance}
    found["constraints"] = _constraints(run, models)
    if run.is_feasible:
        is_known = set().union(*models) >= {*range(len(run.objectives))}.union(*fits)
        found |= {"ranges": _ranges(run, models if is_known else []), "designs": _designs(run)}
    return found | {"ranking": importance["ranking"]}


def _can_be_modelled(run: Run) -> bool:
    """No score shows the effect of a variable that never varied, or only in step with others."""
    u = run.u[~np.isnan(run.y[:, 0])][:, run.box.width > 0]
    is_enough = len(run.spread_rows) >= min(len(run.variables) + 3, 20)
    return is_enough and np.linalg.matrix_rank(u - u.mean(axis=0), _LEAST_SPREAD) == u.shape[1]


def _values(run: Run, x: Point, digits: int = 7) -> list[str]:
    """Each variable's value as text, which is empty if the variable is not in use."""
    values = zip(run.problem.variables.values(x), run.box.in_use(x), strict=True)
    return [shown(value, digits) if is_used else "" for value, is_used in values]


def _best(run: Run) -> Section:
    x, k = run.best.x, len(run.objectives)
    values, is_used, is_at_bound = _values(run, x), run.box.in_use(x), variables.at_bounds(run)
    f = [run.user_values(j, run.y_best[j]) for j in range(k)]
    recorded = (run.best.outcome.outputs or {}).items()
    others = [(name, shown(value)) for name, value in recorded if name not in run.output_columns]
    return {
        "objectives": zip(run.objectives, f, np.broadcast_to(run.answer.deviation, k), strict=True),
        "place": run.place_of(run.best),
        "is_estimate": np.isfinite(run.answer.deviation).all(),
        "replicates": (run.history.x == x).all(axis=1).sum(),
        "chance": run.answer.chance,
        "drop": designs.drop_nearby(run) if k == 1 and not run.problem.noisy else None,
        "failures_nearby": designs.failures_nearby(run),
        "nearby": designs.NEARBY,
        "other_outputs": others,
        "variables": [
            {
                "name": name,
                "value": values[i],
                "bounds": ["none" if np.isnan(b) else shown(b) for b in run.stated_bounds[:, i]],
                "labels": run.problem.variables.choices.get(i),
                "is_used": is_used[i],
                "is_fixed": not run.box.width[i],
                "is_at_bound": is_at_bound[i],
            }
            for i, name in enumerate(run.variables)
        ],
    }


def _constraints(run: Run, models: Models) -> list[Section]:
    k, states = len(run.objectives), limits.states(run)
    violations = run.goal.violated(run.history.c).sum(axis=0)
    multipliers = limits.multipliers(run, models) if k == 1 and run.is_feasible else None
    return [
        {
            "output": limit.name,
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
    return section if len(movable) else None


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
        rows.append([*outputs, *_values(run, record.x, 5), run.place_of(record)])
    return {"outputs": list(columns), "rows": rows, "count": len(points), "stride": stride}


def _failures(run: Run) -> Section:
    causes = [
        (len(rows), run.place_of(run.observations[rows[0]]), run.history.error[rows[0]])
        for rows in failures.by_cause(run)
    ]
    rest = [count for count, _, _ in causes[_MOST_CAUSES:]]
    return {"zones": failures.zones(run), "causes": causes[:_MOST_CAUSES], "rest": rest}


def _totals(run: Run) -> Section:
    return {
        "evaluations": (~run.evaluations.cheap).sum(),
        "cheap": run.evaluations.cheap.sum(),
        "known": len(run.records) - len(run.evaluations),
        "replicates": run.evaluations.replicate.sum(),
        "feasible": run.history.feasible.sum(),
        "failed": run.has_failed.sum(),
        "seconds": np.nansum(run.evaluations.seconds),
        "program": run.program,
    }
