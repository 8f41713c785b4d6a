"""A leaf's data, and the mean and covariance that the model gives them."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import adds_terms, inner
from mads_tgp_jax.tgp.leaves import extra_terms
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import Kernel, Pointwise
from mads_tgp_jax.tgp.leaves.mixtures import Mixture
from mads_tgp_jax.tgp.leaves.parameters import Hyper, Layout
from mads_tgp_jax.tgp.leaves.trainable import Params
from mads_tgp_jax.variables.levels import LevelCounts, indicators

MEANS = ("linear", "constant", "zero")
UNITS = ("lengthscale", "box", "data")
Logs: TypeAlias = tuple[tuple[int, float, float], ...]  # (i, a, b): input i is exp(a·x[i] + b)
COMMON = 32  # the values of each input that every leaf knows exactly, beside its own
RATIOS = "nugget ratios"  # a site with each point's nugget, over that of a new observation

_POWERS = np.array([float(10**k) for k in range(23)])  # those of 10 that are exact


class LeafData(NamedTuple):
    """The scaled points of one leaf. The padding comes last. It has a real x, and zeros."""

    x: Any  # (size, n)
    y: Any  # (size,): the mean of a point's replicates
    real: Any  # False for padding
    repeats: Any  # how many observations `y` is the mean of; with a mixture, 1 / its noise scale
    scatter: Any  # their sum of squares around it, or the sum of their known variances
    noise: Any  # the known variance of `y`
    # The rest are empty, unless the user's functions take the data's units.
    given: Any  # `x` as the user gave it
    common: Any  # likewise, the `COMMON` values of each input in all the data, flattened
    units: Any  # the inputs' centres and widths, y's level, 1 / its range, and `regression`
    rows: Any = None  # of the table, if they were taken from one

    @classmethod
    def of(cls, table: Any, real: Any, n: int) -> "LeafData":
        """From rows of `Dataset.table`."""
        y, *rest = (table[..., n + i] for i in range(4))
        given, shared = table[..., n + 4 : 2 * n + 4], table[..., 0, 2 * n + 4 :]
        rest += [given, shared[..., : COMMON * n], shared[..., COMMON * n :]]
        return cls(table[..., :n], y, real, *rest)

    @classmethod
    def at(cls, table: Array, rows: Array, n: int) -> "LeafData":
        """From these `rows` of it, where -1 is padding.

        The padding repeats the leaf's first point, or else the table's, since the user's functions
        may have no value at any other.
        """
        real, columns = rows >= 0, np.arange(table.shape[-1])
        taken = table.at[jnp.where(real, rows, rows[..., :1].clip(0))].get(mode="clip")
        is_kept = real[..., None] | (columns < n) | (columns >= n + 4)
        return cls.of(jnp.where(is_kept, taken, 0.0), real, n)._replace(rows=rows.clip(0))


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
    logs: Logs = ()  # With the data's units: the inputs whose logarithms must be undone.
    # With the data's units, [A b]: the mean's coefficients are Aβ + b·level. It depends on the data
    # and so reaches the device in their table, where compiled code does not depend on it.
    regression: np.ndarray = field(default_factory=lambda: np.zeros(0), compare=False)
    mixture: Mixture | None = None  # the likelihood, while its noise scales are sampled
    has_old_functions: bool = False  # They are of a file from before format 4, and get what it did.
    params: Params = field(default=Params(), compare=False)  # The traces have their values too.

    @property
    def functions(self) -> dict[str, OfSites]:
        """The user's own kernel and mean, by role."""
        parts = getattr(self.kernel, "function", None), self.mean
        return {part.role: part for part in parts if isinstance(part, OfSites)}

    @property
    def has_ratios(self) -> bool:
        """Whether `Hyper.sites` begins with the `RATIOS`, by the rows of the table."""
        return RATIOS in dict(self.layout)

    @property
    def reads_variance(self) -> bool:
        """Whether C or the mean depends on a and g."""
        names = {name for function in self.functions.values() for name in function.names}
        return self.noise == "known" or bool(names & {"variance_shape", "variance_scale"})

    def place(self, x: Float[Array, "points n"], hyper: Hyper, data: LeafData) -> Placed:
        n, sites, labels = x.shape[1], hyper.named(self.layout), indicators(x, self.levels)
        extra = extra_terms.basis(x, sites)
        lengthscale = (
            jnp.full(n, hyper.lengthscale[0]) if self.kernel.isotropic else hyper.lengthscale
        )
        given = self._as_given(x, data) if self.units == "data" else x
        if labels:
            # Any two levels are as far apart as the ends of a numeric input.
            is_number = ~np.isin(np.arange(n), [i for i, _ in self.levels])
            corners = jnp.hstack(labels) / math.sqrt(2)
            x = jnp.hstack([x * is_number, corners])
            given = jnp.hstack(
                [given * is_number, *([corners] if self.has_old_functions else labels)]
            )
            of_levels = [jnp.repeat(lengthscale[i], count) for i, count in self.levels]
            lengthscale = jnp.concatenate([lengthscale, *of_levels])
        undivided = isinstance(self.kernel, Pointwise) and self.units != "lengthscale"
        regressors, offset = self._mean(x, given, sites)
        if self.units == "data" and self.mean not in ("linear", "constant"):
            level, factor = data.units[2 * n : 2 * n + 2]
            if (regression := data.units[2 * n + 2 :]).size:
                rows = regression.reshape(len(regressors), -1).T @ regressors
                regressors, offset = rows[:-1], level * rows[-1]
            offset = (offset - level) * factor
        # The user's functions compute in float64, also for a posterior in float32.
        basis = jnp.sqrt(hyper.coefficient_variance) * regressors.astype(x.dtype)
        basis, offset = jnp.vstack([basis, *extra]), jnp.asarray(offset, x.dtype)
        return Placed(given.T if undivided else x.T / lengthscale[:, None], basis, offset, sites)

    def between(self, a: Placed, b: Placed) -> Float[Array, "a b"]:
        return self.with_mean(self.kernel.matrix(a.scaled, b.scaled, a.sites), a, b)

    def with_mean(self, correlation: Array, a: Placed, b: Placed) -> Float[Array, "a b"]:
        correlation = correlation.astype(a.basis.dtype)
        if adds_terms(terms := len(a.basis)):
            return sum((a.basis[i, :, None] * b.basis[i] for i in range(terms)), correlation)
        return correlation + inner(a.basis, b.basis)

    def diagonal(self, a: Placed) -> Float[Array, " a"]:
        """At new points."""
        correlation = self.kernel.diagonal(a.scaled, a.sites).astype(a.basis.dtype)
        if extra_terms.WHITE in a.sites:
            correlation += a.sites[extra_terms.WHITE]
        return correlation + (a.basis**2).sum(axis=0)

    def of_data(self, data: LeafData, hyper: Hyper) -> tuple[Float[Array, "size size"], Array]:
        """C, which includes the noise, and the residual of y from the mean's fixed part."""
        placed, real = self.place(data.x, hyper, data), data.real
        placed.sites.pop(extra_terms.WHITE, None)  # The params were fitted to these points.
        diagonal = jnp.where(real, self.diagonal(placed) + self.noise_of(data, hyper), 1.0)
        matrix = jnp.where(real[:, None] & real, self.between(placed, placed), 0.0)
        matrix = jnp.where(jnp.eye(len(real), dtype=bool), diagonal, matrix)
        return matrix, jnp.where(real, data.y - placed.offset, 0.0)

    def noise_of(self, data: LeafData, hyper: Hyper) -> Any:
        """The variance of each `y` around the function."""
        nugget = hyper.nugget / (jnp.maximum(data.repeats, 1) if self.noise == "replicates" else 1)
        if self.mixture:  # The jitter is no noise, and stays as it is.
            jitter = hyper.jitter()
            nugget = jitter + (nugget - jitter) / jnp.where(data.real, data.repeats, 1)
        if self.has_ratios:  # `hyper` is one leaf's, or each point's.
            places = data.rows[:, None] if hyper.sites.ndim > 1 else data.rows
            nugget *= jnp.take_along_axis(hyper.sites, places, -1, mode="clip").ravel()
        # Where the noise is known, σ² is g / a.
        return nugget + data.noise * hyper.variance_shape / hyper.variance_scale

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
        values = jax.vmap(self.mean.traced, (0, None))(given, self.mean.taken(sites))
        return (values.T, 0.0) if values.ndim == 2 else (ones[:0], values)

    def _as_given(self, x: Float[Array, "points n"], data: LeafData) -> Float[Array, "points n"]:
        """Scaled points in the user's units."""
        centre, width = data.units[: 2 * x.shape[1]].astype(float).reshape(2, -1)
        given = x * width + centre
        error = 4 * jnp.finfo(x.dtype).eps * (jnp.abs(x * width) + jnp.abs(centre))
        for i, a, b in self.logs:
            value = jnp.exp(a * given[:, i] + b)
            relative = a * error[:, i] + 4 * jnp.finfo(float).eps * (1 + abs(b))
            given, error = given.at[:, i].set(value), error.at[:, i].set(relative * value)
        known = jnp.vstack([data.given, data.common.reshape(COMMON, -1)])
        return _restored(
            given, error, jnp.zeros_like(known[:1]) if self.has_old_functions else known
        )


@jax.custom_jvp
def _restored(values: Array, error: Array, known: Float[Array, "rows n"]) -> Array:
    """A value within its rounding `error` of a `known` one, or else of a short decimal, is that.

    Scaling there and back turns 3 into 2.9999999999999996, which a function that compares its
    input with 3, or takes it as an index, must not get.
    """
    digits = jnp.floor(-jnp.log10(100 * error)).clip(0, len(_POWERS) - 1)
    power = jnp.asarray(_POWERS).at[digits.astype(np.int32)].get(mode="clip")
    # Without the barrier, XLA may multiply by a reciprocal, which is not exact.
    rounded = jnp.round(values * power) / jax.lax.optimization_barrier(power)
    rounded = jnp.where(jnp.abs(rounded - values) <= error, rounded, values)
    middles = ((known := jnp.sort(known, axis=0))[1:] + known[:-1]) / 2
    rows = jax.vmap(partial(jnp.searchsorted, method="scan_unrolled"), 1, 1)(middles, values)
    nearest = jnp.take_along_axis(known, rows, axis=0, mode="clip")
    return jnp.where(jnp.abs(nearest - values) <= error, nearest, rounded)


_restored.defjvp(lambda arrays, steps: (_restored(*arrays), steps[0]))
