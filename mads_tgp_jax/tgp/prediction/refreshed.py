"""The cheap model between full fits: a fit's trees and hyperparameters, given newer data.

It costs one Cholesky a draw, where a fit costs hundreds, so it can also hold more points.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.fitted import Fitted
from mads_tgp_jax.tgp.leaves.likelihood import PADDING, Covariance, membership
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction.kriging import Draws, Kriging, leaf_of, solve
from mads_tgp_jax.tgp.prediction.pure import Pytree

_DRAWS = 4  # the latest of the fit


class Frozen(NamedTuple):
    """What a fit has learned, apart from its data."""

    covariance: Covariance
    scaling: Scaling
    boxes: Any
    hyper: Hyper

    @classmethod
    def of(cls, fitted: Fitted) -> "Frozen":
        boxes, hyper = jax.tree.map(lambda a: a[-_DRAWS:], (fitted.boxes(), fitted.hyper))
        return cls(fitted.covariance, fitted.data.scaling, boxes, hyper)

    def as_classifier(self) -> "Frozen":
        """For labels of ±½, of which the sign matters. Far from the data, either stays possible.

        Labels that all agree must not make it sure of places that it has not seen.
        """
        ones = np.ones_like(self.hyper.nugget)
        hyper = Hyper(
            lengthscale=np.minimum(self.hyper.lengthscale, 1.0),
            nugget=np.clip(self.hyper.nugget, 1e-3, 0.1),
            variance_shape=1e6 * ones,  # holds σ² at the labels' own ¼
            variance_scale=1e6 * 0.25 * ones,
            coefficient_variance=ones,
        )
        return self._replace(hyper=hyper, scaling=self.scaling._replace(level=0.0, spread=1.0))

    def given(self, x: Points, y: Values, size: int) -> Pytree:
        """The model of these data, padded to `size` points."""
        spare = size - len(y)
        x = np.pad(self.scaling.inputs(x), ((0, spare), (0, 0)))
        y, real = np.pad(self.scaling.response(y), (0, spare)), np.arange(size) < len(y)
        with float64():
            model = refresh(self.covariance, self.boxes, self.hyper, x, y, real)
        return Pytree(self.scaling, model)


@partial(jax.jit, static_argnames="covariance")
def refresh(
    covariance: Covariance,
    boxes: Float[Array, "draws 2 slots n"],
    hyper: Hyper,
    x: Float[Array, "p n"],
    y: Float[Array, " p"],
    real: Bool[Array, " p"],
) -> Kriging:
    slot = jnp.where(real, jax.vmap(leaf_of, (0, None))(boxes, x), PADDING)
    weights, squares, whitener = solve(covariance, x, y, slot, hyper, True)
    count = jax.vmap(membership, (0, None))(slot, boxes.shape[2]).sum(axis=1)
    sigma2 = (hyper.variance_scale + squares) / (hyper.variance_shape + count)
    return Kriging(covariance, x, Draws(slot, boxes, hyper, sigma2, weights, whitener))
