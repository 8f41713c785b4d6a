"""What each sweep computes on a chunk: in the user's units, with a column a point."""

import math

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.prediction import criteria, predictor
from mads_tgp_jax.tgp.prediction.streaming import apply
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper


def mean_and_variance(noise: bool, sweeper: Sweeper, points: Points) -> np.ndarray:
    mean, variance = apply(criteria.mix, sweeper.moments(points), noise).astype(float)
    return np.array([sweeper.scaling.restore(mean), sweeper.scaling.spread**2 * variance])


def means_by_draw(sweeper: Sweeper, points: Points) -> np.ndarray:
    return sweeper.scaling.restore(sweeper.moments(points).mean.astype(float))


def quantiles(levels: Values, noise: bool, sweeper: Sweeper, points: Points) -> np.ndarray:
    moments = sweeper.moments(points)
    values = [apply(criteria.quantile, moments, level, noise) for level in levels]
    return sweeper.scaling.restore(np.array(values, dtype=float))


def log_density(sweeper: Sweeper, table: Points) -> np.ndarray:
    """A row holds a point, its observation, and the known variance of that or NaN."""
    points, (y, noise), scaling = table[:, :-2], table[:, -2:].T, sweeper.scaling
    moments = predictor.moments(sweeper.factors, points, True, noise / scaling.spread**2)
    values = apply(criteria.log_density, moments, scaling.response(y))
    return values[None].astype(float) - math.log(scaling.spread)


def mean_gradient(sweeper: Sweeper, points: Points) -> np.ndarray:
    units = sweeper.scaling.spread * sweeper.scaling.factor
    return predictor.mean_gradient(sweeper.factors, points) * units[:, None]


def improvement(f_min: float, sweeper: Sweeper, points: Points) -> np.ndarray:
    spread, scaled = sweeper.scaling.spread, sweeper.scaling.response(f_min)
    gain = apply(criteria.expected_improvement, sweeper.moments(points), scaled).astype(float)
    return spread * gain[None] + (0.0 if spread else max(scaled, 0.0))


def variance_reduction(reference: Points, sweeper: Sweeper, points: Points) -> np.ndarray:
    is_own = len(points) <= predictor.PAIRED and np.array_equal(points, reference)
    total = predictor.variance_reduction(sweeper.factors, points, None if is_own else reference)
    return total[None] * sweeper.scaling.spread**2 / len(reference)
