"""The report's pictures, each as an image within the page."""

import base64
import io
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mads_tgp_jax import plot
from mads_tgp_jax.engine.history import part_of
from mads_tgp_jax.plot.axes import plain
from mads_tgp_jax.report.run import Run

_MOST_OUTPUTS = 6
_MOST_VARIABLES = 12
_SIDE_BY_SIDE = 4  # variables
_MOST_TICKS = 8


def progress(run: Run) -> str:
    return _one(
        "The best value against evaluations", lambda ax: plot.progress(run.evaluations, ax=ax)
    )


def front(run: Run) -> str:
    return _one("The front", lambda ax: plot.front(run.history, ax=ax))


def internals(run: Run) -> list[str]:
    true = part_of(run.evaluations, np.flatnonzero(~run.evaluations.cheap))
    return [
        _one("Which step found each improvement", lambda ax: plot.steps(run.evaluations, ax=ax)),
        _one("The frame size", lambda ax: plot.frame(true, names=run.variables, ax=ax)),
    ]


def outputs_against_variables(run: Run, order: list[int]) -> list[str]:
    """`order` has the variables, the most important first."""
    shown = sorted([i for i in order if run.box.width[i] > 0][:_MOST_VARIABLES])
    outputs = list(run.output_columns.items())[:_MOST_OUTPUTS]
    images = []
    for group in np.array_split(shown, -(-len(shown) // _SIDE_BY_SIDE)) if shown else ():
        size = (2.0 * len(group) + 0.8, 1.5 * len(outputs) + 0.9)
        figure = Figure(size, layout="constrained")
        axes = figure.subplots(len(outputs), len(group), sharex="col", sharey="row", squeeze=False)
        for row, (name, column) in zip(axes, outputs, strict=True):
            row[0].set_ylabel(plain(name))
            for ax, i in zip(row, group.tolist(), strict=True):
                _scatter(ax, run, i, name, column)
        for ax, i in zip(axes[-1], group.tolist(), strict=True):
            _name_the_variable(ax, run, i)
        marks = {
            str(own.get_label()): own
            for ax in figure.axes
            for own in ax.get_legend_handles_labels()[0]
        }
        figure.legend(
            marks.values(),
            marks,
            loc="outside upper center",
            ncols=5,
            frameon=False,
            fontsize="small",
            columnspacing=1,
            handletextpad=0.2,
        )
        images.append(_image("Outputs against variables", figure))
    return images


def _scatter(ax: Any, run: Run, i: int, name: str, column: int) -> None:
    history, y = run.history, run.user_values(column, run.y[:, column])
    x = np.where(run.box.in_use(history.x)[:, i], history.x[:, i], np.nan)
    if i in run.naming.choices:
        x = x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
    kinds = {
        "feasible": (history.feasible, ".", "C0"),
        "infeasible": (~history.feasible, "x", "C1"),
    }
    for label, (rows, marker, colour) in kinds.items():
        if (rows := rows & ~np.isnan(y)).any():
            ax.plot(x[rows], y[rows], marker, color=colour, markersize=3.5, alpha=0.6, label=label)
    if (rows := np.isnan(y)).any():
        top = ax.get_xaxis_transform()
        ax.plot(x[rows], [0.96] * rows.sum(), "|", color="C3", label="failed", transform=top)
    marked = [run.user_values(column, run.y_best[column])] if run.answer.record else []
    if marked and run.box.in_use(run.best.x)[i]:
        ax.plot(run.best.x[i], marked[0], "*", color="black", mfc="none", ms=11, label="answer")
    goal, is_constraint = run.spec.goal, column >= run.spec.objectives
    limits = [own.value for own in goal.limits if own.name == name] if goal else [0] * is_constraint
    for limit in limits:
        ax.axhline(limit, color="0.4", linestyle="--", linewidth=0.8, label="limit")
    # A few wild values would flatten the rest.
    if len(values := y[run.spread_rows][~np.isnan(y[run.spread_rows])]) > 4:
        low, high = np.quantile(values, [0.1, 0.9])
        inner = y[(y >= low - 2 * (high - low)) & (y <= high + 2 * (high - low))]
        ends = [own for own in (inner.min(), inner.max(), *marked, *limits) if np.isfinite(own)]
        if span := np.ptp(ends):
            ax.set_ylim(min(ends) - 0.08 * span, max(ends) + 0.12 * span)
    ax.tick_params(labelsize="small")


def _name_the_variable(ax: Any, run: Run, i: int) -> None:
    ax.set_xlabel(plain(run.variables[i]))
    if i in run.naming.logs:
        ax.set_xscale("log")
        ax.tick_params(which="minor", labelbottom=False)
    elif len(labels := run.naming.choices.get(i, ())) in range(1, _MOST_TICKS + 1):
        texts = [plain(label)[:16] for label in labels]
        ax.set_xticks(range(len(labels)), texts, rotation=30, ha="right")


def _one(caption: str, draw: Callable[[Any], Any]) -> str:
    figure = Figure((8, 3.2), layout="constrained")
    draw(figure.subplots())
    return _image(caption, figure)


def _image(caption: str, figure: Figure) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img alt="{escape(caption)}" style="max-width:100%" src="{source}">'
