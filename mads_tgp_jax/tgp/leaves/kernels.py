"""Correlation functions of points that have been divided by their lengthscales."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import inner
from mads_tgp_jax.tgp.leaves.functions import OfSites

KernelFunction: TypeAlias = Callable[..., Array]  # of two points, and of sites by name
Inputs: TypeAlias = Float[Array, "n points"]


@dataclass(frozen=True)
class Radial:
    """A correlation that depends on the squared distance r² alone."""

    profile: Callable[[Array], Array]
    isotropic: bool = False  # the first lengthscale serves every input
    smoothness: float | None = (
        None  # Matérn's ν, or infinity for the Gaussian; it gives the spectrum
    )

    def matrix(self, u: Inputs, v: Inputs, sites: Any = None) -> Float[Array, "a b"]:
        # As a matrix product, which is several times faster than summing differences.
        squared = (u**2).sum(axis=0)[:, None] + (v**2).sum(axis=0) - inner(2 * u, v)
        return self.profile(jnp.maximum(squared, 0.0))

    def diagonal(self, u: Inputs, sites: Any = None) -> Float[Array, " a"]:
        return self.profile(jnp.zeros_like(u[0]))


@dataclass(frozen=True)
class Pointwise:
    """A user's correlation of two points."""

    function: OfSites
    isotropic = False
    smoothness = None

    def matrix(self, u: Inputs, v: Inputs, sites: Any = None) -> Float[Array, "a b"]:
        of_pair = partial(self._apart, sites)
        return jax.vmap(jax.vmap(of_pair, (None, 1)), (1, None))(u, v)

    def diagonal(self, u: Inputs, sites: Any = None) -> Float[Array, " a"]:
        return jax.vmap(partial(self._apart, sites), 1)(u, u)

    def _apart(self, sites: Any, u: Array, v: Array) -> Array:
        # A norm has no gradient at 0, so equal points are parted by a rounding error.
        nudge = jax.lax.stop_gradient(4 * jnp.finfo(v.dtype).eps * (1 + jnp.abs(v)))
        value = jnp.asarray(self.function.given(sites)(u, jnp.where(u == v, v + nudge, v)), v.dtype)
        if value.shape:
            raise ValueError(f"the kernel must return one number, not shape {value.shape}")
        return value


def _gaussian(squared: Array) -> Array:
    return jnp.exp(-squared / 2)


def _exponential(squared: Array) -> Array:
    return jnp.exp(-_root(squared))


def _matern32(squared: Array) -> Array:
    s = _root(3 * squared)
    return (1 + s) * jnp.exp(-s)


def _matern52(squared: Array) -> Array:
    s = _root(5 * squared)
    return (1 + s + s**2 / 3) * jnp.exp(-s)


def _root(squared: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squared, 1e-24))  # The floor keeps the gradient finite at 0.


Kernel: TypeAlias = Radial | Pointwise

KERNELS = {
    "separable": Radial(_gaussian, smoothness=math.inf),
    "isotropic": Radial(_gaussian, isotropic=True, smoothness=math.inf),
    "exponential": Radial(_exponential, isotropic=True, smoothness=0.5),
    "matern32": Radial(_matern32, smoothness=1.5),
    "matern52": Radial(_matern52, smoothness=2.5),
    "none": Radial(jnp.zeros_like),  # leaves that are their mean plus noise
}
