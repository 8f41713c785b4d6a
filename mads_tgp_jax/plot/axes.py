"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from mads_tgp_jax.engine.history import History

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.data import Dataset

WIDE_LEGEND: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1}
_MARKS: dict[str, dict[str, Any]] = {
    "cheap": {"marker": "+", "color": "0.6"},
    "feasible": {"marker": ".", "color": "C0"},
    "infeasible": {"marker": "x", "color": "C1"},
    "replicate": {"marker": "o", "color": "C4", "mfc": "none"},
}


def axes_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    # Imported only here: pyplot chooses a backend, which a user's axes do not need.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def history_in(run: Any) -> History:
    """The history of a result, or a history itself."""
    history = getattr(run, "history", run)
    if not isinstance(history, History):
        raise TypeError(f"run must be a result of minimize or a History, not {type(run).__name__}")
    return history


def data_of(posterior: Any) -> "Dataset":
    """A posterior's data. Its inputs hold each label's index, and logarithms on a log scale."""
    from mads_tgp_jax.tgp.posterior import Posterior, draws_of

    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must come from TreedGP().fit(X, y), not be a {type(posterior).__name__}"
        )
    return draws_of(posterior).data


def escaped(text: object) -> str:
    """Escapes dollar signs, or matplotlib reads "cost ($) per unit ($)" as a formula."""
    return str(text).replace("$", r"\$")


def spans_decades(values: np.ndarray) -> bool:
    """Whether a log scale suits them: all are positive, and they differ thirtyfold."""
    return bool(0 < 30 * np.nanmin(values * 1.0, initial=np.inf) < np.nanmax(values, initial=0))


def mark_points(
    ax: Axes, x: np.ndarray, y: np.ndarray, failed: np.ndarray, **kinds: np.ndarray
) -> None:
    """Draw each kind of point, given as a mask. Failures have no y, so they stand along the top."""
    for kind, rows in kinds.items():
        if rows.any():
            ax.plot(x[rows], y[rows], linestyle="none", ms=4, alpha=0.6, label=kind, **_MARKS[kind])
    if failed.any():
        top = ax.get_xaxis_transform()
        ax.plot(x[failed], [0.97] * failed.sum(), "|", color="C3", label="failed", transform=top)


def note(ax: Axes, text: str) -> None:
    """Write a remark in the middle of the axes."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.4")
