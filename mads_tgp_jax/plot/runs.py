"""Pictures of a run. `run` is a result or its history."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from mads_tgp_jax.engine.history import History, minimized, spec_of
from mads_tgp_jax.plot.axes import history_in, legend, note, own_or_new, plain
from mads_tgp_jax.problem.outputs import complete
from mads_tgp_jax.problem.pareto import growth

_MOST_LINES = 10  # With more lines than this, a legend would hide the picture.


def progress(
    run: OptimizeResult | History, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The best feasible value against evaluations, with infeasible and failed points marked.

    The worst values lie off the picture if they would flatten the rest. Of several objectives, it
    shows the hypervolume as a share of the last.

    Args:
        label: The objective's name and unit. None is its own name, or "f".
    """
    history, ax = history_in(run), own_or_new(ax)
    spec, cheap = spec_of(history), history.cheap
    # A cheap evaluation stands where the next true one will.
    number = np.cumsum(~cheap) + 0.5 * cheap
    counted = "true evaluations" if cheap.any() else "evaluations"
    if history.f.ndim > 1:
        ax.step(number, -_best_so_far(history), where="post", color="black")
        ax.set(xlabel=counted, ylabel="share of the last hypervolume")
        return ax
    f, feasible = history.f, history.feasible
    failed = ~complete(f, history.c) & ~cheap
    dots: dict[str, Any] = {"linestyle": "none", "markersize": 4, "alpha": 0.6}
    if cheap.any():
        ax.plot(number[cheap], f[cheap], marker="+", color="0.6", label="cheap", **dots)
    if feasible.any():
        ax.plot(number[feasible], f[feasible], marker=".", color="C0", label="feasible", **dots)
    if (rows := ~feasible & ~failed & ~cheap).any():
        ax.plot(number[rows], f[rows], marker="x", color="C1", label="infeasible", **dots)
    if (rows := history.replicate & ~failed).any():
        ax.plot(
            number[rows], f[rows], marker="o", mfc="none", color="C4", label="replicate", **dots
        )
    if np.isfinite(deviation := getattr(run, "fun_std", np.nan)):
        estimate = getattr(run, "fun", np.nan)
        ax.errorbar(len(f), estimate, 2 * deviation, fmt="D", color="C2", label="estimate ± 2 sd")
    if failed.any():
        top = ax.get_xaxis_transform()
        ax.plot(
            number[failed], [0.98] * failed.sum(), "|", color="C3", label="failed", transform=top
        )
    if feasible.any():
        best = _best_so_far(history)
        ax.step(number, spec.signed(best), where="post", color="black", label="best feasible")
        f = minimized(history)
        low, high = best[-1], max(np.nanmax(best), np.quantile(f[feasible], 0.9))
        if high > low:
            below = np.clip(low - np.nanmin(f), 0.05 * (high - low), 0.4 * (high - low))
            ax.set_ylim(*sorted(map(spec.signed, (low - below, high + 0.12 * (high - low)))))
    else:
        note(ax, "no feasible point")
    ax.set(xlabel=counted, ylabel=plain(spec.titles(0)[0] if label is None else label))
    if len(history):
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
            fontsize="small",
            frameon=False,
            columnspacing=1,
            handletextpad=0.3,
        )
    return ax


def frame(
    run: OptimizeResult | History, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each variable's frame size, in its own units: the length of the poll's steps."""
    history = history_in(run)
    variables, ax = history.naming.titles(history.x.shape[1], names), own_or_new(ax)
    free = [
        i
        for i in np.flatnonzero((history.frame > 0).any(axis=0)).tolist()
        if i not in history.naming.choices
    ]
    for i in history.naming.logs:
        variables[i] = f"log {variables[i]}"
    lines = []
    for i in free:
        number = np.arange(1, len(history) + 1)
        name = plain(variables[i])
        lines += ax.step(number, history.frame[:, i], where="post", alpha=0.8, label=name)
    ax.set(xlabel="evaluations", ylabel="frame size", yscale="log" if len(free) else "linear")
    if 0 < len(free) <= _MOST_LINES:
        legend(ax, lines, ncols=1 + len(free) // 6)
    return ax


def steps(run: OptimizeResult | History, *, ax: Axes | None = None) -> Axes:
    """A row for each step of the method: its evaluations, and which improved the best value."""
    history, ax = history_in(run), own_or_new(ax)
    best = np.nan_to_num(_best_so_far(history), nan=np.inf)
    improved, counts = best < np.append(np.inf, best[:-1]), Counter(history.step)
    number, ticks = np.arange(1, len(history) + 1), []
    for row, (step, count) in enumerate(counts.items()):
        own = np.array(history.step) == step
        wins = number[own & improved]
        ax.plot(number[own], [row] * count, "|", color="0.75")
        ax.plot(wins, [row] * len(wins), "o", color="C2", markersize=5)
        ticks.append(f"{plain(step)[:40]} ({len(wins)} of {count})")
    ax.set_yticks(range(len(counts)), ticks)
    ax.set(xlabel="evaluations; a dot is an improvement", ylim=(max(len(counts), 1) - 0.5, -0.5))
    return ax


def data_profile(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """The share of problems that each solver has solved, against the cost (Moré and Wild, 2009).

    Args:
        costs: For each solver, the evaluations that it took on each problem: infinity or NaN if
            it never solved it.
    """
    arrays = {name: np.ravel(np.asarray(own, dtype=float)) for name, own in costs.items()}
    if len({len(own) for own in arrays.values()}) != 1:
        raise ValueError("costs must hold, for each solver, one cost for each of the same problems")
    ax = own_or_new(ax)
    end = 1.05 * max(own.max(initial=0, where=np.isfinite(own)) for own in arrays.values()) or 1
    lines = []
    for name, own in arrays.items():
        at = np.concatenate([[0], np.sort(own[np.isfinite(own)]), [end]])
        lines += ax.step(at, (own <= at[:, None]).mean(axis=1), where="post", label=plain(name))
    ax.set(xlabel="evaluations", ylabel="share solved", xlim=(0, end), ylim=(-0.02, 1.02))
    ax.yaxis.set_major_locator(MaxNLocator(5))
    legend(ax, lines)
    return ax


def _best_so_far(history: History) -> np.ndarray:
    """With the search's sign. Of several objectives, it is minus the hypervolume."""
    if history.f.ndim > 1:
        return -growth(minimized(history), history.feasible)
    return np.fmin.accumulate(np.where(history.feasible, minimized(history), np.nan))
