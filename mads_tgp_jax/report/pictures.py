"""The report's pictures, each as a PNG file in base 64."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mads_tgp_jax import plot
from mads_tgp_jax.engine.history import part_of
from mads_tgp_jax.plot.axes import WIDE_LEGEND, escaped, mark_points, spans_decades
from mads_tgp_jax.problem.goal import vectors_of
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.report.surface import Surface
from mads_tgp_jax.report.uncertainty import residuals_of

_MOST_OUTPUTS = 6
_MOST_VARIABLES = 12
_SIDE_BY_SIDE = 4  # variables
_MOST_TICKS = 8


def pictures(run: Run, ranking: Sequence[int], surface: Surface | None) -> dict[str, Any]:
    """Those that apply to the run, by name. `ranking` has the variables by their importance."""
    shown = sorted([i for i in ranking if run.box.width[i] > 0][:_MOST_VARIABLES])
    groups = np.array_split(shown, -(-len(shown) // _SIDE_BY_SIDE)) if shown else []
    drawn: dict[str, Any] = {"scatter": [_scatter_grid(run, group.tolist()) for group in groups]}
    labels = list(map(run.labelled, run.objectives))
    if surface is not None:
        drawn["surface"] = _drawn(_surface, run, surface, height=4.4)
    if run.goal.is_fit and run.answer.record:
        drawn["fit"] = _fit(run)
    if run.is_feasible and len(run.objectives) > 1:
        drawn["front"] = _drawn(plot.front, run.history, labels=labels)
    if len(history := run.evaluations):
        drawn["progress"] = _drawn(plot.progress, history, label=labels[0])
    if len(history) and not run.is_sheet:
        drawn["steps"] = _drawn(plot.steps, history)
        expensive = part_of(history, np.flatnonzero(~history.cheap))
        drawn["frame"] = _drawn(plot.frame, expensive, names=run.variables)
    return drawn


def _surface(run: Run, surface: Surface, ax: Axes) -> None:
    """A map over two variables, or a curve along one, with the evaluations near the slice."""
    shown, sides, values, excess = surface.shown, surface.sides, surface.values, surface.excess
    y = run.user_values(0, np.append(run.y[:, 0], run.y_best[0]))
    *points, best = np.column_stack([np.vstack([run.history.x, run.best.x])[:, shown], y])[:, :2]
    title = escaped(run.labelled(run.objectives[0]))
    scale = "log" if spans_decades(y if values is None else values) else "linear"
    dots: dict[str, Any] = {"s": 16, "c": "white", "edgecolors": "black", "alpha": surface.nearness}
    veil: dict[str, Any] = {"colors": "white", "alpha": 0.45, "hatches": ["//"]}
    if len(shown) == 1:
        ax.set(ylabel=title, yscale=scale)
        if values is not None and excess is not None:
            ax.plot(sides[0], values)
            across = ax.get_xaxis_transform()
            ax.fill_between(sides[0], 1, 0, excess > 0, transform=across, hatch="//", fc="none")
            ax.set(ylim=ax.get_ylim())
    elif values is None or excess is None:
        dots |= {"s": 70, "c": y[:-1], "norm": scale, "clip_on": False}
    else:
        spaced = np.geomspace if scale == "log" else np.linspace
        levels = spaced(np.nanmin(values), np.nanmax(values), 17)
        image = ax.contourf(*sides, values, levels, norm=scale)
        ax.figure.colorbar(image, label=title, ticks=levels[::4], format="%.3g").minorticks_off()
        ax.contourf(*sides, excess, [0, np.inf], **veil)
    marks = ax.scatter(*np.transpose(points), **dots)
    if "norm" in dots:
        ax.figure.colorbar(marks, label=title)
    ax.plot(*best, "*", color="C3", mfc="none", mew=1.5, ms=20, clip_on=False, zorder=5)
    for axis, i, side in zip("xy", shown, surface.sides, strict=False):
        scale = "log" if i in run.problem.variables.logs else "linear"
        label = escaped(run.labelled(run.variables[i]))
        ax.set(**{f"{axis}scale": scale, f"{axis}lim": side[[0, -1]], f"{axis}label": label})


def _fit(run: Run) -> str:
    """The data with the curves of the start and the answer, above the answer's residuals."""
    fit, residuals = run.goal.fit, residuals_of(run, [run.best])[0]
    figure = Figure((6.6, 2.4 if fit is None else 5.0), layout="constrained")
    x, along, title = np.arange(len(residuals)), "index", "residual"
    if fit is None:
        below = figure.subplots()
    else:
        above, below = figure.subplots(2, sharex=True, height_ratios=[2.2, 1])
        if fit.along is not None:
            x, along = np.array(fit.abscissae), run.labelled(fit.along)
        sign = -1.0 if fit.log and fit.measured[0] < 0 else 1.0
        above.errorbar(x, sign * np.array(fit.measured), fit.sigma, fmt=".", c="k", label="data")
        above.set(yscale="log" if fit.log else "linear")
        above.set(ylabel=escaped("−" * (sign < 0) + run.labelled(fit.output)))
        # A simulator's own curve may have more points than the data. It must not set the limits.
        above.set(xscale="log" if spans_decades(x) and spans_decades(np.diff(x)) else "linear")
        above.set(xlim=above.get_xlim(), ylim=above.get_ylim())
        for label, record, style in (("fit", run.best, "C0-"), ("start", run.start, "C7:")):
            if not record.outcome.error:
                vectors = vectors_of(record.outcome)
                own = x if fit.along is None else vectors[fit.along]
                above.plot(own, sign * vectors[fit.output], style, label=label)
        above.legend(fontsize="small")
        title = "(fit − data) / σ" if fit.sigma else "log(fit / data)" if fit.log else "fit − data"
    below.axhline(0, color="0.6", linewidth=0.8)
    below.plot(x, residuals, ".")
    below.set(xlabel=escaped(along), ylabel=title)
    return _encoded(figure)


