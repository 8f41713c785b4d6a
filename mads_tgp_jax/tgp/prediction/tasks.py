"""What each sweep computes on a block of points: in the user's units, with a column a point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.prediction import criteria, predictor
from mads_tgp_jax.tgp.prediction.factors import Factors


@dataclass(frozen=True)
class Criterion:
    """The task of `function(moments, link, *arguments)`, which runs on the device."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    noise: bool = False  # The moments are an observation's.

    def __call__(self, factors: Factors, points: Points, slopes: bool = False) -> np.ndarray:
        """With `slopes`, a new first axis has the values, and then their slope along each input.

        Those are per unit of the scaled input.
        """
        given = factors.kept("link", lambda: factors.draws.data.link), *self.arguments
        values = predictor.apply(
            factors, points, self.function, *given, noise=self.noise, slopes=slopes
        )
        return np.expand_dims(values, -2) if values.ndim == 1 + slopes else values


def means_by_draw(factors: Factors, points: Points) -> np.ndarray:
    """Of the latent variable. At a limit, the response's would say nothing of the chains."""
    return factors.draws.data.scaling.restore(scaled_moments(factors, points)[0])


def scaled_moments(factors: Factors, points: Points, known: Values | None = None) -> np.ndarray:
    """`criteria.each_draw`, in scaled units. `known` is the variance of the points' noise."""
    known = np.full(len(points), np.nan) if known is None else known
    return predictor.apply(factors, points, criteria.each_draw, columns=[known])


def stretch(factors: Factors, points: Points) -> Values:
    """`criteria.stretch`, which needs no kriging if it is the same everywhere."""
    if (link := factors.draws.data.link).is_plain:
        return np.full(len(points), link.spread**2)
    return Criterion(criteria.stretch)(factors, points)[0]


def quantiles(levels: Values, noise: bool, factors: Factors, points: Points) -> np.ndarray:
    values = predictor.apply(factors, points, criteria.quantiles, levels, noise=noise)
    return factors.draws.data.link(values)


def log_density(factors: Factors, table: Points) -> np.ndarray:
    """A row holds a point, its observation, and the known variance of that or NaN."""
    link, (y, known) = factors.draws.data.link, table[:, -2:].T
    side = link.side(y)
    columns = [link.scaled(y), link.scaled_noise(y, known), *([side] if side.any() else [])]
    values = predictor.apply(factors, table[:, :-2], criteria.log_density, columns=columns)
    return values[None] - (side == 0) * link.log_slope(y)


def mean_gradient(factors: Factors, points: Points) -> np.ndarray:
    data = factors.draws.data
    if not data.link.is_plain:  # Then the mean depends on the latent variance too.
        return (
            Criterion(criteria.mixture)(factors, points, True)[1:, 0] * data.scaling.factor[:, None]
        )
    slopes = predictor.gathered(factors, points, kriging.slopes_at, points.shape[1], mean=True)
    return slopes * (data.scaling.spread * data.scaling.factor)[:, None]
