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
        >>> mt.plot.ranks(mt.calibrate(mt.TreedGP(), X, simulations=20, thin=4)).get_xlabel()
        'rank of the truth, as a share of the draws'
    """
    if not hasattr(check, "band"):
        raise TypeError(f"check must come from calibrate, not be {check!r}")
    ax, levels, failed = axes_or_new(ax), np.linspace(0, 1, check.draws + 2), check.failed

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.hstack([0, counts / check.simulations, 1]) - levels

    ax.fill_between(levels, *map(excess, check.band), color="0.9", linewidth=0)
    passing = [excess(counts) for name, counts in check.counts.items() if name not in failed]
    lines = [ax.plot(levels, curve, color="0.55", linewidth=0.8)[0] for curve in passing][:1]
    for line in lines:
        line.set_label(f"{len(passing)} that pass")
    for name in failed:
        lines += ax.plot(levels, excess(check.counts[name]), ".-", label=escaped(name))
    ax.set(xlabel="rank of the truth, as a share of the draws", xlim=(0, 1))
    ax.set(ylabel="share of lower ranks, less the uniform's")
    ax.legend(handles=lines, fontsize="small")
    return ax
