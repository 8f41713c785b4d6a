"""The probability of passing a limit when the inputs are random, and how well it is known."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import DRAWS_OF_LARGE_DATA
from mads_tgp_jax.tgp.prediction import events, joint
from mads_tgp_jax.tgp.prediction.chunks import blocks_of
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF
from mads_tgp_jax.tgp.uses import ranges, rare
from mads_tgp_jax.tgp.uses.learning import Question, chances
from mads_tgp_jax.tgp.uses.pool import Pool

_SAMPLES = 2**15  # of the inputs, from the proposal
_POOL = 512  # of the doubtful ones among them, at which functions are sampled jointly
_FUNCTIONS = 2000
_INTERVAL = 0.05, 0.95


@dataclass(frozen=True, repr=False)
class Exceedance:
    """What `Posterior.exceedance` returns.

    Attributes:
        probability: Each function of the posterior has a probability, and this is their median.
        interval: It holds 90%, and counts the emulator's uncertainty and the sampling error.
        mean: Their mean, which is that of `Posterior.probability` over the inputs. For a rare
            event a few unlikely functions can put it far above the median, or even the interval.
        sampling_error: The standard error of `mean` from the finite sample of the inputs.
            Where the interval is far wider than this, more runs of the simulator would narrow it.

    Examples:
        >>> low, high = posterior.exceedance(posterior.X, above=1).interval
        >>> bool(low < np.mean(posterior.y > 1) < high)
        True
    """

    probability: float
    interval: tuple[float, float]
    mean: float
    sampling_error: float

    def __repr__(self) -> str:
        low, high = self.interval
        return f"<probability {self.probability:.3g}, 90% interval {low:.3g} to {high:.3g}>"


def exceedance(
    questions: Sequence[Question],
    inputs: Any,
    rng: np.random.Generator,
    progress: bool,
    executor: Any,
) -> Exceedance:
    """That any of the events holds. `inputs` has their distributions, or is a table of samples."""
    data = questions[0].sweeper.draws.data
    if rows := sorted({int(row) for question in questions for row in question.doubted()[0]}):
        warnings.warn(
            f"the rows {rows} pass the limit, but the fit left them out as wrong. If they are "
            "right, this probability is too low: `next_points` with the limit gives runs that "
            'would tell, and a fit with likelihood="normal" counts them',
            stacklevel=3,
        )
    if (marginals := ranges.marginals_of(data, inputs)) is None:
        blocks = blocks_of(data, "inputs", inputs, progress)
        return _estimate(questions, ((x, np.ones(len(x))) for x in blocks), False, rng, executor)

    def points_at(u: Points) -> Points:
        return data.check_points("inputs", ranges.points_at(marginals, special.ndtr(u)))

    def judge(question: Question, u: Points) -> Any:
        return chances([question], points_at(u), executor)[0]

    proposal = rare.proposal([partial(judge, q) for q in questions], len(marginals), rng)

    def samples() -> Iterator[tuple[Points, Values]]:
        for _ in questions:
            u, logs = proposal.sample(_SAMPLES, rng)
            yield points_at(u), np.exp(logs)

    return _estimate(questions, samples(), True, rng, executor)


def _estimate(
    questions: Sequence[Question],
    samples: Iterable[tuple[Points, Values]],
    is_adapted: bool,
    rng: np.random.Generator,
    executor: Any,
) -> Exceedance:
    """From blocks of points with their weights, in one pass. Unless they are adapted to the event,
    they say nothing of a probability far below one in their number.

    Each function of the posterior has a probability of its own. That is the weight of the points at
    which the event is likely, corrected at a sample of the points that are in doubt.
    """
    pool, sums = Pool(_POOL, rng), np.zeros(6)
    for points, w in samples:
        p = events.any_of(chances(questions, points, executor)[:, 0])
        sums += w.sum(), w @ p, w @ (p > 0.5), w @ w, w**2 @ p, w**2 @ p**2
        pool.add(np.column_stack([points, w, p > 0.5]), w * np.minimum(p, 1 - p))
    if not (total := sums[0]):
        raise ValueError("inputs has no samples")
    mean, likely, *squares = sums[1:] / total ** np.array([1, 1, 2, 2, 2])
    rows, weights = pool.sample()
    holds = np.zeros((_FUNCTIONS, len(rows)), bool)
    for question in questions if len(rows) else ():
        holds |= _holds(question, rows[:, :-2], rng)
    each = (likely + (holds - rows[:, -1]) @ (weights * rows[:, -2]) / total).clip(0, 1)
    # The sampling error is that of so many independent trials, with Jeffreys's interval.
    variance, trials = max(np.dot(squares, [mean**2, -2 * mean, 1]), 0.0), 1 / squares[0]
    if is_adapted and variance and 0 < mean < 1:
        trials = mean * (1 - mean) / variance
    low, high = np.quantile(rng.beta(trials * each + 0.5, trials * (1 - each) + 0.5), _INTERVAL)
    median = float(np.median(each))
    interval = min(float(low), median), max(float(high), median)
    return Exceedance(median, interval, float(mean), float(np.sqrt(variance)))


def _holds(question: Question, points: Points, rng: np.random.Generator) -> np.ndarray:
    """Whether the event holds, with a row for each of some functions from the posterior."""
    (sweeper, event), draws = question, question.sweeper.draws
    rows = rng.permutation(len(draws.trees))
    rows = rows[:DRAWS_OF_LARGE_DATA] if draws.data.modelled > LARGEST_LEAF else rows
    with float64(sweeper.device):
        values = joint.joint_draws(draws, points, rng.choice(rows, _FUNCTIONS), False, rng)
    assert event is not None
    return event.holds(draws.data.link(values))
