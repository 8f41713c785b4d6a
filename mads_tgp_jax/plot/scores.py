"""How far a model can be trusted, and which inputs it says matter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax.plot.axes import axes_or_new, escaped


def calibration(scores: Any, *, ax: Axes | None = None) -> Axes:
    """The coverage of central predictive intervals at held-out points, against their probability.

    A curve below the diagonal is overconfident. The grey band holds a calibrated model's curve with
    probability 0.9 at each level p: it is p ± 1.645 √(p (1 - p) / points).

    Args:
        scores: From `compare` or `leave_one_out`, or a posterior.

    Examples:
        >>> mt.plot.calibration(posterior).get_ylabel()
        'coverage of held-out points'
    """
    scores = scores.leave_one_out() if hasattr(scores, "leave_one_out") else scores
    held_out = {"leave-one-out": scores} if hasattr(scores, "level") else None
    if (held_out := held_out or getattr(scores, "held_out", None)) is None:
        raise TypeError(f"scores must come from compare or leave_one_out, not be {scores!r}")
    ax, nominal = axes_or_new(ax), np.linspace(0, 1, 101)
    lines = []
    for name, score in held_out.items():
        coverage = (np.abs(score.level - 0.5) <= nominal[:, None] / 2) @ score.weights
        lines += ax.plot(nominal, coverage, label=escaped(name))
    margin = 1.645 * np.sqrt(nominal * (1 - nominal) / (score.point.max() + 1))
    ax.fill_between(nominal, nominal - margin, nominal + margin, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=1, zorder=1)
    ax.set(xlabel="probability of the interval", ylabel="coverage of held-out points")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.legend(handles=lines, fontsize="small")
    return ax


def sensitivity(
    analysis: Any, show: str = "main_effects", *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each input's main effect, or Sobol's indices, with 90% intervals.

    Args:
        analysis: From `Posterior.sensitivity`, or a posterior.
        show: "main_effects" or "indices".
        label: The response's name and unit. None takes the posterior's.

    Examples:
        >>> analysis = posterior.sensitivity(size=4)
        >>> mt.plot.sensitivity(analysis, "indices", label="drag").get_ylabel()
        'share of the variance of drag'
    """
    one_of("show", show, ("main_effects", "indices"))
    found = analysis.sensitivity() if hasattr(analysis, "sensitivity") else analysis
    if not hasattr(found, "first_order"):
        raise TypeError(f"analysis must come from Posterior.sensitivity, not be {analysis!r}")
    ax, names = axes_or_new(ax), list(map(escaped, found.names))
    lines, label = [], label or found.output
    if show == "indices":
        for shift, kind in ((-0.2, "first_order"), (0.2, "total")):
            places, ends = np.arange(len(names)) + shift, getattr(found, f"{kind}_interval")
            ax.bar(places, getattr(found, kind), 0.4, label=kind.replace("_", " "))
            ax.vlines(places, *ends.T, color="black")
        ax.set_xticks(range(len(names)), names)
        ax.set(ylabel=f"share of the variance of {escaped(label)}")
    else:
        effects = zip(
            names, found.grid, found.main_effects, found.main_effect_intervals, strict=True
        )
        for name, grid, effect, band in effects:
            places, is_label = np.linspace(0, 1, len(grid)), grid.dtype == object
            (line,) = ax.plot(places, effect, "o" if is_label else "-", label=name)
            lines.append(line)
            if is_label:
                ax.vlines(places, *band, color=line.get_color())
                for level, *at in zip(grid, places, effect, strict=True):
                    ax.annotate(escaped(level), (at[0], at[1]), (4, 4), textcoords="offset points")
            else:
                ax.fill_between(places, *band, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xlabel="input, by its quantile", ylabel=f"mean {escaped(label)}")
    ax.legend(handles=lines or None, fontsize="small")
    return ax
