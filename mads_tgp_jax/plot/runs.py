"""Pictures of a run. `run` is a result or its history."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.statistics import mean_and_error
from mads_tgp_jax.engine.history import History, minimized
from mads_tgp_jax.plot.axes import (
    WIDE_LEGEND,
    axes_or_new,
    escaped,
    history_in,
    mark_points,
    note,
    spans_decades,
)
from mads_tgp_jax.problem.outputs import complete
from mads_tgp_jax.problem.pareto import growth

_MOST_LINES = 10  # With more lines than this, a legend would hide the picture.


def progress(
    run: OptimizeResult | History, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The best feasible value against evaluations, with infeasible and failed points marked.

    The worst values lie off the picture if they would flatten the rest. With several objectives,
    it shows the hypervolume of the Pareto front, as a fraction of its final value.

    Args:
        label: The objective's name and unit. None takes the run's name for it.

    Examples:
        >>> mt.plot.progress(result, label="lift (N)").get_ylabel()
        'lift (N)'
    """
    history, ax = history_in(run), axes_or_new(ax)
    goal, cheap = history.problem.goal, history.cheap
    # A cheap evaluation is not counted, so it stands between two expensive ones.
    number = np.cumsum(~cheap) + 0.5 * cheap
    counted = "evaluations (cheap ones not counted)" if cheap.any() else "evaluations"
    if history.f.ndim > 1:
        ax.step(number, -_best_so_far(history), where="post", color="black")
        ax.set(xlabel=counted, ylabel="hypervolume / final hypervolume")
        return ax
    f, feasible = history.f, history.feasible
    failed = ~complete(f, history.c) & ~cheap
    kinds = {"cheap": cheap, "feasible": feasible, "infeasible": ~feasible & ~failed & ~cheap}
    mark_points(ax, number, f, failed, **kinds, replicate=history.replicate & ~failed)
    if np.isfinite(deviation := getattr(run, "fun_std", np.nan)):
        estimate = getattr(run, "fun", np.nan)
        ax.errorbar(len(f), estimate, 2 * deviation, fmt="D", color="C2", label="estimate ± 2 sd")
    if feasible.any():
        best = _best_so_far(history)
        ax.step(number, goal.signed(best), where="post", color="black", label="best feasible")
        f = minimized(history)
        low, high = best[-1], max(np.nanmax(best), np.quantile(f[feasible], 0.9))
        if goal.signs[0] > 0 and spans_decades(np.array([low, high])):
            ax.set(yscale="log", ylim=(low / 2, 2 * high))
        elif high > low:
            below = np.clip(low - np.nanmin(f), 0.05 * (high - low), 0.4 * (high - low))
            ax.set_ylim(*sorted(map(goal.signed, (low - below, high + 0.12 * (high - low)))))
    else:
        note(ax, "no feasible point")
    ax.set(xlabel=counted, ylabel=escaped(goal.objectives[0] if label is None else label))
    if len(history):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, **WIDE_LEGEND)
    return ax


