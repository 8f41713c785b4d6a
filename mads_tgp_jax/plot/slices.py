"""A surrogate over one or two of its inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from numpy.typing import ArrayLike

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.checks import labels, one_of
from mads_tgp_jax._common.frames import is_frame
from mads_tgp_jax.plot.axes import axes_or_new, data_of, escaped
from mads_tgp_jax.variables.tables import is_by_name

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.posterior import Posterior

_TITLES = {
    "mean": "{}",
    "deviation": "standard deviation of {}",
    "expected_improvement": "expected improvement",
    "variance_reduction": "variance reduction Δσ²",
}
_COLOURS = {"mean": "viridis", "deviation": "Purples"}
_GRID = {1: 256, 2: 64}  # points along each input
_REFERENCE = 512  # the points of the picture over which Δσ² is averaged
_SPLIT: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1.5}
_DECADES = 30  # A deviation whose largest is this many times its least gets a log scale.
_LEAST_SHOWN = 1e-6  # of the largest value, on a log scale
_EDGE_GRID = 600  # points along each input, on which the splits are traced


def surrogate(
    posterior: "Posterior",
    show: str = "mean",
    *,
    inputs: Sequence[int | str] | int | str | None = None,
    at: ArrayLike | None = None,
    bounds: Sequence[tuple[float, float]] | None = None,
    names: Sequence[str] | None = None,
    label: str = "y",
    noise: bool = False,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A curve or a map, with the data and the most probable tree's splits drawn over it.

    In a slice, data points fade with their distance from it.

    Args:
        show: "mean" (with a 90% band along one input), "deviation", "expected_improvement" or
            "variance_reduction" (averaged over the picture).
        inputs: One or two inputs, by index or name. None takes the first two that are numbers.
        at: The point that the slice passes through. None is the data point with the least y.
        bounds: A `(lower, upper)` pair for each of `inputs`. None is the data's range.
        names: A name for each input. None takes the posterior's.
        label: The response's name and unit.
        noise: Whether the band and the deviation include the noise of an observation.
        log: A logarithmic scale. None gives one to the mean of a fit on the log scale, and to a map
            of the deviation that spans decades.

    Examples:
        >>> ax = mt.plot.surrogate(posterior, "deviation")  # a map over both inputs
        >>> ax = mt.plot.surrogate(posterior, inputs=0, at=[0.5, 0.2], names=["a", "b"])
        >>> ax.get_title()
        'at b = 0.2'
    """
    data = data_of(posterior)
    x, y, levels = data.x, data.readings.y, data.levels
    title = _TITLES[one_of("show", show, _TITLES)].format(escaped(label))
    variables = posterior.names if names is None else labels(names, x.shape[1])
    shown = _indices(inputs, variables, levels)
    variables = data.axis_names(variables)
    if at is not None and (levels or data.logs or is_by_name(at) or is_frame(at)):
        at = data.check_points("at", at).ravel()
    centre = x[y.argmin()] if at is None else np.array(at, dtype=float, ndmin=1)
    if centre.shape != x[0].shape:
        raise ValueError(f"at must be one point of {x.shape[1]} numbers, not {at!r}")
    limits = _limits(x[:, shown], bounds)
    if bounds is not None:
        from mads_tgp_jax.tgp.data import logged  # It loads JAX.

        limits = logged("bounds", limits.T, [k for k, i in enumerate(shown) if i in data.logs]).T
    sides, points = _grid(centre, shown, limits, _GRID[len(shown)])
    points = data.labelled(points)
    values, ax = _values(posterior, show, points, noise), axes_or_new(ax)
    is_logged = show == "mean" and data.link.log
    if log is None:
        is_wide = len(shown) == 2 and values.max() > _DECADES * values.min()
        log = is_logged or (show == "deviation" and is_wide)
    if log and not is_logged and (show == "mean" or values.max() <= 0):
        raise ValueError(
            "a logarithmic scale needs a deviation or a criterion that is not all 0, or the mean "
            "of a fit with response='log'"
        )
    least = y[y > 0].min() / 10 if is_logged else values.max() * _LEAST_SHOWN
    values, y = (np.maximum(values, least), np.maximum(y, least)) if log else (values, y)
    dots: dict[str, Any] = {"s": 16, "alpha": _nearness(x, centre, shown), "zorder": 3}
    if len(shown) == 2:
        colours, grid = _COLOURS.get(show, "Oranges"), values.reshape(len(sides[0]), -1)
        image = ax.pcolormesh(
            *sides, grid, cmap=colours, norm=LogNorm() if log else None, rasterized=True
        )
        ax.figure.colorbar(image, ax=ax, label=title)
        ax.scatter(*x[:, shown].T, color="white", edgecolors="black", linewidths=0.6, **dots)
        ax.set(ylabel=escaped(variables[shown[1]]), ylim=limits[1])
    else:
        ax.plot(sides[0], values, color="C0")
        if show == "mean":
            band = posterior.quantiles(points, [0.05, 0.95], noise)
            band = np.maximum(band, least) if log else band
            ax.fill_between(sides[0], *band, color="C0", alpha=0.25, linewidth=0)
        heights = y if show == "mean" else np.full(len(y), values.min() * bool(log))
        ax.scatter(x[:, shown[0]], heights, color="black", **dots)
        ax.set(ylabel=title, yscale="log" if log else "linear")
    partition = posterior.most_probable_tree
    _draw_splits(ax, lambda x: partition.leaf_of(data.labelled(x)), centre, shown, limits)
    ax.set(xlabel=escaped(variables[shown[0]]), xlim=limits[0])
    texts = [levels[i][int(v)] if i in levels else f"{v:.3g}" for i, v in enumerate(centre)]
    if held := [f"{name} = {texts[i]}" for i, name in enumerate(variables) if i not in shown]:
        ax.set_title(escaped("at " + ", ".join(held[:4] + ["..."] * (len(held) > 4))), size="small")
    return ax


