"""What each sweep computes on a block of points: in the user's units, with a column a point."""

import math

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.prediction import criteria, predictor
from mads_tgp_jax.tgp.prediction.factors import Factors


def mean_and_variance(noise: bool, factors: Factors, points: Points) -> np.ndarray:
    """Of the mixture of the draws. With `noise`, the variance is an observation's."""
    scaling = factors.draws.data.scaling
    values = predictor.apply(factors, points, criteria.mix, noise=noise)
    scaling.restore(values[0])
    values[1] *= scaling.spread**2
    return values


def means_by_draw(factors: Factors, points: Points) -> np.ndarray:
    return factors.draws.data.scaling.restore(scaled_moments(factors, points)[0])


def scaled_moments(factors: Factors, points: Points, known: Values | None = None) -> np.ndarray:
    """`criteria.each_draw`, in scaled units. `known` is the variance of the points' noise."""
    known = np.full(len(points), np.nan) if known is None else known
    return predictor.apply(factors, points, criteria.each_draw, columns=[known])


def quantiles(levels: Values, noise: bool, factors: Factors, points: Points) -> np.ndarray:
    values = predictor.apply(factors, points, criteria.quantiles, levels, noise=noise)
    return factors.draws.data.scaling.restore(values)


def log_density(factors: Factors, table: Points) -> np.ndarray:
    """A row holds a point, its observation, and the known variance of that or NaN."""
    scaling = factors.draws.data.scaling
    columns = scaling.response(table[:, -2]), table[:, -1] / scaling.spread**2
    values = predictor.apply(factors, table[:, :-2], criteria.log_density, columns=columns)
    return values[None] - math.log(scaling.spread)


def mean_gradient(factors: Factors, points: Points) -> np.ndarray:
    slopes = predictor.gathered(factors, points, kriging.slopes_at, points.shape[1], mean=True)
    scaling = factors.draws.data.scaling
    return slopes * (scaling.spread * scaling.factor)[:, None]


def improvement(f_min: float, factors: Factors, points: Points) -> np.ndarray:
    """EI below `f_min`. A constant response has no uncertainty, and so a sure improvement."""
    scaling = factors.draws.data.scaling
    scaled = scaling.response(f_min)
    if not scaling.spread:
        return np.full((1, len(points)), max(scaled, 0.0))
    gain = predictor.apply(factors, points, criteria.expected_improvement, scaled)
    return scaling.spread * gain[None]
