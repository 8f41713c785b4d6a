"""The front of a run with several objectives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import OptimizeResult

from mads_tgp_jax.engine.history import History, minimized
from mads_tgp_jax.plot.axes import axes_or_new, escaped, history_in, note
from mads_tgp_jax.problem.pareto import compromise

_MOST_COLOURS = 10


def front(
    run: OptimizeResult | History,
    *,
    objectives: Sequence[int | str] = (0, 1),
    labels: Sequence[str] | None = None,
    by: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Pareto front in two objectives, with the dominated feasible points behind it.

    A star marks the compromise: the point of the front that is nearest to the ideal point.

    Args:
        objectives: The two to show, by index or name. If the run has more, a point of the front
            may look dominated in these two.
        labels: The name and unit of each of the run's objectives.
        by: The `Choice`, by name or index, whose labels colour the front. None takes the first.

    Examples:
        >>> def both(x):
        ...     return [x[0] ** 2, (x[0] - 1) ** 2]
        >>> run = mt.minimize(both, bounds=[(0, 2)], n_objectives=2, method="mads", max_evals=20)
        >>> mt.plot.front(run, labels=["mass (kg)", "cost"]).get_xlabel()
        'mass (kg)'
    """
    history = history_in(run)
    if history.f.ndim == 1:
        raise ValueError("a front needs a run with 2 or more objectives, or n_objectives")
    k, names = history.f.shape[1], history.problem.goal.objectives
    shown: list[Any] = [names.index(key) if key in names else key for key in objectives]
    if len(shown) != 2 or len(set(shown) & set(range(k))) != 2:
        raise ValueError(f"objectives must be two of 0 to {k - 1}, not {objectives!r}")
    if isinstance(titles := names if labels is None else labels, str) or len(titles) != k:
        raise ValueError(f"labels must be a list of {k} names, one an objective, not {labels!r}")
    best = getattr(run, "front", history.front)
    groups, ax = _groups(best, by), axes_or_new(ax)
    ax.set(xlabel=escaped(titles[shown[0]]), ylabel=escaped(titles[shown[1]]))
    if not len(best):
        note(ax, "no feasible point")
        return ax
    f, lines = best.f[:, shown], []
    for name, rows in groups.items():
        lines += ax.plot(*f[rows].T, "o", markersize=4, label=escaped(name))
    star = f[compromise(minimized(best))]
    lines += ax.plot(*star, "*", color="black", markersize=13, mfc="none", label="compromise")
    # The front sets the limits, as a few poor points would flatten it.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    others = history.f[history.feasible][:, shown]
    lines += ax.plot(*others.T, ".", color="0.75", zorder=1, label="dominated")
    ax.legend(handles=lines, fontsize="small")
    return ax


def _groups(best: History, by: Any) -> dict[str, np.ndarray]:
    """The rows of the front that have each label of the variable `by`."""
    choices, names = best.problem.variables.choices, best.problem.variables.names
    column = names.index(by) if by in names else next(iter(choices), None) if by is None else by
    if by is not None and column not in choices:
        raise ValueError(f"by must be a Choice, one of {[names[i] for i in choices]}, not {by!r}")
    if column is not None and len(used := np.unique(best.x[:, column])) <= _MOST_COLOURS:
        labels = choices[column]
        return {f"{names[column]} = {labels[int(i)]}": best.x[:, column] == i for i in used}
    return {"front": np.ones(len(best), dtype=bool)}
