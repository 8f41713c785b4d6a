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
from mads_tgp_jax.plot.axes import WIDE_LEGEND, escaped, mark_points
from mads_tgp_jax.report.run import Run

_MOST_OUTPUTS = 6
_MOST_VARIABLES = 12
_SIDE_BY_SIDE = 4  # variables
_MOST_TICKS = 8


def pictures(run: Run, ranking: Sequence[int]) -> dict[str, Any]:
    """Those that apply to the run, by name. `ranking` has the variables by their importance."""
    shown = sorted([i for i in ranking if run.box.width[i] > 0][:_MOST_VARIABLES])
    groups = np.array_split(shown, -(-len(shown) // _SIDE_BY_SIDE)) if shown else []
    drawn: dict[str, Any] = {"scatter": [_scatter_grid(run, group.tolist()) for group in groups]}
    if run.is_feasible and len(run.objectives) > 1:
        drawn["front"] = _drawn(plot.front, run.history)
    if len(history := run.evaluations):
        drawn["progress"] = _drawn(plot.progress, history)
    if len(history) and not run.is_sheet:
        drawn["steps"] = _drawn(plot.steps, history)
        expensive = part_of(history, np.flatnonzero(~history.cheap))
        drawn["frame"] = _drawn(plot.frame, expensive, names=run.variables)
    return drawn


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
    if labels := run.problem.variables.choices.get(
        i
    ):  # A jitter keeps points from hiding each other.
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
    ax.set(xlabel=escaped(run.variables[i]), ylabel=escaped(output))
    ax.tick_params(labelsize="small")
    if i in run.problem.variables.logs:
        ax.set_xscale("log")
        ax.tick_params(which="minor", labelbottom=False)
    elif labels and len(labels) <= _MOST_TICKS:
        texts = [escaped(str(label)[:16]) for label in labels]
        ax.set_xticks(range(len(labels)), texts, rotation=30, ha="right")


def _drawn(draw: Callable[..., Axes], *arguments: Any, **options: Any) -> str:
    """The picture that a function of `plot` draws."""
    figure = Figure((8, 3.2), layout="constrained")
    draw(*arguments, ax=figure.subplots(), **options)
    return _encoded(figure)


def _encoded(figure: Figure) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(png.getvalue()).decode()
