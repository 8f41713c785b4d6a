"""A criterion scores points on a belief, and higher is better. Each here makes one.

Most are the logarithm of an expected gain times the chance of feasibility. Logarithms keep points
apart where both are vanishingly small (Ament and others, 2023). Their `boldness` multiplies the
deviations: 1 is the expectation itself, and less leans on the mean.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri
from scipy.stats import qmc

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.acquisition import scored
from mads_tgp_jax.search.hybrid.bayesian.data import leading_objectives, table
from mads_tgp_jax.search.hybrid.bayesian.joint import Belief, log_mean
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK
from mads_tgp_jax.tgp.device import Program, float64
from mads_tgp_jax.tgp.prediction.criteria import log_cdf_and_gain
from mads_tgp_jax.tgp.prediction.streaming import padded

Criterion: TypeAlias = Callable[[Points], Values]

CONFIDENCE = 0.95  # the probability with which a noisy run's answer meets all the constraints
_SAMPLES = 8  # of the objectives at a point, for its gain in hypervolume
_SPREAD = 1.6  # widens those few, or they would miss the tail where a far piece of a front lies
_MARGINS = (-1, 0.7)  # log10 of how far past the ends of a front a gain may count, in its ranges
_LEAST_SPAN = 0.5  # of a narrow front, in deviations of each objective's best values
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)  # for the mean over a normal value
_PRICE = 1e3  # of a violation, in ranges of the objective
_COLUMNS = 512
_TINY = 1e-100


def improvement(belief: Belief, state: State, boldness: float) -> Criterion:
    """Expected improvement. Until a point is feasible, only the chance of that counts."""
    own, leaders = belief.outputs.get(0), _leaders(belief, state)
    if own is None or not len(leaders):
        return belief.log_chance
    best = own.warp(leaders.min())

    def criterion(points: Points) -> Values:
        mean, deviation, _ = own.predict(padded(points, CHUNK))
        with float64(own.device):
            gain = _log_gain(None, best - mean, boldness * deviation)[:, : len(points)]
        return log_mean(gain) + belief.log_chance(points, boldness)

    return criterion


@Program
def _log_gain(_: None, gain: Array, deviation: Array) -> Array:
    return jnp.log(deviation) + log_cdf_and_gain(gain / deviation)[1]


def hypervolume(belief: Belief, state: State, boldness: float) -> Criterion:
    """Expected hypervolume improvement (Emmerich, 2005).

    It weighs in one measure a gap to fill, an end to extend and a stretch to push forward.
    """
    if not len(front := _leaders(belief, state)):
        return belief.log_chance
    rng, k = state.rng, belief.k
    lowest = np.sort(state.cache.objectives(), axis=0)[: 2 * len(state.centre) + 2]
    span = np.maximum(np.ptp(front, axis=0), _LEAST_SPAN * np.nanstd(lowest, axis=0)) + _TINY
    ideal = front.min(axis=0)
    columns = HypervolumeGain((front - ideal) / span, 10 ** rng.uniform(*_MARGINS), rng)
    strata = rng.permuted([range(_SAMPLES)] * k, axis=1)  # a Latin hypercube
    normal = boldness * _SPREAD * ndtri((strata + 0.5) / _SAMPLES)

    def criterion(points: Points) -> Values:
        samples = np.tile(front[0], (len(points), _SAMPLES, 1))  # One without a model is constant.
        for j, own in belief.objectives.items():
            mean, deviation, _ = own.predict(points)
            draws = np.arange(_SAMPLES) % len(mean)
            warped = mean[draws].T + normal[j] * deviation[draws].T
            samples[..., j] = own.warp.inverse(warped)
        gain = columns.added((samples - ideal) / span).mean(axis=1)
        return np.log(gain + _TINY) + belief.log_chance(points, boldness)

    return criterion


def least_mean(belief: Belief) -> Criterion:
    """The first objective's mean, where the noisy constraints surely hold and the others likely."""
    own = belief.outputs[0]

    def criterion(points: Points) -> Values:
        mean = own.predict(points).mixed()[0] / own.structure.scaling.spread
        return -mean - _PRICE * belief.excess(points, CONFIDENCE)

    return criterion


