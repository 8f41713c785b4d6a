"""Finds the top scores without scoring every point with every draw.

A few draws that differ as much as possible give each point an estimate of its score, and a generous
ceiling. A first set of points is scored in full, and shows how far towards their ceilings the true
scores go. That gives a bound, and only the points whose bound reaches the top are scored in full.

The bound is no theorem, so it has two guards:

- A point has no ceiling if some draw has it in a kind of leaf that none of the few has it in.
- If any point that is scored exceeds its bound, all points are scored.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.levels import LevelCounts
from mads_tgp_jax.tgp.data import RowNumbers, Scaling
from mads_tgp_jax.tgp.prediction import predictor, routing
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.kriging import moments_at
from mads_tgp_jax.tgp.prediction.loops import QueuedProgram
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY
from mads_tgp_jax.tgp.trees.tree import Coordinates

BLOCK = 2**19  # points that are screened together
_LEAST_POINTS = 4096  # Fewer are all scored.
_DRAWS = 6
_SAMPLE = (
    128  # points of the first set: evenly spread, of the best estimates, and of the best ceilings
)
_MEAN_MARGIN = 0.25  # of the range of the few draws' means
_DEVIATION_MARGIN = 1.05
_LEAST_SHARE = 0.1  # of the way from an estimate to its ceiling
_TOLERANCE = 0.01  # of the top's lead over the usual score

Score = Callable[[Moments, Array], Array]  # of the moments and f_min; it grows with the deviation


def top_scores(factors: Factors, points: Points, k: int, score: Score, f_min: float) -> Values:
    """Each point's score, or -inf if that is not among the `k` greatest."""
    if len(points) >= max(_LEAST_POINTS, 16 * k) and len(factors.draws.trees) >= 4 * _DRAWS:
        scores = _screened(factors, points, k, score, f_min)
        if scores is not None:
            return scores
    return predictor.apply(factors, points, score, f_min)


def greatest(scores: Values, k: int) -> RowNumbers:
    """The rows of the `k` greatest, in order. Of equal scores, the earliest comes first."""
    some = scores[::16]  # A floor from these spares sorting most of the others.
    floor = np.partition(some, -k)[-k] if len(some) >= k else -np.inf
    rows = np.flatnonzero(scores > floor)
    if len(rows) < k:
        rows = np.append(rows, np.flatnonzero(scores == floor)[:k])
    return rows[np.argsort(-scores[rows], kind="stable")[:k]]


def _screened(
    factors: Factors, points: Points, k: int, score: Score, f_min: float
) -> Values | None:
    """None if the bound fails its check, or rules out too little."""

    def scored(rows: RowNumbers) -> Values:
        enough = np.resize(rows, max(len(rows), FEW + 1))  # Fewer would have programs of their own.
        return predictor.apply(factors, points[enough], score, f_min)[: len(rows)]

    estimates, ceilings = _by_the_few(factors, points, score, f_min)
    sample = np.linspace(0, len(points) - 1, _SAMPLE).astype(int)
    first = sample
    for values in (estimates, np.where(ceilings < np.inf, ceilings, -np.inf)):
        first = np.union1d(first, greatest(values, max(k, _SAMPLE)))
    of_first = scored(first)
    least_of_top = np.sort(of_first)[-k]
    lead = least_of_top - np.median(of_first[first.searchsorted(sample)])
    # The tolerance excuses errors among scores that are far from the top, and rounding.
    tolerance = _TOLERANCE * max(lead, 0.0) + 1e-6 * abs(least_of_top) + 1e-300
    ceilings += tolerance
    shares = (of_first - estimates[first]) / np.maximum(
        ceilings[first] - estimates[first], tolerance
    )
    if not shares.max() <= 1:
        return None
    # The greatest share so far, and as much again as it exceeds the usual one.
    share = np.clip(2 * shares.max() - np.median(shares), _LEAST_SHARE, 1)
    possible = np.flatnonzero(ceilings >= least_of_top)
    bounds = (1 - share) * estimates[possible] + share * ceilings[possible]
    survives = bounds >= least_of_top
    survivors = possible[survives]
    if not k <= len(survivors) <= len(points) / 2:
        return None
    of_survivors = scored(survivors)
    if not (of_survivors <= bounds[survives]).all():
        return None
    scores = np.full(len(points), -np.inf)
    scores[survivors] = of_survivors
    return scores


class _Screen(NamedTuple):
    """The few draws of a posterior."""

    few: Factors
    rows: RowNumbers
    kinds: Int[np.ndarray, "draws slots"]

    @classmethod
    def of(cls, factors: Factors) -> "_Screen":
        data = factors.draws.data
        probes = data.from_unit(np.random.default_rng(0).random((MANY, data.x.shape[1])))
        rows = predictor.apply(factors, probes, _most_different).astype(np.int32)
        few = Factors(factors.draws.at(rows), None, factors.dtype, factors.sizes)
        return cls(few, rows, _kinds(factors, rows))