def frame(
    run: OptimizeResult | History, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each variable's frame size: the length of the steps that MADS polls with, in its units.

    It grows after a success and shrinks after a failure, so it falls as the run converges.

    Args:
        names: A name for each variable. None takes the run's.

    Examples:
        >>> mt.plot.frame(result).get_ylabel()
        'frame size'
    """
    history = history_in(run)
    variables, ax = history.problem.variables.titles(names), axes_or_new(ax)
    number, lines = np.arange(1, len(history) + 1), []
    for i, sizes in enumerate(history.frame.T):
        if (sizes > 0).any() and i not in history.problem.variables.choices:
            name = f"log {variables[i]}" if i in history.problem.variables.logs else variables[i]
            lines += ax.step(number, sizes, where="post", alpha=0.8, label=escaped(name))
    ax.set(xlabel="evaluations", ylabel="frame size", yscale="log" if lines else "linear")
    if 0 < len(lines) <= _MOST_LINES:
        ax.legend(handles=lines, fontsize="small", ncols=1 + len(lines) // 6)
    return ax


def steps(run: OptimizeResult | History, *, ax: Axes | None = None) -> Axes:
    """A row for each step of the method: its evaluations, and which improved the best value.

    A row's title counts both, as in "poll (3 of 40)".

    Examples:
        >>> ax = mt.plot.steps(result)
        >>> len(ax.get_yticks()) == len(set(result.history.step))
        True
    """
    history, ax = history_in(run), axes_or_new(ax)
    best = np.nan_to_num(_best_so_far(history), nan=np.inf)
    improved, counts = best < np.append(np.inf, best[:-1]), Counter(history.step)
    number, ticks = np.arange(1, len(history) + 1), []
    for row, (step, count) in enumerate(counts.items()):
        rows = np.array(history.step) == step
        wins = number[rows & improved]
        ax.plot(number[rows], [row] * count, "|", color="0.75")
        ax.plot(wins, [row] * len(wins), "o", color="C2", markersize=5)
        ticks.append(f"{escaped(step)[:40]} ({len(wins)} of {count})")
    ax.set_yticks(range(len(counts)), ticks)
    ax.set(xlabel="evaluations; a dot is an improvement", ylim=(max(len(counts), 1) - 0.5, -0.5))
    return ax


def convergence(table: Any, *, ax: Axes | None = None) -> Axes:
    """Each contender's geometric mean gap against evaluations, within one standard error.

    The bands hold the differences between problems too, so they may overlap where the table's
    paired `behind_best` is clear.

    Args:
        table: From `compare_optimizers`.

    Examples:
        >>> table = mt.compare_optimizers(["mads"], ["branin", "cliff"], max_evals=20, seeds=2)
        >>> mt.plot.convergence(table).get_yscale()
        'log'
    """
    if not hasattr(table, "gaps"):
        raise TypeError(f"table must come from compare_optimizers, not be {table!r}")
    ax, counts = axes_or_new(ax), np.unique(np.linspace(1, table.max_evals, 200).round())
    gaps = [table.gaps(count) for count in counts]
    lines = [gap_curve(ax, counts, np.log([at[name] for at in gaps]), name) for name in table]
    ax.set(xlabel="evaluations", ylabel="relative gap to the optimum")
    ax.legend(handles=lines, fontsize="small")
    return ax


def gap_curve(ax: Axes, counts: Any, logarithms: Any, label: str, colour: str | None = None) -> Any:
    """For each count, `logarithms` has those of the gaps, with a row a problem, a column a seed."""
    mean, error = np.transpose([mean_and_error(values) for values in logarithms])
    (line,) = ax.plot(counts, np.exp(mean), color=colour, label=escaped(label))
    ax.fill_between(counts, *np.exp([mean - error, mean + error]), fc=line.get_color(), alpha=0.12)
    ax.set(yscale="log")
    return line


def data_profile(costs: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The share of problems that each solver has solved, against the cost (Moré and Wild, 2009).

    Args:
        costs: For each solver, the evaluations that it took on each problem: infinity or NaN if
            it never solved it. Or the table from `compare_optimizers`, for its `costs()`.

    Examples:
        >>> ax = mt.plot.data_profile({"ours": [30, 80, 45], "theirs": [50, np.inf, 40]})
        >>> len(ax.lines)
        2
    """
    costs = costs.costs() if hasattr(costs, "costs") else costs
    arrays = {name: np.ravel(np.asarray(cost, dtype=float)) for name, cost in costs.items()}
    if len({len(cost) for cost in arrays.values()}) != 1:
        raise ValueError("costs must hold, for each solver, one cost for each of the same problems")
    ax = axes_or_new(ax)
    end = 1.05 * max(cost.max(initial=0, where=np.isfinite(cost)) for cost in arrays.values()) or 1
    lines = []
    for name, cost in arrays.items():
        at = np.concatenate([[0], np.sort(cost[np.isfinite(cost)]), [end]])
        lines += ax.step(at, (cost <= at[:, None]).mean(axis=1), where="post", label=escaped(name))
    ax.set(
        xlabel="evaluations", ylabel="share of problems solved", xlim=(0, end), ylim=(-0.02, 1.02)
    )
    ax.yaxis.set_major_locator(MaxNLocator(5))
    ax.legend(handles=lines, fontsize="small")
    return ax


def _best_so_far(history: History) -> np.ndarray:
    """The best feasible value, signed so that lower is better; or minus the hypervolume."""
    if history.f.ndim > 1:
        return -growth(minimized(history), history.feasible)
    return np.fmin.accumulate(np.where(history.feasible, minimized(history), np.nan))
