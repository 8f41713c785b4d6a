"""Correlation functions of points that have been divided by their lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax.tgp.device import inner

KernelFunction: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Radial:
    """A correlation that depends on the squared distance r² alone."""

    profile: Callable[[Array], Array]
    isotropic: bool = False  # the first lengthscale serves every input

    def matrix(self, u: Float[Array, "n a"], v: Float[Array, "n b"]) -> Float[Array, "a b"]:
        # As a matrix product, which is several times faster than summing differences.
        squared = (u**2).sum(axis=0)[:, None] + (v**2).sum(axis=0) - inner(2 * u, v)
        return self.profile(jnp.maximum(squared, 0.0))

    def diagonal(self, u: Float[Array, "n a"]) -> Float[Array, " a"]:
        return self.profile(jnp.zeros_like(u[0]))


@dataclass(frozen=True)
class Pointwise:
    """A user's correlation of two points."""

    function: KernelFunction
    isotropic = False

    def matrix(self, u: Float[Array, "n a"], v: Float[Array, "n b"]) -> Float[Array, "a b"]:
        return jax.vmap(jax.vmap(self._apart, (None, 1)), (1, None))(u, v)

    def diagonal(self, u: Float[Array, "n a"]) -> Float[Array, " a"]:
        return jax.vmap(self._apart, 1)(u, u)

    def _apart(self, u: Array, v: Array) -> Array:
        # A norm has no gradient at 0, so equal points are parted by a rounding error.
        nudge = jax.lax.stop_gradient(4 * jnp.finfo(v.dtype).eps * (1 + jnp.abs(v)))
        value = jnp.asarray(self.function(u, jnp.where(u == v, v + nudge, v)), v.dtype)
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
    "separable": Radial(_gaussian),
    "isotropic": Radial(_gaussian, isotropic=True),
    "exponential": Radial(_exponential, isotropic=True),
    "matern32": Radial(_matern32),
    "matern52": Radial(_matern52),
    "none": Radial(jnp.zeros_like),  # leaves that are their mean plus noise
}


def kernel_of(choice: str | KernelFunction) -> Kernel:
    if callable(choice):
        return Pointwise(choice)
    return KERNELS[one_of("kernel, unless it is a function,", choice, KERNELS)]