def _scatter_grid(run: Run, variables: list[int]) -> str:
    """A row for each output, and a column for each of `variables`."""
    outputs = list(run.output_columns)[:_MOST_OUTPUTS]
    figure = Figure((2.0 * len(variables) + 0.8, 1.5 * len(outputs) + 0.9), layout="constrained")
    axes = figure.subplots(len(outputs), len(variables), sharex="col", sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        _scatter(ax, run, variables[column], outputs[row])
        ax.label_outer()
    marks = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(handles=marks.values(), loc="outside upper center", ncols=5, **WIDE_LEGEND)
    return _encoded(figure)


def _scatter(ax: Axes, run: Run, i: int, output: str) -> None:
    """One output against variable `i`, with the best point and the output's limits."""
    history, column = run.history, run.output_columns[output]
    x = np.where(run.box.in_use(history.x)[:, i], history.x[:, i], np.nan)
    y = run.user_values(column, run.y[:, column])
    variables = run.problem.variables
    if labels := variables.listed(i) if i in variables.choices else ():
        # A jitter keeps points from hiding each other.
        x = x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
    feasible, failed = history.feasible, np.isnan(y)
    mark_points(ax, x, y, feasible=feasible, infeasible=~feasible & ~failed, failed=failed)
    best = [run.user_values(column, run.y_best[column])] if run.answer.record else []
    if best and run.box.in_use(run.best.x)[i]:
        ax.plot(run.best.x[i], best[0], "*", color="black", mfc="none", ms=11, label="best")
    limits = [limit.value for limit in run.limits if limit.name == output]
    for limit in limits:
        ax.axhline(limit, color="0.4", linestyle="--", linewidth=0.8, label="limit")
    # Outliers are left off the picture, since a few would flatten the rest.
    if len(values := y[run.spread_rows][~failed[run.spread_rows]]) > 4:
        low, high = np.quantile(values, [0.1, 0.9])
        inner = y[(y >= low - 2 * (high - low)) & (y <= high + 2 * (high - low))]
        ends = [end for end in (inner.min(), inner.max(), *best, *limits) if np.isfinite(end)]
        if span := np.ptp(ends):
            ax.set_ylim(min(ends) - 0.08 * span, max(ends) + 0.12 * span)
    ax.set(xlabel=escaped(run.labelled(run.variables[i])), ylabel=escaped(run.labelled(output)))
    ax.tick_params(labelsize="small")
    if i in run.problem.variables.logs:
        ax.set_xscale("log")
        ax.tick_params(which="minor", labelbottom=False)
    elif labels and len(labels) <= _MOST_TICKS:
        texts = [escaped(str(label)[:16]) for label in labels]
        ax.set_xticks(range(len(labels)), texts, rotation=30, ha="right")


def _drawn(draw: Callable[..., Any], *arguments: Any, height: float = 3.2, **options: Any) -> str:
    """The picture that a function draws on `ax`."""
    figure = Figure((6.6, height), layout="constrained")
    draw(*arguments, ax=figure.subplots(), **options)
    return _encoded(figure)


def _encoded(figure: Figure) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(png.getvalue()).decode()
