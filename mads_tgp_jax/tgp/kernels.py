"""Correlation functions of points that have been divided by their lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Radial:
    """A correlation that depends on the squared distance r² alone."""

    profile: Callable[[Array], Array]
    isotropic: bool = False  # one lengthscale serves every input

    def matrix(self, u: Float[Array, "a n"], v: Float[Array, "b n"]) -> Float[Array, "a b"]:
        # As a matrix product, which is several times faster than summing differences.
        squared = (u**2).sum(axis=1)[:, None] + (v**2).sum(axis=1) - 2 * u @ v.T
        return self.profile(jnp.maximum(squared, 0.0))

    def diagonal(self, u: Float[Array, "a n"]) -> Float[Array, " a"]:
        return self.profile(jnp.zeros_like(u[:, 0]))


def _gaussian(squared: Array) -> Array:
    return jnp.exp(-squared / 2)


def _exponential(squared: Array) -> Array:
    return jnp.exp(-_distance(squared))


def _distance(squared: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squared, 1e-30))  # The floor keeps the gradient finite at 0.


KERNELS = {
    "separable": Radial(_gaussian),
    "isotropic": Radial(_gaussian, isotropic=True),
    "exponential": Radial(_exponential, isotropic=True),
}
