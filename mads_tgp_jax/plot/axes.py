"""What the pictures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mads_tgp_jax.engine.history import History

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.data import Dataset


def own_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported only here: pyplot chooses a backend, which a user's own axes do not need.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def history_in(run: Any) -> History:
    history = getattr(run, "history", run)
    if not isinstance(history, History):
        raise TypeError(f"run must be a result of minimize or a History, not {type(run).__name__}")
    return history


def require_posterior(posterior: Any) -> None:
    if not hasattr(posterior, "variance_reduction"):
        raise TypeError(
            f"posterior must come from TreedGP().fit(X, y), not be a {type(posterior).__name__}"
        )


def data_of(posterior: Any) -> "Dataset":
    """Its inputs hold each label's place among its levels, and logarithms on a log scale."""
    from mads_tgp_jax.tgp.posterior import draws_of

    return draws_of(posterior).data


def plain(text: object) -> str:
    """Escapes dollar signs, or matplotlib reads "cost ($) per unit ($)" as a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, named: Sequence[Artist], **style: Any) -> None:
    """Of what has a label, and of all that is `named`. matplotlib would skip a name like "_x"."""
    found = ax.get_legend_handles_labels()[0]
    handles = [*(artist for artist in found if artist not in named), *named]
    # Before version 3.10, it skips such a name even when it is given one.
    drawn = ax.legend(handles, ["name"] * len(handles), fontsize="small", **style)
    for text, artist in zip(drawn.get_texts(), handles, strict=True):
        text.set_text(artist.get_label())


def note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.4")