def _most_different(moments: Moments) -> Int[Array, " few"]:
    """One after another, the draw that lies furthest outside the range of those before it."""
    deviation = jnp.sqrt(moments.variance + 1e-30)
    unit = jnp.sqrt(moments.variance.mean(axis=0) + moments.mean.var(axis=0) + 1e-30)
    features = jnp.hstack([moments.mean / unit, deviation / unit])
    centre = features.mean(axis=0)

    def choose(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        low, high = ends
        draw = ((features - features.clip(low, high)) ** 2).sum(axis=1).argmax()
        return (jnp.minimum(low, features[draw]), jnp.maximum(high, features[draw])), draw

    return jax.lax.scan(choose, (centre, centre), length=_DRAWS)[1]


def _kinds(factors: Factors, few: RowNumbers) -> Int[np.ndarray, "draws slots"]:
    """A leaf's kind is the first leaf of the few draws with which it shares most of their data.

    It is -1 if there is none.
    """
    draws = factors.draws
    coordinates = Coordinates(draws.data.points, draws.data.scaling)
    holders = np.array([coordinates.slots(draws.trees[draw]) for draw in few])
    holders += factors.slots * np.arange(len(few))[:, None]  # a number for each of the few's leaves
    counts = np.bincount(holders.ravel(), minlength=len(few) * factors.slots)
    kinds = np.full((len(draws.trees), factors.slots), -1, np.int32)
    for leaf in factors.leaves:
        shared = np.bincount(holders[:, leaf.rows].ravel(), minlength=len(counts))
        alike = 2 * shared > counts + len(leaf.rows) - shared
        if alike.any():
            for use in leaf.uses:
                kinds[use] = alike.argmax()
    return kinds


def _by_the_few(factors: Factors, points: Points, score: Score, f_min: float) -> np.ndarray:
    if factors.screen is None:
        factors.screen = _Screen.of(factors)
    few, rows, kinds = factors.screen
    forest, _, scaling = predictor.trees_of(factors)
    arrays = (
        predictor.numbers_of(few),
        forest,
        scaling,
        factors.kept("kinds", lambda: (kinds, rows)),
    )
    static = score, factors.draws.covariance.levels
    queued = [
        (piece, estimate_and_ceiling.queue(static, *arrays, chunk, values, f_min))
        for piece, chunk, values in predictor.over_tiles(few, points, moments_at, 2)
    ]
    return predictor.joined(queued)


@QueuedProgram
def estimate_and_ceiling(
    static: tuple[Score, LevelCounts],
    numbers: predictor.LeafNumbers,
    forest: routing.Forest,
    scaling: Scaling,
    kinds_and_few: tuple[Array, Array],
    chunk: predictor.Chunk,
    values: Array,
    f_min: Array,
) -> Float[Array, "2 points"]:
    """The ceiling is the score of the most favourable normal that the few draws make plausible."""
    score, levels = static
    kinds, few = kinds_and_few
    moments = numbers.moments(chunk.slot, *(chunk.tiles.by_draw(values, i) for i in (0, 1)))
    low = moments.mean.min(axis=0, keepdims=True)
    high = moments.mean.max(axis=0, keepdims=True)
    margin = _MEAN_MARGIN * (high - low)
    # A mixture's variance is at most its parts' greatest, plus a quarter of their range squared.
    variance = _DEVIATION_MARGIN**2 * moments.variance.max(axis=0) + (high - low) ** 2 / 4
    ends = [Moments(mean, variance, 0.0) for mean in (low - margin, high + margin)]
    ceilings = jnp.maximum(*(score(end, f_min) for end in ends))

    def is_unlike(x: Array) -> Bool[Array, " points"]:
        """Whether some draw has a point in a kind of leaf that none of the few has it in."""
        kind = routing.in_slot(kinds, routing.route(forest, scaling, levels, x))
        return functools.reduce(jnp.logical_and, [kind != row for row in kind[few]]).any(axis=0)

    unknown = jnp.isnan(ceilings)
    if len(forest.value):
        unknown |= jax.lax.map(is_unlike, chunk.x.reshape(-1, MANY, chunk.x.shape[1])).ravel()
    estimates = jnp.nan_to_num(score(moments, f_min))
    ceilings = jnp.maximum(ceilings, estimates)
    return jnp.stack([estimates, jnp.where(unknown, jnp.inf, ceilings)]).astype(np.float32)
