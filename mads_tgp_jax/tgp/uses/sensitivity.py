"""Sobol's indices and main effects, estimated on functions from the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.stats import qmc

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction.paths import Paths
from mads_tgp_jax.tgp.unseen import without_unseen_terms
from mads_tgp_jax.tgp.uses.ranges import points_at, ranges_of
from mads_tgp_jax.variables.tables import titles_of

_SAMPLES = 1024  # in each of Saltelli's two matrices
_BACKGROUND = 64  # points of the other inputs, which a main effect averages over
_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `Posterior.sensitivity` returns. Each attribute has an entry for each input.

    The intervals hold 90%, and include the sampling error of the estimates. What a regular design
    cannot see, such as the curvature between two levels, widens them but moves no estimate.

    Attributes:
        names: Of the inputs.
        first_order: The share of the function's variance that an input explains alone.
        first_order_interval: Its lower and upper end.
        total: The share in which an input has any part.
        total_interval: Its lower and upper end.
        grid: The values or levels at which the main effect is given.
        main_effects: The function there, averaged over the other inputs.
        main_effect_intervals: A row of lower ends, and one of upper ends.
        output: The response's name.

    Examples:
        >>> analysis = posterior.sensitivity(size=4)
        >>> analysis.names[analysis.first_order.argmax()]
        'x[0]'
    """

    names: list[str]
    first_order: Values
    first_order_interval: Float[np.ndarray, "n 2"]
    total: Values
    total_interval: Float[np.ndarray, "n 2"]
    grid: list[np.ndarray]
    main_effects: list[Values]
    main_effect_intervals: list[Float[np.ndarray, "2 grid"]]
    output: str = "y"

    def __repr__(self) -> str:
        return markup.text_table(*self._table())

    def _repr_html_(self) -> str:
        return markup.table(*self._table())

    def _table(self) -> tuple[list[Any], list[str]]:
        indices = (self.first_order, self.first_order_interval), (self.total, self.total_interval)
        columns = [map("{:.3f} ({:.3f}, {:.3f})".format, index, *ends.T) for index, ends in indices]
        return list(zip(self.names, *columns, strict=True)), ["input", "first order", "total"]


def analyse(
    draws: Draws,
    paths_of: Callable[[Draws], Paths],
    bounds: Any,
    rng: np.random.Generator,
    executor: Any,
) -> Sensitivity:
    """The estimates leave out the terms that the design cannot see, whose size is only a guess.

    An index is a sum of squares, which any such term would raise. The intervals span both cases.
    """
    plain = without_unseen_terms(draws)
    seen = _of_paths(draws.data, paths_of(plain), bounds, rng, executor)
    seen = replace(seen, output=draws.output)
    if plain is draws:
        return seen
    guessed = _of_paths(draws.data, paths_of(draws), bounds, rng, executor)
    bands = map(_span, seen.main_effect_intervals, guessed.main_effect_intervals)
    return replace(
        seen,
        first_order_interval=_span(seen.first_order_interval.T, guessed.first_order_interval.T).T,
        total_interval=_span(seen.total_interval.T, guessed.total_interval.T).T,
        main_effect_intervals=list(bands),
    )


def _span(a: Points, b: Points) -> Points:
    """The intervals that hold both. Each argument has a row of lower ends, and one of upper."""
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def _of_paths(
    data: Dataset, paths: Paths, bounds: Any, rng: np.random.Generator, executor: Any
) -> Sensitivity:
    """Each path gets new quasi-random points, so the errors of the points average out."""
    n, ranges = data.x.shape[1], ranges_of(data, bounds)
    units = [extent.grid() for extent in ranges]
    indices, effects = [], []
    for path in paths:
        a, b = np.hsplit(qmc.Sobol(2 * n, rng=rng).random(_SAMPLES), 2)
        mixed = [_with(a, i, b[:, i]) for i in range(n)]
        lines = [_with(a[:_BACKGROUND], i, value) for i in range(n) for value in units[i]]
        unit = np.vstack([a, b, *mixed, *lines])
        points = points_at(ranges, unit)
        of_indices, of_lines = np.split(path(points, executor=executor), [(n + 2) * _SAMPLES])
        indices.append(sobol_indices(of_indices.reshape(n + 2, -1)))
        # The few background points are corrected by how far they miss the overall mean.
        bias = of_indices[:_BACKGROUND].mean() - of_indices[: 2 * _SAMPLES].mean()
        effects.append(of_lines.reshape(-1, _BACKGROUND).mean(axis=1) - bias)
    first, total = np.mean(indices, axis=0).clip(0, 1)
    first_ends, total_ends = np.moveaxis(np.quantile(indices, _INTERVAL, axis=0), 0, -1).clip(0, 1)
    by_input = np.split(np.array(effects), np.cumsum(list(map(len, units[:-1]))), axis=1)
    return Sensitivity(
        names=titles_of(data.variables),
        first_order=first,
        first_order_interval=first_ends,
        total=total,
        total_interval=total_ends,
        grid=[extent.at(unit) for extent, unit in zip(ranges, units, strict=True)],
        main_effects=[curves.mean(axis=0) for curves in by_input],
        main_effect_intervals=[np.quantile(curves, _INTERVAL, axis=0) for curves in by_input],
    )


def sobol_indices(values: Float[np.ndarray, "n+2 samples"]) -> Float[np.ndarray, "2 n"]:
    """The first-order and total indices, from f at A, at B, and at A with each column from B.

    SciPy's estimator is that of Saltelli and others (2010).
    """
    # SciPy fails on a single input, so it gets B as a first, and that result is dropped.
    given = {"f_A": values[:1], "f_B": values[1:2], "f_AB": values[1:, None]}
    found = stats.sobol_indices(func=given, n=values.shape[1])
    return np.reshape([found.first_order, found.total_order], (2, -1))[:, 1:]


def _with(points: Points, column: int, values: Any) -> Points:
    """A copy with other values in one column."""
    points = points.copy()
    points[:, column] = values
    return points