def knowledge(belief: Belief, anchors: Points) -> Criterion:
    """The knowledge gradient (Frazier, Powell and Dayanik, 2009), for one noisy objective.

    That is how much one more value would lower the least mean, among the `anchors` and the points
    scored together. It favours points at some distance from the optimum, where the slope stands
    out from the noise.
    """
    room = CHUNK - len(anchors)
    exact = replace(belief, outputs={j: own for j, own in belief.limits.items() if own.is_exact})

    def of_chunk(points: Points) -> Values:
        every = np.vstack([anchors, points])
        likely = belief.excess(every, 0.5) == 0
        likely[0] = True  # the point of least mean
        gain = knowledge_gradient(*belief.outputs[0].together(every), likely)
        return np.log(gain[len(anchors) :].clip(_TINY))

    def criterion(points: Points) -> Values:
        gains = [of_chunk(points[at : at + room]) for at in range(0, len(points), room)]
        return np.concatenate(gains) + exact.log_chance(points)

    return criterion


def knowledge_gradient(
    mean: Values, noise: Values, covariance: np.ndarray, counted: np.ndarray
) -> Values:
    """Of each point, for the least mean among those that are `counted`."""
    # Row i is how far the means move for each deviation of the value at point i.
    deviation = np.sqrt(np.abs(covariance.diagonal()) + noise + _TINY)
    moves = covariance[:, counted] / deviation[:, None]
    above = mean[counted] - mean[counted].min()
    least = np.array([(above + node * moves).min(axis=1) for node in _NODES])
    return -_WEIGHTS @ least / _WEIGHTS.sum() + 1e-9 * moves.std(axis=1)  # which breaks ties


def users(function: Callable[..., Any], belief: Belief, state: State) -> Criterion:
    """The user's acquisition function. An output that has not varied is certain."""
    constant = np.nan_to_num(np.fmax.reduce(table(state)[:, :-1], axis=0))
    leaders = _leaders(belief, state)
    best = np.squeeze(leaders.min(axis=0) if len(leaders) else state.barrier.best.objectives)

    def criterion(points: Points) -> Values:
        return scored(function, *belief.plain(padded(points, CHUNK), constant), best)[: len(points)]

    return criterion


def _leaders(belief: Belief, state: State) -> Outputs:
    """The objectives to improve on. Pending points count as predicted, and so do noisy ones."""
    leaders, points = leading_objectives(state), state.cache.pending_points()
    models = belief.objectives
    if not len(leaders):
        return leaders
    first = leaders[0]  # An objective without a model is constant.
    if not all(own.is_exact for own in models.values()):
        leaders, points = leaders[:0], np.vstack([points, state.cache.table()[0][belief.rows]])
    if not len(points):
        return leaders
    believed = np.tile(first, (len(points), 1))
    for j, own in models.items():
        believed[:, j] = own.warp.inverse(own.predict(points).mixed()[0])
    return np.vstack([leaders, believed[belief.excess(points, 0.5) == 0]])


class HypervolumeGain:
    """Estimates the hypervolume that each of many points would add to a front within [0, 1]^k.

    The undominated space is cut into columns along the last objective. It ends `margin` beyond the
    front's worst values, and a little further ahead of its best.
    """

    def __init__(self, front: Outputs, margin: float, rng: np.random.Generator) -> None:
        k, self._floor = front.shape[1], -margin - 0.2
        width = 1 + margin - self._floor
        self._feet = self._floor + width * qmc.Sobol(k - 1, rng=rng).random(_COLUMNS)
        covers = (front[:, None, :-1] <= self._feet).all(axis=2)
        self._heights = np.where(covers, front[:, -1:], 1 + margin).min(axis=0)
        self._area = width ** (k - 1) / _COLUMNS

    def added(self, f: Float[np.ndarray, "*points k"]) -> np.ndarray:
        gain = np.maximum(self._heights - np.maximum(f[..., -1:], self._floor), 0)
        for i, feet in enumerate(self._feet.T):
            gain *= f[..., i, None] <= feet
        return self._area * gain.sum(axis=-1)
