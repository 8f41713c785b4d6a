"""Scores from fits that have never seen the points which they predict."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset, Readings, RowNumbers
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.uses.grid_lines import line_folds
from mads_tgp_jax.tgp.uses.held_out import HeldOut, scored

Sampler = Callable[[Dataset], Draws]
Held = Bool[np.ndarray, "folds rows"]  # those that each fold's fit goes without

SCORES = "mean", "variance", "log_density", "crps", "level"
_HARMLESS = 0.02  # the share of the points that a refit can do without, and hardly predict worse
_REFITS = 3, 10  # The least keeps apart the points that place one split.
_QUIET_SECONDS = 20  # before the refits show their progress


def mended(held_out: HeldOut, data: Dataset, sample: Sampler, device: DeviceChoice) -> HeldOut:
    """With the unreliable points predicted by refits. If they are many, several share a refit."""
    fold, held = line_folds(data)
    rows = np.flatnonzero(held_out.unreliable & (fold < 0))
    _, first, point = np.unique(held_out.point[rows], return_index=True, return_inverse=True)
    each = max(_HARMLESS * (held_out.point.max() + 1), 1)
    count = int(np.clip(np.ceil(len(first) / each), *_REFITS))
    fold[rows] = len(held) + _dealt_apart(data.scaling.inputs(data.x[rows[first]]), count)[point]
    held = np.vstack([held, fold == len(held) + np.arange(count)[:, None]])
    fold[np.isin(fold, unfittable(data.readings.y, held))] = -1
    found, done = by_folds(data, fold, held, sample, device), fold >= 0
    scores = {name: np.where(done, found[name], getattr(held_out, name)) for name in SCORES}
    refitted, unreliable = held_out.refitted | done, held_out.unreliable & ~done
    return replace(held_out, refitted=refitted, unreliable=unreliable, **scores)


def with_outliers(held_out: HeldOut, record: Draws, device: DeviceChoice) -> HeldOut:
    """With the rows that the fit left out, each as a point of its own, which that fit predicts."""
    if not (wrong := record.outliers):
        return held_out
    link, count = record.data.link, len(wrong.rows)
    with float64(device):
        own: Any = _scores(Factors(record.stacked, device), wrong.x, wrong.y, wrong.noise_variance)
    own["log_density"][~link.allows(wrong.y)] = -np.inf
    own |= {"at_limit": link.side(wrong.y), "point": held_out.point.max() + 1 + np.arange(count)}
    own |= {"refitted": True, "unreliable": False, "outlier": True}
    return HeldOut(**{name: wrong.among(getattr(held_out, name), own[name]) for name in own})


def unfittable(y: Values, held: Held) -> list[int]:
    """The folds without which y is constant. A fit to the rest would have no density."""
    return [number for number, out in enumerate(held) if len(np.unique(y[~out])) < 2]


def by_folds(
    data: Dataset, fold: RowNumbers, held: Held, sample: Sampler, device: DeviceChoice
) -> dict[str, Values]:
    """Each row's scores, from a fit without the rows `held` by its `fold`. NaN in fold -1.

    No fit starts from one to all the data, whose tree was placed by the held-out points.
    """
    results = {name: np.full(len(fold), np.nan) for name in SCORES}
    numbers, (y, noise, *_) = np.unique(fold[fold >= 0]), data.readings
    bar = progress_bar(True, total=len(numbers), desc="refit", unit="fit", delay=_QUIET_SECONDS)
    with bar:
        for number in numbers:
            out = fold == number
            known = np.full(out.sum(), np.nan) if noise is None else noise[out]
            draws = sample(_rows(data, ~held[number])).stacked
            with float64(device):
                found = _scores(Factors(draws, device), data.x[out], y[out], known)
            for name, values in found.items():
                results[name][out] = values
            bar.update()
    return results


def _rows(data: Dataset, kept: np.ndarray) -> Dataset:
    """Replicates are pooled as they were, so that the refit finds its code compiled."""
    y, noise, link, is_censored = data.readings
    readings = Readings(y[kept], None if noise is None else noise[kept], link, is_censored)
    return data.of_readings(readings, x=data.x[kept], given=data.given[kept])


def _scores(factors: Factors, x: Points, y: Values, known: Values) -> dict[str, Values]:
    """Of new observations, whose `known` variance is NaN if the fit estimated the noise."""
    link = factors.draws.data.link
    mean, variance, noise = tasks.scaled_moments(factors, x, link.scaled_noise(y, known))
    weights = np.full(mean.shape, 1 / len(mean))
    scores = scored(y, mean, variance + noise, weights, link)
    return scores | {"log_density": tasks.log_density(factors, np.column_stack([x, y, known]))[0]}


def _dealt_apart(x: Points, folds: int) -> RowNumbers:
    """A fold for each point. It joins that of the smallest folds whose points are farthest away.

    A point's neighbours then stay in the data that predict it, as they do in leave-one-out.
    """
    fold, gaps = np.zeros(len(x), dtype=int), np.full((folds, len(x)), np.inf)
    for i, point in enumerate(x):
        taken = fold[i - i % folds : i]
        gaps[taken, i] = -1.0
        fold[i] = number = gaps[:, i].argmax()
        gaps[number] = np.minimum(gaps[number], ((x - point) ** 2).sum(axis=1))
    return fold
