"""A batch of points to learn from: about whole functions, or about where they pass a level."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial, special

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prediction import criteria, events, joint, tasks
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.uses.pool import Pool

_POOL = 1024  # the candidates whose covariance is taken
_DRAWS = 16  # for the covariance within a draw, which differs little among them
_SAME = 1e-9  # of the data's range. A candidate so near to a data point is that point.
_HEAVY, _FREEDOM = 1e-3, 4  # the weight of a Student t among the errors, and its degrees of freedom


class NextPoints(np.ndarray):
    """What `Posterior.next_points` returns: an array with a row a point, best first.

    Attributes:
        indices: Their places among all the candidates given.

    Examples:
        >>> posterior.next_points([posterior.X[0], [0.5, 0.5]]).indices
        array([1])
    """

    indices: RowNumbers

    # Whatever is made from it has other rows, and so is a plain array.
    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_indices, (np.asarray(self), getattr(self, "indices", None))

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _with_indices(points: np.ndarray, indices: RowNumbers) -> NextPoints:
    chosen = points.view(NextPoints)
    chosen.indices = indices
    return chosen


class Question(NamedTuple):
    """What is to be learnt of one output: whether its `event` holds, or else its value."""

    sweeper: Sweeper
    event: events.Event | None

    def doubted(self) -> tuple[RowNumbers, Points]:
        """The rows that the fit left out as wrong, though they show the event; and their points."""
        wrong, x = self.sweeper.draws.outliers, self.sweeper.draws.data.x
        if not (wrong and self.event):
            return np.zeros(0, int), x[:0]
        return wrong.rows[shows := self.event.holds(wrong.y)], wrong.x[shows]


def next_points(
    questions: Sequence[Question],
    is_union: bool,
    blocks: Iterable[Points],
    k: int,
    rng: np.random.Generator,
    executor: Any,
) -> NextPoints:
    """Greedily, each point whose observation most lowers a loss summed over the candidates.

    The loss is the variance (Cohn, 1996), or the probability of misjudging the event (Bect and
    others, 2012). If `is_union`, all that matters is whether any of the events holds.
    """
    data, seen = questions[0].sweeper.draws.data, 0
    n, has_level = data.x.shape[1], questions[0].event is not None
    pool, run = Pool(max(_POOL, 2 * k), rng, distinct=n), _run_without_noise(questions)
    for block in blocks:
        losses = _losses(questions, is_union, block, executor)
        sizes = losses.sum(axis=0) if has_level else np.sqrt(losses.sum(axis=0))
        sizes = sizes if has_level else sizes + 0.1 * sizes.mean()
        is_new = np.isinf(run.query(data.scaling.inputs(block), distance_upper_bound=_SAME)[0])
        rows = np.column_stack([block, seen + np.arange(len(block)), is_new, *losses])
        sizes[_checks(questions, block)] = 1e100
        pool.add(rows, np.where(is_new, sizes + 1e-200, 1e-300))
        seen += len(block)
    rows, weights = pool.sample() if seen else (data.x[:0], np.empty(0))
    if k > len(rows):
        raise ValueError(f"k is {k}, but there are only {len(rows)} distinct candidates")
    points, (indices, is_new, *kept) = rows[:, :n], rows[:, n:].T
    # The volume that is misjudged is about in proportion to the deviation, and not to its square.
    models = [
        _Joint(question.sweeper, points, is_new * weights * loss, 0.5 if has_level else 1.0, rng)
        for question, loss in zip(questions, kept, strict=True)
    ]
    chosen: list[int] = []
    checks = _checks(questions, points)
    for _ in range(k):
        gains = np.where(is_new, sum(model.gains() for model in models), -1e300)
        gains[checks] = np.inf
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        for model in models:
            model.observe(best)
    return _with_indices(data.labelled(points[chosen]), indices[chosen].astype(int))


def _checks(questions: Sequence[Question], candidates: Points) -> list[int]:
    """A left-out value that shows the event may be the only sign of a mode of failure.

    The candidate nearest to it would tell, if it lies far nearer than the other data do.
    """
    found = []
    for question in questions:
        data = question.sweeper.draws.data
        for x in question.doubted()[1]:
            new, old = (
                np.linalg.norm((a - x) * data.scaling.factor, axis=1) for a in (candidates, data.x)
            )
            new[new < _SAME] = np.inf
            found += [int(new.argmin())] * bool(new.min() < old.min() / 2)
    return found


def _losses(questions: Sequence[Question], is_union: bool, points: Points, executor: Any) -> Points:
    """A row for each output. Variances are over that of the output's data, so that they compare."""
    if questions[0].event is None:
        task = tasks.Criterion(criteria.mixture)
        return np.array(
            [
                sweeper.run(task, points, 2, False, executor)[1]
                / (sweeper.draws.data.readings.y.var() or 1.0)
                for sweeper, _ in questions
            ]
        )
    chance, margin, deviation = chances(questions, points, executor).swapaxes(0, 1)
    # Where the normals leave no doubt at all, a heavy tail still tells the candidates apart.
    losses = np.minimum(chance, 1 - chance) + _HEAVY * special.stdtr(
        _FREEDOM, -np.abs(margin) / deviation
    )
    if is_union:  # One event matters only if none of the others holds.
        losses *= [np.delete(1 - chance, i, axis=0).prod(axis=0) for i in range(len(chance))]
    return losses