def _grid(centre: Point, shown: list[int], limits: np.ndarray, count: int) -> tuple[list, Points]:
    """The values along each input shown, and the points of the slice through `centre`."""
    sides = [np.linspace(low, high, count) for low, high in limits]
    points = np.tile(centre, (count ** len(shown), 1))
    points[:, shown] = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, len(shown))
    return sides, points


def _indices(inputs: Any, variables: list[str], levels: dict[int, Any]) -> list[int]:
    """The one or two inputs to show."""
    if inputs is None:
        inputs = [i for i in range(len(variables)) if i not in levels][:2] or 0
    known: dict[Any, int] = {key: i for i, name in enumerate(variables) for key in (i, name)}
    listed = list(inputs) if np.ndim(inputs) else [inputs]
    found = [known[key] for key in listed if key in known]
    if not len(set(found)) == len(listed) in (1, 2):
        raise ValueError(f"inputs must be one or two of {variables} or their indices: {inputs!r}")
    if set(found) & set(levels):
        raise ValueError("a label cannot be an axis: choose its level with `at`")
    return found


def _limits(x: Points, bounds: Any) -> np.ndarray:
    """The lower and upper end of each axis."""
    if bounds is None:
        margin = 0.03 * np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1 + np.abs(x[0]))
        return np.column_stack([x.min(axis=0) - margin, x.max(axis=0) + margin])
    limits = np.array(bounds, dtype=float, ndmin=2)
    if limits.shape != (x.shape[1], 2) or not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError(f"bounds must be a (lower, upper) pair for each input shown: {bounds!r}")
    return limits


def _values(posterior: "Posterior", show: str, points: Points, noise: bool) -> Values:
    if show == "variance_reduction":
        reference = np.random.default_rng(0).permutation(points)[:_REFERENCE]
        return posterior.variance_reduction(points, reference)
    if show == "expected_improvement":
        return posterior.expected_improvement(points)
    mean, variance = posterior.predict(points, noise)
    return mean if show == "mean" else np.sqrt(variance)


def _nearness(x: Points, centre: Point, shown: list[int]) -> Values:
    """Each data point's opacity: 1 on the slice, and less the farther it lies from it."""
    gaps = np.delete(np.abs(x - centre) / (np.ptp(x, axis=0) + 1e-300), shown, axis=1)
    return np.clip(1 - 2 * gaps.max(axis=1, initial=0.0), 0.12, 1)


def _draw_splits(
    ax: Axes, leaf_of: Any, centre: Point, shown: list[int], limits: np.ndarray
) -> None:
    """Trace where the leaf changes on a fine grid, which serves for any shape of split."""
    sides, points = _grid(centre, shown, limits, _EDGE_GRID)
    leaf = leaf_of(points).reshape(-1, _EDGE_GRID)
    if len(shown) == 1:
        for at in np.flatnonzero(np.diff(leaf[0])):
            ax.axvline(sides[0][at : at + 2].mean(), **_SPLIT)
        return
    for number in np.unique(leaf)[:-1]:
        # Only its edges with later leaves, so that none is drawn twice.
        later = np.ma.masked_array(leaf > number, leaf < number, dtype=float)
        if later.any():
            ax.contour(*sides, later, [0.5], **{f"{key}s": value for key, value in _SPLIT.items()})
