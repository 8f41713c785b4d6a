"""The best few of very many points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prediction import criteria
from mads_tgp_jax.tgp.prediction.chunks import blocks_of
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.prediction.tasks import Criterion
from mads_tgp_jax.tgp.uses import climbing

_IMPROVEMENT = "expected_improvement"
_STARTS = 32  # the fewest points to climb from. A sweep of so few costs what one point does.
_SAME = 1e-2  # of the box. Climbs that end so close have found one maximum.
_NUDGE = 1e-6  # of an input's range
_LEAST = "mean", "lower_bound"  # Of the other scores, the greatest is the best.
_SHORT_NAMES = {"ei": _IMPROVEMENT, "lcb": "lower_bound", "ucb": "upper_bound"}


@dataclass(frozen=True)
class Best:
    """What `Posterior.best` returns, best first. It unpacks as `points, scores`.

    Attributes:
        points: A row each.
        scores: What they were ranked by.
        indices: Their places among all the points given; with `refine`, those of their starts.

    Examples:
        >>> posterior.best([[0.25, 0.5], [0.75, 0.5]], k=2, by="mean").indices
        array([1, 0])
    """

    points: np.ndarray
    scores: Values
    indices: RowNumbers

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.points, self.scores))


@dataclass(frozen=True)
class _Score:
    """A task whose greatest values are the best: a function of a criterion's rows, on the host."""

    criterion: Criterion
    function: Callable[..., Values]

    def __call__(self, factors: Factors, points: Points) -> np.ndarray:
        return self.function(*self.criterion(factors, points))[None]

    def with_gradient(self, factors: Factors, points: Points) -> tuple[Values, Points]:
        """JAX differentiates the criterion. The function may be NumPy's, so it gets differences."""
        rows, *slopes = self.criterion(factors, points, slopes=True)
        changes = [
            self.function(*rows + _NUDGE * slope) - self.function(*rows - _NUDGE * slope)
            for slope in slopes
        ]
        gradient = np.transpose(changes) * factors.draws.data.scaling.factor / (2 * _NUDGE)
        return self.function(*rows), gradient


def best(
    sweeper: Sweeper,
    given: Any,
    k: int,
    by: Any,
    f_min: float,
    refine: bool,
    progress: bool,
    executor: Any,
) -> Best:
    """Keeps the top so far while the blocks of points go by."""
    data, kept = sweeper.draws.data, max(k, _STARTS * refine)
    task, sign = _scoring(by, f_min)
    points, scores, indices = data.x[:0], np.empty(0), np.empty(0, dtype=int)
    seen, box, is_whole = 0, points, ~(data.x % 1).any(axis=0)
    with progress_bar(progress, unit="point", unit_scale=True) as bar:
        for block, (new,) in sweeper.each(task, blocks_of(data, "points", given), executor):
            if np.isnan(new).any():
                raise ValueError(f"the score is NaN at {block[np.isnan(new)][0]}")
            rows = _greatest(new, kept)
            scores = np.append(scores, new[rows])
            top = _greatest(scores, kept)
            scores = scores[top]
            points = np.vstack([points, block[rows]])[top]
            indices = np.append(indices, seen + rows)[top]
            seen += len(block)
            if refine:
                both = np.vstack([box, block])
                box = np.array([both.min(axis=0), both.max(axis=0)])
                is_whole &= ~(block % 1).any(axis=0)
            bar.update(len(block))
    if refine and seen:
        is_free = climbing.continuous(data, points) & ~is_whole
        points, scores = _refined(
            sweeper, task, points, scores, *np.where(is_free, box[:, None], points)
        )
    top = _greatest(scores, k)
    return Best(data.labelled(points[top]), sign * scores[top], indices[top])


def _refined(
    sweeper: Sweeper, task: _Score, starts: Points, scores: Values, low: Points, high: Points
) -> tuple[Points, Values]:
    """Each climb's end. If that is no better, or a better climb ended there, its start stays."""
    with float64(sweeper.device):
        ends = climbing.climb(partial(task.with_gradient, sweeper.factors.exact), starts, low, high)
        (reached,) = task(sweeper.factors, ends)
    points, scores, order = starts.copy(), scores.copy(), np.argsort(-reached, kind="stable")
    for place, i in enumerate(order):
        gaps = np.abs(ends[order[:place]] - ends[i])
        if reached[i] > scores[i] and (gaps > _SAME * (high[i] - low[i])).any(axis=1).all():
            points[i], scores[i] = ends[i], reached[i]
    return points, scores


def _greatest(scores: Values, k: int) -> RowNumbers:
    """The rows of the `k` greatest, in order. Of equal scores, the earliest comes first."""
    some = scores[::16]  # A floor from these spares sorting most of the others.
    floor = np.partition(some, -k)[-k] if len(some) >= k else -np.inf
    rows = np.flatnonzero(scores > floor)
    if len(rows) < k:
        rows = np.append(rows, np.flatnonzero(scores == floor)[:k])
    return rows[np.argsort(-scores[rows], kind="stable")[:k]]


def _scoring(by: Any, f_min: float) -> tuple[_Score, int]:
    """The task, and the sign that makes its values the user's scores."""
    mixture = Criterion(criteria.mixture)
    if callable(by):
        return _Score(mixture, partial(_by_function, by)), 1
    scores = {
        _IMPROVEMENT: _Score(Criterion(criteria.improvement, (f_min,)), np.positive),
        "mean": _Score(mixture, lambda mean, _: -mean),
        "lower_bound": _Score(Criterion(criteria.bound, (-2.0,)), np.negative),
        "upper_bound": _Score(Criterion(criteria.bound, (2.0,)), np.positive),
        "deviation": _Score(mixture, partial(_by_function, lambda _, deviation: deviation)),
    }
    one_of("by, unless it is a function,", by, [*scores, *_SHORT_NAMES])
    by = _SHORT_NAMES.get(by, by)
    return scores[by], -1 if by in _LEAST else 1


def _by_function(by: Callable[..., Any], mean: Values, variance: Values) -> Values:
    scores = np.asarray(by(mean, np.sqrt(variance.clip(0))), dtype=float)
    if scores.shape != mean.shape:
        raise ValueError(
            f"by must return one score for each of {len(mean)} points, not shape {scores.shape}"
        )
    return scores
