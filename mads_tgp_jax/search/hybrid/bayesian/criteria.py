"""Acquisition criteria. Each function here builds one, which scores points. Higher is better.

Most are the logarithm of an expected gain times the probability of feasibility. Logarithms keep
points apart where both factors are vanishingly small (Ament and others, 2023). The argument
`exploration` multiplies the predictive standard deviations: 1 gives the expectation itself, and
less relies more on the mean.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.acquisition import scored
from mads_tgp_jax.search.hybrid.bayesian.data import incumbent_objectives, table
from mads_tgp_jax.search.hybrid.bayesian.hypervolume import HypervolumeGain
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK, Surrogate, log_mean
from mads_tgp_jax.tgp.device import Program, float64
from mads_tgp_jax.tgp.prediction.criteria import log_cdf_and_gain
from mads_tgp_jax.tgp.prediction.streaming import padded

Criterion: TypeAlias = Callable[[Points], Values]

EXPLOITING = 0.3  # This `exploration` relies mostly on the mean.
CONFIDENCE = 0.95  # the probability with which a noisy run's answer meets all the constraints
_MARGINS = (-1, 0.7)  # The reference point is 10^U(these) of the front's ranges beyond its ends.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)  # Gauss–Hermite quadrature
_PENALTY = 1e3  # The weight of a violation, in ranges of the objective.
_TINY = 1e-100


def improvement(surrogate: Surrogate, state: State, exploration: float) -> Criterion:
    """log(EI × P(feasible)). Until a point is feasible, only the probability counts.

    For each draw, EI = σ·(zΦ(z) + φ(z)) with z = (f_min − μ)/σ, on the warped scale (Jones,
    Schonlau and Welch, 1998). It is then averaged over the draws.
    """
    model, incumbents = surrogate.outputs.get(0), _incumbents(surrogate, state)
    if model is None or not len(incumbents):
        return surrogate.log_feasibility
    best = model.warp(incumbents.min())

    def criterion(points: Points) -> Values:
        mean, deviation, _ = model.predict(padded(points, CHUNK))
        with float64(model.device):
            gain = _log_gain(None, best - mean, exploration * deviation)[:, : len(points)]
        return log_mean(gain) + surrogate.log_feasibility(points, exploration)

    return criterion


@Program
def _log_gain(_: None, gain: Array, deviation: Array) -> Array:
    return jnp.log(deviation) + log_cdf_and_gain(gain / deviation)[1]


def hypervolume(surrogate: Surrogate, state: State, exploration: float) -> Criterion:
    """log(expected hypervolume improvement × P(feasible)).

    It weighs in one measure a gap to fill, an end to extend and a stretch to push forward.
    """
    if not len(front := _incumbents(surrogate, state)):
        return surrogate.log_feasibility
    # A front of few points has no range yet, so the spread of the best values stands in for it.
    lowest = np.sort(state.cache.objectives(), axis=0)[: 2 * len(state.centre) + 2]
    span = np.maximum(np.ptp(front, axis=0), np.nanstd(lowest, axis=0) / 2)
    span = np.where(span > 0, span, 1 + np.abs(front[0]))
    margin = span * 10 ** state.rng.uniform(*_MARGINS)
    floor, reference = front.min(axis=0) - span, front.max(axis=0) + margin
    volume = HypervolumeGain(front, floor, reference)

    def criterion(points: Points) -> Values:
        ones = np.ones(len(points))  # An objective without a model is constant.
        moments: list[Any] = [(np.asarray, f * ones, _TINY * ones) for f in front[0]]
        for j, model in surrogate.objectives.items():
            mean, deviation = model.predict(points).mixed()
            moments[j] = model.warp, mean, exploration * deviation
        gain = volume.expected(moments) / span.prod()
        return np.log(gain + _TINY) + surrogate.log_feasibility(points, exploration)

    return criterion


def least_mean(surrogate: Surrogate) -> Criterion:
    """Minus the first objective's mean, with a steep penalty on `Surrogate.infeasibility`."""
    model = surrogate.outputs[0]

    def criterion(points: Points) -> Values:
        mean = model.predict(points).mixed()[0] / model.structure.scaling.spread
        return -mean - _PENALTY * surrogate.infeasibility(points, CONFIDENCE)

    return criterion


def knowledge(surrogate: Surrogate, anchors: Points) -> Criterion:
    """The knowledge gradient (Frazier, Powell and Dayanik, 2009), for one noisy objective.

    That is how much one more value is expected to lower the least posterior mean, among the
    `anchors` and the points scored together. It favours points at some distance from the optimum,
    where the slope stands out from the noise.
    """
    size = CHUNK - len(anchors)
    exact = {j: model for j, model in surrogate.constraints.items() if model.is_exact}

    def of_chunk(points: Points) -> Values:
        every = np.vstack([anchors, points])
        likely = surrogate.infeasibility(every, 0.5) == 0
        likely[0] = True  # The first anchor is the point of least mean.
        gain = knowledge_gradient(*surrogate.outputs[0].joint(every), likely)
        return np.log(gain[len(anchors) :].clip(_TINY))

    def criterion(points: Points) -> Values:
        gains = [of_chunk(points[at : at + size]) for at in range(0, len(points), size)]
        return np.concatenate(gains) + replace(surrogate, outputs=exact).log_feasibility(points)

    return criterion


def knowledge_gradient(
    mean: Values, noise: Values, covariance: np.ndarray, counted: np.ndarray
) -> Values:
    """KG_i = min_j μ_j − E min_j (μ_j + Z·Σ_ij / √(Σ_ii + noise_i)), for a standard normal Z.

    The minima are over the points j that are `counted`.
    """
    deviation = np.sqrt(np.abs(covariance.diagonal()) + noise + _TINY)
    moves = covariance[:, counted] / deviation[:, None]
    above = mean[counted] - mean[counted].min()
    least = np.array([(above + node * moves).min(axis=1) for node in _NODES])
    return -_WEIGHTS @ least / _WEIGHTS.sum() + 1e-9 * moves.std(axis=1)  # This breaks ties.


def user_acquisition(function: Callable[..., Any], surrogate: Surrogate, state: State) -> Criterion:
    """The user's acquisition function. An output that has not varied is certain."""
    constant = np.nan_to_num(np.fmax.reduce(table(state)[:, :-1], axis=0))
    incumbents = _incumbents(surrogate, state)
    best = np.squeeze(incumbents.min(axis=0) if len(incumbents) else state.barrier.best.objectives)

    def criterion(points: Points) -> Values:
        return scored(function, *surrogate.unwarped(padded(points, CHUNK), constant), best)[
            : len(points)
        ]

    return criterion


def _incumbents(surrogate: Surrogate, state: State) -> Outputs:
    """The objectives to improve on. Pending points count as predicted, and so do noisy ones."""
    incumbents, points = incumbent_objectives(state), state.cache.pending_points()
    models = surrogate.objectives
    if not len(incumbents):
        return incumbents
    first = incumbents[0]  # An objective without a model is constant.
    if not all(model.is_exact for model in models.values()):
        incumbents, points = (
            incumbents[:0],
            np.vstack([points, state.cache.points()[surrogate.rows]]),
        )
    if not len(points):
        return incumbents
    predicted = np.tile(first, (len(points), 1))
    for j, model in models.items():
        predicted[:, j] = model.median(points)
    return np.vstack([incumbents, predicted[surrogate.infeasibility(points, 0.5) == 0]])
