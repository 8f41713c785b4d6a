"""What the pictures share."""

from typing import Any

from matplotlib.axes import Axes


def own_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It chooses a backend, which a user's own axes do not need.

    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def require_posterior(posterior: Any) -> None:
    if not hasattr(posterior, "variance_reduction"):
        raise TypeError(
            f"posterior must come from TreedGP().fit(X, y), not be a {type(posterior).__name__}"
        )


def plain(text: object) -> str:
    """A name such as "cost ($) per unit ($)" must not be read as mathematics."""
    return str(text).replace("$", r"\$")


def note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.4")
