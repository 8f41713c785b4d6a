"""The front of a run with several objectives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import OptimizeResult

from mads_tgp_jax.engine.history import History, minimized, spec_of
from mads_tgp_jax.plot.axes import history_in, legend, note, own_or_new, plain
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
    """Two objectives of the front, with the compromise and the dominated feasible points.

    Args:
        objectives: The two to show, by index or name. Of more, a point may look dominated in
            these and not be.
        labels: The name and unit of each of the run's objectives.
        by: The `Choice`, by name or index, whose labels colour the front. None takes the first.
    """
    history = history_in(run)
    if history.f.ndim == 1:
        raise ValueError("a front needs a run with 2 or more objectives, or n_objectives")
    k, own_names = history.f.shape[1], spec_of(history).titles(0)[: history.f.shape[1]]
    shown: list[Any] = [own_names.index(own) if own in own_names else own for own in objectives]
    if len(shown) != 2 or len(set(shown) & set(range(k))) != 2:
        raise ValueError(f"objectives must be two of 0 to {k - 1}, not {objectives!r}")
    if isinstance(titles := own_names if labels is None else labels, str) or len(titles) != k:
        raise ValueError(f"labels must be a list of {k} names, one an objective, not {labels!r}")
    best = getattr(run, "front", history.front)
    groups, ax = _groups(best, by), own_or_new(ax)
    ax.set(xlabel=plain(titles[shown[0]]), ylabel=plain(titles[shown[1]]))
    if not len(best):
        note(ax, "no feasible point")
        return ax
    f, names = best.f[:, shown], [*groups, "compromise", "dominated"]
    lines = [ax.plot(*f[rows].T, "o", markersize=4)[0] for rows in groups.values()]
    lines += ax.plot(*f[compromise(minimized(best))], "*", color="black", markersize=13, mfc="none")
    # The front sets the limits, as a few poor points would flatten it.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    lines += ax.plot(*history.f[history.feasible][:, shown].T, ".", color="0.75", zorder=1)
    for line, name in zip(lines, names, strict=True):
        line.set_label(name)
    legend(ax, lines)
    return ax


def _groups(best: History, by: Any) -> dict[str, np.ndarray]:
    """The rows of each label that occurs."""
    choices, names = best.naming.choices, best.naming.titles(best.x.shape[1])
    column = names.index(by) if by in names else next(iter(choices), None) if by is None else by
    if by is not None and column not in choices:
        raise ValueError(f"by must be a Choice, one of {[names[i] for i in choices]}, not {by!r}")
    if column is not None and len(used := np.unique(best.x[:, column])) <= _MOST_COLOURS:
        labels = (f"{names[column]} = {choices[column][int(i)]}" for i in used)
        return {plain(own): best.x[:, column] == i for own, i in zip(labels, used, strict=True)}
    return {"front": np.ones(len(best), dtype=bool)}
