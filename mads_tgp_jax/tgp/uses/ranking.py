"""The best few of very many points."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper, Task
from mads_tgp_jax.variables.tables import is_by_name

_JOINED = 2**18  # points from an iterator
_IMPROVEMENT = "expected_improvement"
# Each score's weights of the mean and of the standard deviation, and 1 if the greatest is best.
_BOUNDS = {
    "mean": (1, 0, -1),
    "lower_bound": (1, -2, -1),
    "upper_bound": (1, 2, 1),
    "deviation": (0, 1, 1),
}
_SHORT_NAMES = {"ei": _IMPROVEMENT, "lcb": "lower_bound", "ucb": "upper_bound"}


@dataclass(frozen=True)
class Best:
    """What `Posterior.best` returns, best first. It unpacks as `points, scores`.

    Attributes:
        points: A row each.
        scores: What they were ranked by.
        indices: Their places among all the points given.

    Examples:
        >>> posterior.best([[0.25, 0.5], [0.75, 0.5]], k=2, by="mean").indices
        array([1, 0])
    """

    points: np.ndarray
    scores: Values
    indices: RowNumbers

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.points, self.scores))


def best(
    sweeper: Sweeper, given: Any, k: int, by: Any, f_min: float, progress: bool, executor: Any
) -> Best:
    """Keeps the top `k` so far while the blocks of points go by."""
    data = sweeper.draws.data
    task, sign = _scoring(by, f_min)
    points, scores, indices = data.x[:0], np.empty(0), np.empty(0, dtype=int)
    seen = 0
    with progress_bar(progress, unit="point", unit_scale=True) as bar:
        for block, (new,) in sweeper.each(task, _arrays(data, given), executor):
            if np.isnan(new).any():
                raise ValueError(f"the score is NaN at {block[np.isnan(new)][0]}")
            rows = _greatest(new, k)
            scores = np.append(scores, new[rows])
            top = _greatest(scores, k)
            scores = scores[top]
            points = np.vstack([points, block[rows]])[top]
            indices = np.append(indices, seen + rows)[top]
            seen += len(block)
            bar.update(len(block))
    return Best(data.labelled(points), sign * scores, indices)


def _greatest(scores: Values, k: int) -> RowNumbers:
    """The rows of the `k` greatest, in order. Of equal scores, the earliest comes first."""
    some = scores[::16]  # A floor from these spares sorting most of the others.
    floor = np.partition(some, -k)[-k] if len(some) >= k else -np.inf
    rows = np.flatnonzero(scores > floor)
    if len(rows) < k:
        rows = np.append(rows, np.flatnonzero(scores == floor)[:k])
    return rows[np.argsort(-scores[rows], kind="stable")[:k]]


def _arrays(data: Dataset, given: Any) -> Iterator[Points]:
    """A table, or an iterable of tables. Small ones are joined, to fill the device."""
    is_table = hasattr(given, "shape") or is_by_name(given) or not isinstance(given, Iterable)
    if isinstance(given, list | tuple):
        is_table = not given or np.ndim(given[0]) < 2
    if is_table:
        yield data.check_points("points", given)
        return
    waiting: list[Points] = []
    count = 0
    for table in given:
        waiting.append(data.check_points("points", table).copy())  # It may be a reused buffer.
        count += len(waiting[-1])
        if count >= _JOINED:
            yield np.vstack(waiting)
            waiting, count = [], 0
    if waiting:
        yield np.vstack(waiting)


def _scoring(by: Any, f_min: float) -> tuple[Task, int]:
    """A task whose greatest values are the best, and the sign that makes them the user's scores."""
    if callable(by):
        return partial(_by_function, by), 1
    one_of("by, unless it is a function,", by, [_IMPROVEMENT, *_BOUNDS, *_SHORT_NAMES])
    if (by := _SHORT_NAMES.get(by, by)) == _IMPROVEMENT:
        return partial(tasks.improvement, f_min), 1
    a, b, sign = _BOUNDS[by]
    return partial(_by_function, lambda mean, deviation: sign * (a * mean + b * deviation)), sign


def _by_function(by: Callable[..., Any], factors: Factors, points: Points) -> np.ndarray:
    mean, variance = tasks.mean_and_variance(False, factors, points)
    scores = np.asarray(by(mean, np.sqrt(variance)), dtype=float)
    if scores.shape != mean.shape:
        raise ValueError(
            f"by must return one score for each of {len(mean)} points, not shape {scores.shape}"
        )
    return scores[None]
