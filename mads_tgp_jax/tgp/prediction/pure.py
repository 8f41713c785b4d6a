"""Prediction as a pure function, for the user's own jit, vmap and grad."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from mads_tgp_jax.tgp.data import Scaling
from mads_tgp_jax.tgp.prediction import criteria, kriging


class Pytree(NamedTuple):
    scaling: Scaling
    model: kriging.Kriging


def predict(pytree: Pytree, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
    """The mean and variance at one point `(n,)`, or at many `(..., n)`."""
    scaling, model = pytree
    x, n = jnp.asarray(x), model.x.shape[1]
    if x.shape[-1:] != (n,):
        raise ValueError(f"x must have the {n} inputs along its last axis, not shape {x.shape}")
    if jnp.result_type(float).itemsize < model.x.dtype.itemsize:
        raise ValueError(
            "this pytree was made with float64 on, which is now off: call to_jax again"
        )
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        points = scaling.inputs(x.reshape(-1, n)).astype(model.x.dtype)
        mean, variance = criteria.mix(kriging.moments(model, points), noise)
    mean, variance = scaling.level + scaling.spread * mean, scaling.spread**2 * variance
    return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])
