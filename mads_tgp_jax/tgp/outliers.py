"""Finds the few rows whose values are wrong, so that a fit can leave them out.

A fit to all the data hides such a row in a small, rough leaf. So, as in least trimmed squares
(Rousseeuw, 1984), a tree is found without the worst tenth of the points, and then predicts them.
One of them is an outlier only if nothing else explains it:

1. Its error stands far above all the smaller ones, so the function is not rough on that scale.
2. No leaf nearby predicts it, so it is not on the far side of a step. Nor is it the only point
   with its label, or the only one that varies some input.
3. No neighbour errs the same way, so it is not on a narrow peak.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import spatial

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, Readings, RowNumbers, Scaling
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import Checkpoint, Draws, Outliers
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.options import TreedGPOptions
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.response import Fitted
from mads_tgp_jax.tgp.sampling.batches import DeviceTable, padded_sizes
from mads_tgp_jax.tgp.sampling.target import Density, Target
from mads_tgp_jax.tgp.trees.arrays import Leaves, padded_rows
from mads_tgp_jax.tgp.trees.tree import Coordinates
from mads_tgp_jax.variables.levels import indicators

_TRIMMED = 0.1  # the share of the points that is set aside to be judged
_FEWEST = 20  # points. Among fewer, a wrong value cannot be told from a feature.
_ROUNDS = 5  # of the search, in each fit
_REFITS = 3
_GAP = 5.0  # an outlier's error, over the root mean square of all smaller errors
_LOG_ODDS = -5.0  # that a value is not the function's, but is anywhere in the response's range
_LOG_EXACT = 3.5  # a density that takes a deviation of about 1% of that range
_IGNORED = 1e8  # a noise variance, over the square of the value, with which a point has no say
_MOST_LEVERAGE = 0.9  # It is 1 if just one other row has the same label.
_NEIGHBOURS = 4
_CLOSE = 0.4  # of the way to a neighbour: how far a split may be from where it should be
_FLANK = 0.02  # the least share of a peak's height that shows its flank
_FOOT = 3.0  # times the range of the other points: the height of a flank's lowest point
_ALONE = 0.5  # Of large errors of a like size, a smaller share without a like neighbour is a peak.
_LISTED = 10  # rows, in a message


def trimmed(
    fit: Callable[[Dataset], Fitted],
    model: TreedGPOptions,
    data: Dataset,
    device: DeviceChoice,
    seed: int | None,
) -> Fitted:
    """The `fit` to the data without their outliers.

    Outliers shape a fit's trees, its scale and its form of the response. So each fit without some
    starts afresh. It may then show further ones, or predict a row that seemed to be one.
    """
    rng, every = np.random.default_rng(seed), np.arange(len(data.y))
    noise = np.full(len(every), np.nan) if data.noise_variance is None else data.noise_variance
    fitted = first = fit(data)
    rows = tried = every[:0]
    for attempt in range(_REFITS):
        draws, kept = fitted[0], np.delete(every, rows)
        with float64(device):
            wrong = rows[~_is_likely(draws, data.x[rows], data.y[rows], noise[rows])]
            if attempt < _REFITS - 1 and len(wrong) < _TRIMMED * len(every):
                found = kept[_outlying_rows(model, draws, rng)]
                wrong = np.union1d(wrong, np.setdiff1d(found, tried))
        if np.array_equal(wrong, rows):
            break
        rows, tried = wrong, np.union1d(tried, wrong)
        fitted = fit(_without(data, rows)) if len(rows) else first
    if not len(rows):
        return first
    (draws, message), kept = fitted, np.delete(every, rows)
    message = message and re.sub(r"(?<=near row )\d+", lambda row: str(kept[int(row[0])]), message)
    return replace(draws, outliers=Outliers(rows, data.x[rows], data.y[rows], noise[rows])), message


def _without(data: Dataset, rows: RowNumbers) -> Dataset:
    """The other rows of the user's data, on a scale of their own."""
    x, y, given = (np.delete(values, rows, axis=0) for values in (data.x, data.y, data.given))
    noise = None if data.noise_variance is None else np.delete(data.noise_variance, rows)
    return Dataset(x, y, data.levels, data.variables, noise, None, data.from_run, given=given)


def _is_likely(draws: Draws, x: Points, y: Values, noise: Values) -> np.ndarray:
    """Whether a fit predicts each of these observations, which it has not seen."""
    if not len(y):
        return np.zeros(0, bool)
    (logs,) = tasks.log_density(Factors(draws.stacked, None), np.column_stack([x, y, noise]))
    return draws.data.link.allows(y) & (logs > _LOG_ODDS - np.log(np.ptp(draws.data.readings.y)))


def notice(rows: RowNumbers) -> str:
    listed = ", ".join(map(str, rows[:_LISTED])) + ", ..." * (len(rows) > _LISTED)
    return (
        f"y is far from all that its neighbours predict in row{'s' * (len(rows) > 1)} {listed}, "
        "which the fit left out (see posterior.outliers). If such a value is right, add points "
        'near it, or give likelihood="normal"'
    )


