"""Whether a sampler finds its posterior."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mads_tgp_jax.plot.axes import axes_or_new, escaped


def ranks(check: Any, *, ax: Axes | None = None) -> Axes:
    """How far the distribution of each quantity's ranks lies from the uniform one.

    A curve that leaves the grey band fails, and is named. An arch means that the draws are too
    high, and a trough that they are too low. A rise and then a dip means that they are too narrow.

    Args:
        check: From `calibrate`.

    Examples:
        >>> check = mt.calibrate(mt.TreedGP(), X[:30], simulations=20, thin=2)
        >>> mt.plot.ranks(check).get_xlabel()
        'rank of the truth, as a share of the draws'
    """
    if not hasattr(check, "ranks"):
        raise TypeError(f"check must come from calibrate, not be {check!r}")
    ax, levels, failed = axes_or_new(ax), np.linspace(0, 1, check.draws + 2), check.failed
    curves = {name: np.pad(scores, 1) for name, scores in check.scores.items()}
    ax.axhspan(-check.limit, check.limit, color="0.9", linewidth=0)
    passing = [curve for name, curve in curves.items() if name not in failed]
    lines = [ax.plot(levels, curve, color="0.55", linewidth=0.8)[0] for curve in passing][:1]
    for line in lines:
        line.set_label(f"{len(passing)} that pass")
    for name in failed:
        lines += ax.plot(levels, curves[name], ".-", label=escaped(name))
    ax.set(xlabel="rank of the truth, as a share of the draws", xlim=(0, 1))
    ax.set(ylabel="excess of lower ranks, in deviations")
    ax.legend(handles=lines, fontsize="small")
    return ax
