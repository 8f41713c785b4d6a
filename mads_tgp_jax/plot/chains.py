"""What the sampler found: its most probable tree, and its chains."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax.plot.axes import axes_or_new, data_of, escaped

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.posterior import Posterior

_LINE, _SHORT = 76, 12  # characters: across a picture, and in a condition that fits anywhere


def tree(
    posterior: "Posterior", *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The most probable tree, with each leaf's count of points and their mean response.

    A condition that is too long for its place, as that of a curved split, stands under the tree.

    Args:
        names: A name for each input. None takes the posterior's.

    Examples:
        >>> ax = mt.plot.tree(posterior, names=["speed", "load"])
    """
    data = data_of(posterior)
    x, y, partition = posterior.X, posterior.y, posterior.most_probable_tree
    leaf, variables, axes = partition.leaf_of(x), data.axis_names(names), axes_or_new(ax)
    depths: list[int] = []
    notes: list[str] = []

    def draw(node: Any, depth: int) -> float:
        """Draws a subtree, and returns its root's x. Leaves stand at 0, 1, 2, ... from the left."""
        depths.append(depth)
        if hasattr(node, "axis"):
            ends = [draw(node.left, depth + 1), draw(node.right, depth + 1)]
            place, colour = float(np.mean(ends)), "white"
            text = node.condition(variables, data.x, digits=3).replace(" <= ", " ≤ ")
            if len(text) > max(_LINE * (ends[1] - ends[0]) / partition.n_leaves, _SHORT):
                notes.append(f"({len(notes) + 1}) {text}")
                text = f"({len(notes)})"
            for end, answer in zip(ends, ("yes", "no"), strict=True):
                axes.plot([place, end], [-depth, -depth - 1], color="0.6")
                where = (place + end) / 2, -depth - 0.5
                axes.text(
                    *where, answer, ha="center", va="center", size="small", backgroundcolor="w"
                )
        else:
            place, colour = node.slot, "#dbe9f6"
            rows = np.flatnonzero(leaf == place)
            text = f"{len(rows)} points\nmean {y[rows].mean():.3g}"
        box = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.4"}
        axes.text(place, -depth, escaped(text), ha="center", va="center", bbox=box, size="small")
        return place

    draw(partition.root, 0)
    axes.set(xlim=(-0.6, partition.n_leaves - 0.4), ylim=(-max(depths) - 0.4, 0.4))
    axes.set(xticks=[], yticks=[], frame_on=False, title=escaped(posterior.outputs[0]))
    lines = (textwrap.fill(note, _LINE, subsequent_indent=" " * 6) for note in notes)
    axes.set_xlabel(escaped("\n".join(lines)), size="small", multialignment="left")
    return axes


def traces(posterior: "Posterior", show: str = "log density", *, ax: Axes | None = None) -> Axes:
    """The trace of each MCMC chain. The lines of chains that have mixed overlap.

    Args:
        show: "log density", or the number of "leaves".

    Examples:
        >>> mt.plot.traces(posterior, "leaves").get_ylabel()
        'leaves'
    """
    data_of(posterior)  # It refuses anything but a posterior.
    every = posterior.traces()
    chains, ax = every[one_of("show", show, every)], axes_or_new(ax)
    for number, chain in enumerate(chains, 1):
        ax.plot(np.arange(1, len(chain) + 1), chain, ".-", ms=3, alpha=0.8, label=f"chain {number}")
    ax.set(xlabel="draw", ylabel=show)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if show == "leaves":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small", ncols=2)
    return ax