def of_mode(model: TreedGPOptions, data: Dataset, parts: Parts, rng: np.random.Generator) -> Any:
    """The outlying points, for the start of a likelihood with heavy tails.

    A chain whose function began by passing through an outlier would hardly ever let go of it.
    """
    if data.modelled < _FEWEST:
        return []
    return data.point_of[_outlying_rows(model, _mode(model, data, parts, rng), rng)]


def _mode(model: TreedGPOptions, data: Dataset, parts: Parts, rng: np.random.Generator) -> Draws:
    """From one search for a tree."""
    fit = Fit(replace(model, sampler="map", chains=1), [data], [None], None, rng, parts=parts)
    fit.run()
    return replace(fit.draws()[0], parts=parts)


def _outlying_rows(model: TreedGPOptions, draws: Draws, rng: np.random.Generator) -> RowNumbers:
    """Of the data of a fit, which has its `parts`. Call it inside `float64`."""
    data, parts, none = draws.data, draws.parts, np.zeros(0, int)
    if data.modelled < _FEWEST or parts is None:
        return none
    parts = parts.held(draws.covariance.params)
    state = draws.chains[int(draws.chain_weights.argmax())]
    sizes = np.abs(_Judge(data, parts, state, none).errors)
    count = math.ceil(_TRIMMED * data.modelled)
    if sizes.max() < _GAP * _root_mean_square(np.sort(sizes)[:-count]):
        return none
    aside, large = np.argsort(-sizes)[:count], none
    for _ in range(_ROUNDS):
        rest = _points(data, np.delete(np.arange(data.modelled), aside))
        if len(np.unique(rest.y)) < 3:  # That is no smooth function.
            return none
        everything = _points(data, np.arange(data.modelled), rest.scaling)
        judge = _Judge(everything, parts, _mode(model, rest, parts, rng).chains[0], aside)
        earlier, large = large, judge.surprises(count)
        suspects = judge.suspects(large) if len(large) else none
        if not len(suspects) or set(large) == set(aside):
            break
        # While new ones turn up, others may still be hidden among the points that were kept.
        aside = np.union1d(large, np.argsort(-np.abs(judge.errors))[: len(large) + count // 4])
        aside = large if set(large) <= set(earlier) else aside
    return _wrong_replicates(data, suspects, judge.errors * rest.scaling.spread)


class _Judge:
    """How one state of a chain predicts the points, while those `aside` have no say."""

    def __init__(self, data: Dataset, parts: Parts, state: Checkpoint, aside: RowNumbers) -> None:
        self._data, self._parts, self._state, self._aside = data, parts, state, aside
        self._slots = Coordinates(data.points, data.scaling).slots(state.tree)
        self._table, slots = data.table(parts.covariance), np.unique(self._slots)
        table = self._table.copy()
        table[aside, data.x.shape[1] + 3] = _IGNORED * (1 + data.scaled_y[aside] ** 2)
        rows = [np.flatnonzero(self._slots == slot) for slot in slots]
        found = self._density(table).expand(leaves := self._leaves(rows, slots), state.shared[None])
        self.errors = np.zeros(data.modelled)  # of each point, when the others predict it
        self.errors[leaves.rows[leaves.rows >= 0]] = found.errors[leaves.rows >= 0]

    def surprises(self, most: int) -> RowNumbers:
        """Up to `most` points that nothing predicts, and whose errors stand far above the rest."""
        squares = self.errors[order := np.argsort(np.abs(self.errors))] ** 2
        means = np.cumsum(squares) / np.arange(1, len(order) + 1)
        is_gap = squares[-most:] > _GAP**2 * means[-most - 1 : -1]
        if not len(large := order[-most:][is_gap.cumsum() > 0]):
            return large
        return large[~self._is_predicted(large) & (self._leverages(large) < _MOST_LEVERAGE)]

    def suspects(self, points: RowNumbers) -> RowNumbers:
        """Those of the `surprises` that lie neither on a peak nor in a rough place."""
        errors, near = self.errors, self._neighbours(points)
        sizes, shares = np.abs(errors[points]), errors[near] / errors[points, None]
        is_surprise = np.isin(np.arange(len(errors)), points)
        # However tall a peak is, its flanks lead down to the range of the other points.
        may_be_flank = is_surprise & (np.abs(errors) < _FOOT)
        for _ in range(_ROUNDS):
            may_be_flank[points] |= (may_be_flank[near] & (shares > 0)).any(axis=1)
        is_alone = ~(may_be_flank[near] & (shares > _FLANK)).any(axis=1)
        usual = np.sqrt(np.mean((errors[near] * ~is_surprise[near]) ** 2, axis=1))
        is_suspect, is_left = sizes > _GAP * usual, sizes > 0
        # A flank errs as its top does. Among many outliers, a few do so by chance. So errors of a
        # like size are judged together, from the largest down to the first that show a peak.
        while is_left.any():
            is_like = is_left & (sizes > _FLANK * sizes[is_left].max())
            if is_alone[is_like].mean() <= _ALONE:
                top = errors[points[is_like & ~is_alone]]
                is_suspect &= errors[points] != errors[points].clip(
                    2 * top.min(initial=0), 2 * top.max(initial=0)
                )
                is_suspect &= is_like | ~is_left
                break
            is_left &= ~is_like
        return points[
            is_suspect & (sizes > _FLANK * np.abs(np.delete(errors, points[is_suspect])).max())
        ]

    def _leverages(self, points: RowNumbers) -> Values:
        """In a linear fit to the rest. It is high where only these points vary an input."""
        x = self._data.scaled_x
        regressors = np.column_stack([np.ones(len(x)), x, *indicators(x, self._data.level_counts)])
        rest, own = np.delete(regressors, points, axis=0), regressors[points]
        solved = np.linalg.solve(rest.T @ rest + 1e-6 * np.eye(own.shape[1]), own.T)
        return (own * solved.T).sum(axis=1)

    def _neighbours(self, points: RowNumbers) -> RowNumbers:
        """The nearest first. A point may have a copy, and so need not be its own nearest."""
        x = self._data.scaled_x
        near = spatial.KDTree(x).query(x[points], _NEIGHBOURS + 1)[1]
        order = np.argsort(near == points[:, None], kind="stable")
        return np.take_along_axis(near, order, axis=1)[:, :-1]

    def _is_predicted(self, points: RowNumbers) -> np.ndarray:
        """Whether each is at all likely in its own leaf, is likely in one that lies close by, or is
        predicted almost exactly by a neighbour's.
        """
        x, slots, state = self._data.points, self._slots, self._state
        near = self._neighbours(points)
        between = x[points, None] + _CLOSE * (x[near] - x[points, None])
        close = Coordinates(np.vstack(between), self._data.scaling).slots(state.tree)
        close = np.column_stack([slots[points], close.reshape(near.shape), slots[near]])
        number, slot = np.transpose([(i, s) for i, row in enumerate(close) for s in set(row)])
        kept = np.setdiff1d(np.arange(len(x)), np.append(self._aside, points))
        rows = [
            np.append(kept[slots[kept] == s], points[i]) for i, s in zip(number, slot, strict=True)
        ]
        scores = self._density(self._table).score(self._leaves(rows, slot), state.shared[None])
        # The last point's part of the likelihood is its predictive density, in units of the range.
        ends = np.array(list(map(len, rows)))[:, None] - [1, 0]
        logs = np.diff(np.take_along_axis(scores[0], ends, axis=1))[:, 0]
        needed = np.repeat([_LOG_ODDS, 0.0, _LOG_EXACT], [1, _NEIGHBOURS, _NEIGHBOURS])
        return (
            np.bincount(number, logs > needed[(close[number] == slot[:, None]).argmax(axis=1)]) > 0
        )

    def _density(self, table: np.ndarray) -> Density:
        sizes = padded_sizes(min(self._data.modelled, 2 * np.bincount(self._slots).max()))
        n, params = self._data.x.shape[1], self._parts.covariance.params.values
        return Density(Target(*self._parts), DeviceTable(table, n, sizes, params))

    def _leaves(self, rows: list[RowNumbers], slots: RowNumbers) -> Leaves:
        return Leaves(np.zeros(len(rows), int), padded_rows(rows), self._state.z[slots])


def _points(data: Dataset, rows: RowNumbers, scaling: Scaling | None = None) -> Dataset:
    """Some modelled points, each as one observation. Without a `scaling`, y gets one of its own."""
    y = (data.by_point(data.weights * data.y) / data.by_point(data.weights))[rows]
    noise = data.noise[rows] * data.scaling.spread**2 if data.noise_kind == "known" else None
    scaling = scaling or data.scaling._replace(level=y.mean(), spread=np.ptp(y))
    x, given, readings = data.points[rows], data.given_points[rows], Readings(y, None, Link())
    return Dataset(x, y, data.levels, data.variables, noise, False, False, scaling, given, readings)


def _wrong_replicates(data: Dataset, points: RowNumbers, errors: Values) -> RowNumbers:
    """The rows of these points that are far off. Where most replicates agree, none is wrong."""
    wrong: list[int] = []
    for point in points[data.is_read[points]]:  # A censored reading's stand-in is no observation.
        (rows,) = np.nonzero(data.point_of == point)
        mean = np.average(data.y[rows], weights=data.weights[rows])
        misses = np.abs(data.y[rows] - mean + errors[point])
        far = rows[misses > misses.max() / 2]
        wrong += list(far) if len(far) <= max(len(rows) / 2, 1) else []
    return np.sort(np.array(wrong, int))


def _root_mean_square(values: Values) -> float:
    return float(np.sqrt(np.mean(values**2)))
