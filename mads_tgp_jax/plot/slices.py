"""A surrogate over one or two of its inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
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
    "probability": "probability that {}",
    "deviation": "standard deviation of {}",
    "expected_improvement": "expected improvement",
    "variance_reduction": "variance reduction Δσ²",
}
_COLOURS = {"mean": "viridis", "deviation": "Purples", "probability": "Blues"}
_GRID = {1: 256, 2: 64}  # points along each input
_REFERENCE = 512  # the points of the picture over which Δσ² is averaged
_SPLIT: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1.5}
_CONTOUR: dict[str, Any] = {"color": "C1", "linewidth": 1.5}
_PROBES = 256  # points at which to judge which inputs matter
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
    label: str | None = None,
    level: Any = None,
    above: Any = None,
    below: Any = None,
    noise: bool = False,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A curve or a map, with the data and the most probable tree's splits drawn over it.

    In a slice, data points fade with their distance from it.

    Args:
        show: "mean" (with a 90% band along one input), "deviation", "expected_improvement",
            "variance_reduction" (averaged over the picture), or the "probability" of passing a
            limit. Only that one can be of several outputs.
        inputs: One or two inputs, by index or name. None takes the two numbers that matter most.
        at: The point that the slice passes through. None is the data point with the least y, or
            with a limit the one nearest to that.
        bounds: A `(lower, upper)` pair for each of `inputs`. None is the data's range.
        names: A name for each input. None takes the posterior's.
        label: The response's name and unit. None takes the posterior's.
        above: A limit, as in `Posterior.probability`. A line shows where that is one half.
        below: Likewise.
        level: The same as `above`.
        noise: Whether the band and the deviation include the noise of an observation.
        log: A logarithmic scale. None gives one to the mean of a fit on the log scale, and to a map
            of the deviation that spans decades.

    Examples:
        >>> ax = mt.plot.surrogate(posterior, "deviation")  # a map over both inputs
        >>> ax = mt.plot.surrogate(posterior, inputs=0, at=[0.5, 0.2], names=["a", "b"])
        >>> ax.get_title()
        'at b = 0.2'
    """
    limit = {"above": level if above is None else above, "below": below, "noise": noise}
    parts, nearest, event = _limited(posterior, one_of("show", show, _TITLES), label, limit)
    data = data_of(parts[0])
    x, y, levels = data.x, data.readings.y, data.levels
    title = _TITLES[show].format(
        escaped(event if show == "probability" else label or parts[0].outputs[0])
    )
    variables = posterior.names if names is None else labels(names, x.shape[1])
    shown = _indices(_most_important(parts) if inputs is None else inputs, variables, levels)
    variables = data.axis_names(variables)
    if at is not None and (levels or data.logs or is_by_name(at) or is_frame(at)):
        at = data.check_points("at", at).ravel()
    centre = nearest if at is None else np.array(at, dtype=float, ndmin=1)
    if centre.shape != x[0].shape:
        raise ValueError(f"at must be one point of {x.shape[1]} numbers, not {at!r}")
    limits = _limits(x[:, shown], bounds)
    if bounds is not None:
        from mads_tgp_jax.tgp.data import logged  # It loads JAX.

        limits = logged("bounds", limits.T, [k for k, i in enumerate(shown) if i in data.logs]).T
    sides, points = _grid(centre, shown, limits, _GRID[len(shown)])
    points = data.labelled(points)
    chance = posterior.probability(points, **limit) if event else np.zeros(len(points))
    values = chance if show == "probability" else _values(posterior, show, points, noise)
    ax = axes_or_new(ax)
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
        norm = LogNorm() if log else Normalize(0, 1) if show == "probability" else None
        image = ax.pcolormesh(*sides, grid, cmap=colours, norm=norm, rasterized=True)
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
        if show == "probability" and not log:
            ax.set_ylim(-0.05, 1.05)
    fine, points = _grid(centre, shown, limits, _EDGE_GRID)
    for part in parts:
        _draw_edges(ax, fine, part.most_probable_tree.leaf_of(data.labelled(points)))
    _draw_contour(ax, sides, chance, _CONTOUR)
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


def _limited(
    posterior: "Posterior", show: str, label: str | None, limit: dict[str, Any]
) -> tuple[list["Posterior"], Point, str]:
    """The outputs that are shown, the data point to slice through, and the limits in words."""
    from mads_tgp_jax.tgp.prediction.events import events_of  # It loads JAX.

    if show != "probability":
        data = data_of(posterior)
        if limit["above"] is None and limit["below"] is None:
            return [posterior], data.x[data.readings.y.argmin()], ""
    events, words, gaps = events_of(posterior.outputs, limit["above"], limit["below"]), [], {}
    for i, (above, below) in events.items():
        name, data = label or posterior.outputs[i], data_of(posterior[i])
        sides = [(sign, v) for sign, v in ((">", above), ("<", below)) if np.isfinite(v)]
        joint = " and " if above < below else " or "
        words.append(joint.join(f"{name} {sign} {value:g}" for sign, value in sides))
        y = data.readings.y
        for gap in (np.abs(y - value) / (np.ptp(y) or 1.0) for _, value in sides):
            gaps[gap.min()] = data.x[gap.argmin()]
    return [posterior[i] for i in events], gaps[min(gaps)], " or ".join(words)


def _most_important(parts: list["Posterior"]) -> list[int] | int:
    """The two numbers with the greatest total effect on the mean, by Jansen's (1999) estimator."""
    data, rng = data_of(parts[0]), np.random.default_rng(0)
    numbers = np.setdiff1d(np.arange(data.x.shape[1]), list(data.levels))
    if len(numbers) > 2:
        a, b = (rng.choice(data.x, _PROBES) for _ in range(2))
        points = np.vstack([a, *(np.where(np.arange(a.shape[1]) == i, b, a) for i in numbers)])
        means = [part.predict(data.labelled(points))[0].reshape(-1, _PROBES) for part in parts]
        effects = sum(((m[1:] - m[0]) ** 2).mean(axis=1) / (m.var() or 1.0) for m in means)
        numbers = np.sort(numbers[np.argsort(-effects, kind="stable")[:2]])
    return numbers.tolist() or 0


def _indices(inputs: Any, variables: list[str], levels: dict[int, Any]) -> list[int]:
    """The one or two inputs to show."""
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


def _draw_edges(ax: Axes, sides: list[Values], leaf: np.ndarray) -> None:
    """Trace where the leaf changes on a fine grid, which serves for any shape of split."""
    for number in np.unique(leaf)[:-1]:
        # Only its edges with later leaves, so that none is drawn twice.
        later = np.ma.masked_array(leaf > number, leaf < number, dtype=float)
        _draw_contour(ax, sides, later, _SPLIT)


def _draw_contour(ax: Axes, sides: list[Values], values: Values, style: dict[str, Any]) -> None:
    """Where the values on the grid pass one half."""
    if len(sides) == 1:
        for at in np.flatnonzero(np.ma.filled(np.ma.diff(values > 0.5), False)):
            ax.axvline(sides[0][at : at + 2].mean(), **style)
    elif values.min() < 0.5 < values.max():
        grid = values.reshape(len(sides[0]), -1)
        ax.contour(*sides, grid, [0.5], **{f"{key}s": value for key, value in style.items()})
