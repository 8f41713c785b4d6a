"""The best few of very many points."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset, RowNumbers, is_by_name
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper, Task

_DEVIATIONS = 2  # from the mean to a bound
_SHORT_NAMES = {"ei": "expected_improvement", "lcb": "lower_bound", "ucb": "upper_bound"}
# Each score, and whether its least value is the best.
_SCORES: dict[str, tuple[Callable[..., Any], bool]] = {
    "mean": (lambda mean, deviation: mean, True),
    "lower_bound": (lambda mean, deviation: mean - _DEVIATIONS * deviation, True),
    "upper_bound": (lambda mean, deviation: mean + _DEVIATIONS * deviation, False),
    "deviation": (lambda mean, deviation: deviation, False),
}


@dataclass(frozen=True)
class Best:
    """What `Posterior.best` returns, best first. It unpacks as `points, scores`.

    Attributes:
        points: A row each.
        scores: What they were ranked by.
        indices: Their places among all the points given.
    """

    points: np.ndarray
    scores: Values
    indices: RowNumbers

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.points, self.scores))


def best(
    sweeper: Sweeper, given: Any, k: int, by: Any, f_min: float, progress: bool, executor: Any
) -> Best:
    data, (task, is_least) = sweeper.factors.draws.data, _scoring(by, f_min)
    kept: Any = np.empty((0, data.x.shape[1])), np.empty(0), np.empty(0, dtype=int)
    with progress_bar(progress, unit="point", unit_scale=True) as bar:
        seen = 0
        for chunk, (scores,) in sweeper.each(task, _arrays(data, given), executor):
            if np.isnan(scores).any():
                raise ValueError(f"the score is NaN at {chunk[np.isnan(scores)][0]}")
            new = chunk, scores, np.arange(seen, seen := seen + len(chunk))
            points, scores, indices = (np.concatenate(pair) for pair in zip(kept, new, strict=True))
            top = np.argsort(scores if is_least else -scores, kind="stable")[:k]
            kept = points[top], scores[top], indices[top]
            bar.update(len(chunk))
    return Best(data.labelled(kept[0]), *kept[1:])


def _arrays(data: Dataset, given: Any) -> Iterator[Points]:
    """A table, or an iterable of tables."""
    is_table = hasattr(given, "shape") or is_by_name(given) or not isinstance(given, Iterable)
    if isinstance(given, list | tuple):
        is_table = not given or np.ndim(given[0]) < 2
    return (data.check_points("points", table) for table in ([given] if is_table else given))


def _scoring(by: Any, f_min: float) -> tuple[Task, bool]:
    if not callable(by):
        names = ["expected_improvement", *_SCORES, *_SHORT_NAMES]
        by = _SHORT_NAMES.get(one_of("by, unless it is a function,", by, names), by)
        if by == "expected_improvement":
            return lambda sweeper, points: tasks.improvement(f_min, sweeper, points), False
    function, is_least = (by, False) if callable(by) else _SCORES[by]

    def task(sweeper: Sweeper, points: Points) -> np.ndarray:
        mean, variance = tasks.mean_and_variance(False, sweeper, points)
        scores = np.asarray(function(mean, np.sqrt(variance)), dtype=float)
        if scores.shape != mean.shape:
            raise ValueError(
                f"by must return one score for each of {len(mean)} points, not shape {scores.shape}"
            )
        return scores[None]

    return task, is_least
