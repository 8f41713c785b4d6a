"""Sobol's indices and main effects, estimated on functions from the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax.tgp.data import Dataset, finite_array, logged
from mads_tgp_jax.tgp.prediction.paths import Paths

_SAMPLES = 1024  # in each of Saltelli's two matrices
_GRID = 21  # values of an input, for its main effect
_BACKGROUND = 64  # points of the other inputs, which a main effect averages over
_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `Posterior.sensitivity` returns. Each attribute has an entry for each input.

    The intervals hold 90%, and include the sampling error of the estimates.

    Attributes:
        names: Of the inputs.
        first_order: The share of the function's variance that an input explains alone.
        first_order_interval: Its lower and upper end.
        total: The share in which an input has any part.
        total_interval: Its lower and upper end.
        grid: The values or levels at which the main effect is given.
        main_effects: The function there, averaged over the other inputs.
        main_effect_intervals: A row of lower ends, and one of upper ends.
    """

    names: list[str]
    first_order: Values
    first_order_interval: Float[np.ndarray, "n 2"]
    total: Values
    total_interval: Float[np.ndarray, "n 2"]
    grid: list[np.ndarray]
    main_effects: list[Values]
    main_effect_intervals: list[Float[np.ndarray, "2 grid"]]

    def __repr__(self) -> str:
        return markup.text_table(*self._table())

    def _repr_html_(self) -> str:
        return markup.table(*self._table())

    def _table(self) -> tuple[list[Any], list[str]]:
        indices = (self.first_order, self.first_order_interval), (self.total, self.total_interval)
        columns = [
            [
                f"{index:.3f} ({low:.3f}, {high:.3f})"
                for index, (low, high) in zip(*own, strict=True)
            ]
            for own in indices
        ]
        return list(zip(self.names, *columns, strict=True)), ["input", "first order", "total"]


def analyse(
    data: Dataset, paths: Paths, bounds: Any, rng: np.random.Generator, executor: Any
) -> Sensitivity:
    """Each path has its own quasi-random points, so their errors average out."""
    n, box = data.x.shape[1], _box(data, bounds)
    units = [
        (np.arange(count) + 0.5) / count
        if (count := len(data.levels.get(i, ())))
        else np.linspace(0, 1, _GRID)
        for i in range(n)
    ]
    indices, effects = [], []
    for path in paths:
        a, b = np.hsplit(qmc.Sobol(2 * n, rng=rng).random(_SAMPLES), 2)
        mixed = [_with(a, i, b[:, i]) for i in range(n)]
        lines = [_with(a[:_BACKGROUND], i, value) for i in range(n) for value in units[i]]
        points = data.labelled(data.from_unit(np.vstack([a, b, *mixed, *lines]), box))
        of_indices, of_lines = np.split(path(points, executor=executor), [(n + 2) * _SAMPLES])
        indices.append(sobol_indices(of_indices.reshape(n + 2, -1)))
        # The few background points are corrected by how far they miss the overall mean.
        bias = of_indices[:_BACKGROUND].mean() - of_indices[: 2 * _SAMPLES].mean()
        effects.append(of_lines.reshape(-1, _BACKGROUND).mean(axis=1) - bias)
    first, total = np.mean(indices, axis=0).clip(0, 1)
    first_ends, total_ends = np.moveaxis(np.quantile(indices, _INTERVAL, axis=0), 0, -1).clip(0, 1)
    by_input = np.split(np.array(effects), np.cumsum([len(own) for own in units[:-1]]), axis=1)
    grid = [
        data.labelled(data.from_unit(np.outer(own, np.ones(n)), box))[:, i]
        for i, own in enumerate(units)
    ]
    return Sensitivity(
        names=labels(data.titles, n),
        first_order=first,
        first_order_interval=first_ends,
        total=total,
        total_interval=total_ends,
        grid=[own if i in data.levels else own.astype(float) for i, own in enumerate(grid)],
        main_effects=[own.mean(axis=0) for own in by_input],
        main_effect_intervals=[np.quantile(own, _INTERVAL, axis=0) for own in by_input],
    )


def sobol_indices(values: Float[np.ndarray, "n+2 samples"]) -> Float[np.ndarray, "2 n"]:
    """From f at A, at B, and at A with each column from B (Saltelli and others, 2010)."""
    values = values - values[:2].mean()
    (a, b), mixed = values[:2], values[2:]
    parts = (b * (mixed - a)).mean(axis=1), ((mixed - a) ** 2).mean(axis=1) / 2
    return np.array(parts) / (values[:2].var() or np.inf)


def _with(points: Points, column: int, values: Any) -> Points:
    points = points.copy()
    points[:, column] = values
    return points


def _box(data: Dataset, bounds: Any) -> np.ndarray | None:
    """A pair may be None, for the data's range."""
    if bounds is None:
        return None
    own = np.column_stack([data.x.min(axis=0), data.x.max(axis=0)])
    own[data.logs] = 10 ** own[data.logs]
    if not hasattr(bounds, "__len__") or len(bounds) != len(own):
        raise ValueError(f"bounds must have a (lower, upper) pair for each of {len(own)} inputs")
    box = finite_array("bounds", [own[i] if b is None else b for i, b in enumerate(bounds)])
    if box.shape != own.shape or (box[:, 0] > box[:, 1]).any():
        raise ValueError(f"bounds must be (lower, upper) pairs, not {bounds!r}")
    return logged("bounds", box.T, data.logs)
