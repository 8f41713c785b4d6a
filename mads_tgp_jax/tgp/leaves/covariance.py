"""A leaf's data, and the mean and covariance that the model gives them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import adds_terms, inner
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import Kernel, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import Hyper, Layout
from mads_tgp_jax.variables.levels import LevelCounts, indicators

MEANS = ("linear", "constant", "zero")
UNITS = ("lengthscale", "box", "data")


class LeafData(NamedTuple):
    """The scaled points of one leaf. The padding comes last, and is zero."""

    x: Any  # (size, n)
    y: Any  # (size,): the mean of a point's replicates
    real: Any  # False for padding
    repeats: Any  # how many observations `y` is the mean of
    scatter: Any  # their sum of squares around it, or the sum of their known variances
    noise: Any  # the known variance of `y`
    units: Any  # the inputs' centres and widths, y's level and 1 / its range; or empty

    @classmethod
    def of(cls, table: Any, real: Any, n: int) -> "LeafData":
        """From rows of `Dataset.table`."""
        y, *rest = (table[..., n + i] for i in range(4))
        return cls(table[..., :n], y, real, *rest, table[..., 0, n + 4 :])  # type: ignore[call-arg]

    @classmethod
    def at(cls, table: Array, rows: Array, n: int) -> "LeafData":
        """From these `rows` of it, where -1 is padding."""
        real = rows >= 0
        return cls.of(jnp.where(real[..., None], table.at[rows].get(mode="clip"), 0.0), real, n)


class Placed(NamedTuple):
    """Points as a leaf sees them. They lie along the last axis, which vectorizes best."""

    scaled: Float[Array, "n points"]  # what the kernel takes
    basis: Float[Array, "terms points"]  # τ times the mean's regressors
    offset: Any  # the part of the mean that has no coefficient
    sites: dict[str, Array]  # for the kernel


@dataclass(frozen=True)
class Covariance:
    """K + τ²FFᵀ, in units of σ². The second term is β, integrated out."""

    kernel: Kernel
    mean: str | OfSites = "linear"
    units: str = "lengthscale"  # of the points that the user's functions get
    layout: Layout = ()  # of `Hyper.sites`
    levels: LevelCounts = ()
    noise: str = "nugget"  # as `Dataset.noise_kind`

    @property
    def functions(self) -> dict[str, OfSites]:
        """The user's own kernel and mean, by role."""
        parts = getattr(self.kernel, "function", None), self.mean
        return {part.role: part for part in parts if isinstance(part, OfSites)}

    @property
    def reads_variance(self) -> bool:
        """Whether C or the mean depends on a and g."""
        names = {name for function in self.functions.values() for name in function.names}
        return self.noise == "known" or bool(names & {"variance_shape", "variance_scale"})

    def place(self, x: Float[Array, "points n"], hyper: Hyper, data: LeafData) -> Placed:
        n, sites, labels = x.shape[1], hyper.named(self.layout), indicators(x, self.levels)
        lengthscale = (
            jnp.full(n, hyper.lengthscale[0]) if self.kernel.isotropic else hyper.lengthscale
        )
        given = x * data.units[n : 2 * n] + data.units[:n] if self.units == "data" else x
        if labels:
            # Any two levels are as far apart as the ends of a numeric input.
            is_number = ~np.isin(np.arange(n), [i for i, _ in self.levels])
            corners = jnp.hstack(labels) / math.sqrt(2)
            x, given = (
                jnp.hstack([x * is_number, corners]),
                jnp.hstack([given * is_number, corners]),
            )
            of_levels = [jnp.repeat(lengthscale[i], count) for i, count in self.levels]
            lengthscale = jnp.concatenate([lengthscale, *of_levels])
        undivided = isinstance(self.kernel, Pointwise) and self.units != "lengthscale"
        regressors, offset = self._mean(x, given, sites)
        if self.units == "data" and self.mean not in ("linear", "constant"):
            offset = (offset - data.units[-2]) * data.units[-1]
        basis = jnp.sqrt(hyper.coefficient_variance) * regressors
        return Placed(given.T if undivided else x.T / lengthscale[:, None], basis, offset, sites)

    def between(self, a: Placed, b: Placed) -> Float[Array, "a b"]:
        correlation = self.kernel.matrix(a.scaled, b.scaled, a.sites)
        if adds_terms(terms := len(a.basis)):
            return sum((a.basis[i, :, None] * b.basis[i] for i in range(terms)), correlation)
        return correlation + inner(a.basis, b.basis)

    def diagonal(self, a: Placed) -> Float[Array, " a"]:
        return self.kernel.diagonal(a.scaled, a.sites) + (a.basis**2).sum(axis=0)

    def of_data(self, data: LeafData, hyper: Hyper) -> tuple[Float[Array, "size size"], Array]:
        """C, which includes the noise, and the residual of y from the mean's fixed part."""
        placed, real = self.place(data.x, hyper, data), data.real
        diagonal = jnp.where(real, self.diagonal(placed) + self.noise_of(data, hyper), 1.0)
        matrix = jnp.where(real[:, None] & real, self.between(placed, placed), 0.0)
        matrix = jnp.where(jnp.eye(len(real), dtype=bool), diagonal, matrix)
        return matrix, jnp.where(real, data.y - placed.offset, 0.0)

    def noise_of(self, data: LeafData, hyper: Hyper) -> Any:
        """The variance of each `y` around the function."""
        if self.noise == "known":  # Here σ² is g / a.
            return hyper.nugget + data.noise * hyper.variance_shape / hyper.variance_scale
        return hyper.nugget / (jnp.maximum(data.repeats, 1) if self.noise == "replicates" else 1)

    def new_noise(self, data: LeafData, hyper: Hyper) -> Any:
        """That of one more observation. Where the noise is known, it is the leaf's average."""
        if self.noise != "known":
            return hyper.nugget
        average = data.scatter.sum() / jnp.maximum(data.repeats.sum(), 1)
        return hyper.nugget + average * hyper.variance_shape / hyper.variance_scale

    def _mean(self, x: Array, given: Array, sites: dict[str, Array]) -> tuple[Array, Any]:
        """The regressors, a row each, and the fixed part. `given` is `x` for a user's mean."""
        ones = jnp.ones_like(x.T[:1])
        if isinstance(self.mean, str):
            regressors = {"linear": jnp.vstack([ones, x.T]), "constant": ones, "zero": ones[:0]}
            return regressors[self.mean], 0.0
        function = self.mean.given(sites)
        values = jax.vmap(lambda point: jnp.asarray(function(point), x.dtype))(given)
        if values.ndim > 2:
            raise ValueError(f"the mean must return a number or a vector, not {values.shape[1:]}")
        return (values.T, 0.0) if values.ndim == 2 else (ones[:0], values)
