"""Correlation functions of points that have been divided by their lengthscales."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import adds_terms, inner
from mads_tgp_jax.tgp.leaves.functions import OfSites

KernelFunction: TypeAlias = Callable[..., Array]  # of two points, and of sites by name
Inputs: TypeAlias = Float[Array, "n points"]
Sites: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Radial:
    """A correlation that depends on the squared distance r² alone, and on the sites it `takes`."""

    profile: Callable[..., Array]
    isotropic: bool = False  # The first lengthscale serves every input.
    # Matérn's ν, or infinity for the Gaussian. It gives the spectrum.
    smoothness: float | None = None
    takes: tuple[str, ...] = ()

    def matrix(self, u: Inputs, v: Inputs, sites: Any = None) -> Float[Array, "a b"]:
        return self.profile(_squared_distances(u, v), *(sites[name] for name in self.takes))

    def diagonal(self, u: Inputs, sites: Any = None) -> Float[Array, " a"]:
        # No site changes a point's correlation with itself, so constants stand in for them.
        return self.profile(jnp.zeros_like(u[0]), *(jnp.ones((), u.dtype) for _ in self.takes))

    def pull_back(self, u: Inputs, sites: Sites, weights: Array) -> tuple[Inputs, Sites]:
        """The gradient of Σ weights·matrix(u, u) in the points and the sites.

        `weights` is symmetric. Written out, this takes under half the time of `jax.grad`.
        """
        arguments = [_squared_distances(u, u), *(sites[name] for name in self.takes)]
        off_diagonal = jnp.where(jnp.eye(len(weights), dtype=bool), 0.0, weights)

        def weighted_slope(i: int) -> Array:
            def along(value: Array) -> Array:
                return self.profile(*arguments[:i], value, *arguments[i + 1 :])

            return off_diagonal * jax.jvp(along, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]

        # r² between points i and j changes by 2(uᵢ - uⱼ) with uᵢ, and each pair counts twice.
        # The row of ones sums the slopes, since a product is faster than a sum on a CPU.
        ones = jnp.ones_like(u[0])
        sums = jnp.vstack([u, ones]) @ weighted_slope(0)
        of_sites = {name: jnp.zeros_like(value) for name, value in sites.items()}
        for i, name in enumerate(self.takes, start=1):
            of_sites[name] = (weighted_slope(i) @ ones).sum()
        return 4 * (u * sums[-1] - sums[:-1]), of_sites


@dataclass(frozen=True)
class Pointwise:
    """A user's correlation of two points."""

    function: OfSites
    isotropic = False
    smoothness = None

    def matrix(self, u: Inputs, v: Inputs, sites: Any = None) -> Float[Array, "a b"]:
        """`vmap` computes what rests on one point alone, such as its features, once for each."""
        of_pairs = jax.vmap(jax.vmap(self.function.traced, (None, 1, None)), (1, None, None))
        return of_pairs(u, v, self.function.taken(sites))

    def matrix_by_point(self, u: Inputs, v: Inputs, of_u: Sites, of_v: Sites) -> Array:
        """Where each point has sites of its own. It is right for pairs whose sites agree."""

        def of_pair(u: Array, of_u: Sites, v: Array, of_v: Sites) -> Array:
            return self.function.traced.in_two_parts((u, v, of_u), (u, v, of_v))

        of_pairs = jax.vmap(jax.vmap(of_pair, (None, None, 1, 0)), (1, 0, None, None))
        return of_pairs(u, self.function.taken(of_u), v, self.function.taken(of_v))

    def diagonal(self, u: Inputs, sites: Any = None) -> Float[Array, " a"]:
        return jax.vmap(self.function.traced, (1, 1, None))(u, u, self.function.taken(sites))

    def pull_back(self, u: Inputs, sites: Sites, weights: Array) -> tuple[Inputs, Sites]:
        return _pull_back(self, u, sites, weights)