def chances(
    questions: Sequence[Question],
    points: Points,
    executor: Any,
    noise: bool = False,
    progress: bool = False,
) -> np.ndarray:
    """The three rows of `events.chance`, for each question."""
    return np.array(
        [
            sweeper.run(
                tasks.Criterion(events.chance, (event,), noise), points, 3, progress, executor
            )
            for sweeper, event in questions
        ]
    )


def _run_without_noise(questions: Sequence[Question]) -> spatial.KDTree:
    """The scaled points at which another run would teach nothing, as far as the data show."""
    datasets = [sweeper.draws.data for sweeper, _ in questions]
    x = datasets[0].x[:0] if any(map(_is_noisy, datasets)) else np.vstack([d.x for d in datasets])
    return spatial.KDTree(datasets[0].scaling.inputs(x))


def _is_noisy(data: Dataset) -> bool:
    """Whether noise was stated, or replicates differ. A nugget may only stand for roughness."""
    y, noise = data.readings[:2]
    points, results = (len(np.unique(a, axis=0)) for a in (data.x, np.column_stack([data.x, y])))
    return results > points or (noise is not None and bool(noise.any()))


class _Joint:
    """One output at the pool's points, as a Gaussian that observations condition.

    Its covariance is the whole posterior's, so it includes the disagreement between draws about
    where a split lies. Each point's loss falls with this `power` of its variance.
    """

    def __init__(
        self, sweeper: Sweeper, points: Points, losses: Values, power: float, rng: Any
    ) -> None:
        with float64(sweeper.device):
            means, _, noises = tasks.scaled_moments(sweeper.factors.exact, points)
            draws = rng.permutation(len(means))[:_DRAWS]
            self._covariance = joint.mean_covariance(sweeper.draws, points, draws)
        apart = means - means.mean(axis=0)
        self._covariance += apart.T @ apart / len(apart)
        variance = self._covariance.diagonal().clip(1e-100)
        self._noise = noises.mean(axis=0) + 1e-9 * variance.max()
        self._weights, self._power = losses / variance**power, power

    def gains(self) -> Values:
        """Observing x lowers the variance at y by cov(x, y)² / (var(x) + noise)."""
        variance = self._covariance.diagonal().clip(0)
        left = (variance - self._covariance**2 / (variance + self._noise)[:, None]).clip(0)
        return (variance**self._power - left**self._power) @ self._weights

    def observe(self, i: int) -> None:
        row = self._covariance[i]
        self._covariance -= np.outer(row, row / (max(row[i], 0) + self._noise[i]))