@dataclass(frozen=True)
class TwoFidelities:
    """The first input is 0 for a cheap simulator, and 1 for the true one.

    The truth is ρ times the cheap GP, plus a GP of its own (Kennedy and O'Hagan, 2000). That one
    has its own variance, and lengthscales that are a multiple of the other's.
    """

    isotropic = False
    smoothness = None
    takes = ("rho", "discrepancy_variance", "discrepancy_lengthscale")

    def matrix(self, u: Inputs, v: Inputs, sites: Any = None) -> Float[Array, "a b"]:
        return self._of(_squared_distances(u[1:], v[1:]), u[0, :, None], v[0], sites)

    def diagonal(self, u: Inputs, sites: Any = None) -> Float[Array, " a"]:
        return self._of(jnp.zeros_like(u[0]), u[0], u[0], sites)

    def pull_back(self, u: Inputs, sites: Sites, weights: Array) -> tuple[Inputs, Sites]:
        return _pull_back(self, u, sites, weights)

    def _of(self, squared: Array, a: Array, b: Array, sites: Sites) -> Array:
        rho, variance, lengthscale = (sites[name] for name in self.takes)
        is_a_true, is_b_true = a > 0, b > 0  # The scaled input is -½ or ½, over a lengthscale.
        weight = jnp.where(is_a_true, rho, 1.0) * jnp.where(is_b_true, rho, 1.0)
        extra = jnp.where(
            is_a_true & is_b_true, variance * _matern52(squared / lengthscale**2), 0.0
        )
        return weight * _matern52(squared) + extra


def _squared_distances(u: Inputs, v: Inputs) -> Float[Array, "a b"]:
    if adds_terms(len(u)):
        return functools.reduce(jnp.add, [(u[i, :, None] - v[i]) ** 2 for i in range(len(u))])
    squared = (u**2).sum(axis=0)[:, None] + (v**2).sum(axis=0) - inner(2 * u, v)
    return jnp.maximum(squared, 0.0)


def _pull_back(kernel: "Kernel", u: Inputs, sites: Sites, weights: Array) -> tuple[Inputs, Sites]:
    """The gradient of Σ weights·matrix(u, u) in the points and the sites."""
    return jax.vjp(lambda u, sites: kernel.matrix(u, u, sites), u, sites)[1](weights)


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


def _adaptive(squared: Array, smoothness: Array) -> Array:
    """Matérn 5/2 with its tip rounded off: at s = √(c² + stretch·r²), over its value at s = c.

    It is Matérn's at a smoothness c of 0, and tends to the Gaussian as c grows. Like both, it is
    a mixture of Gaussians, so it is positive definite in any number of inputs.
    """
    return _with_slopes(squared, smoothness)  # which cannot be pickled itself


@jax.custom_jvp
def _with_slopes(squared: Array, smoothness: Array) -> Array:
    s, decay = _rounded(squared, smoothness)
    return (3 + s * (3 + s)) * decay


def _rounded(squared: Array, c: Array) -> tuple[Array, Array]:
    """s, and exp(c - s) / (3 + 3c + c²)."""
    stretched = adaptive_stretch(c) * squared
    s = _root(c**2 + stretched)
    rise = stretched / (s + c)  # s - c, without the rounding error of that difference
    return s, jnp.exp(-jnp.log(3 + c * (3 + c)) - rise)


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _adaptive_slopes(values: tuple[Array, Array], tangents: Any) -> tuple[Array, Any]:
    """JAX's own derivatives take three more divisions for each entry of a matrix."""
    squared, c = values
    s, decay = _rounded(squared, c)
    value, by_s_squared = (3 + s * (3 + s)) * decay, -(1 + s) * decay / 2
    stretch, by_c = jax.jvp(adaptive_stretch, (c,), (jnp.ones_like(c),))
    s_squared_by_c = 2 * c + by_c / stretch * (stretch * squared)
    slopes = by_s_squared * stretch, by_s_squared * s_squared_by_c + value * (c / stretch)
    pairs = zip(slopes, tangents, strict=True)
    return value, sum(slope * step for slope, step in pairs if not isinstance(step, SymbolicZero))


def adaptive_stretch(smoothness: Any) -> Any:
    """It makes the kernel 1 - r²/2 near 0, so a lengthscale means the same at any smoothness."""
    return (3 + smoothness * (3 + smoothness)) / (1 + smoothness)


def _root(squared: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squared, 1e-24))  # The floor keeps the gradient finite at 0.


Kernel: TypeAlias = Radial | Pointwise | TwoFidelities

KERNELS: dict[str, Any] = {
    "adaptive": Radial(_adaptive, smoothness=2.5, takes=("smoothness",)),
    "separable": Radial(_gaussian, smoothness=math.inf),
    "isotropic": Radial(_gaussian, isotropic=True, smoothness=math.inf),
    "exponential": Radial(_exponential, isotropic=True, smoothness=0.5),
    "matern32": Radial(_matern32, smoothness=1.5),
    "matern52": Radial(_matern52, smoothness=2.5),
    "two fidelities": TwoFidelities(),
    "none": Radial(jnp.zeros_like),  # leaves that are their mean plus noise
}
