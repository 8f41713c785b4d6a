"""A posterior as a pytree, for use under `jax.jit`, `vmap` and `grad`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import DeviceChoice, Program, float64, stored_bytes
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.prediction import criteria, dense, events
from mads_tgp_jax.tgp.prediction.precision import in_float64
from mads_tgp_jax.variables.levels import LevelCounts, indicators

_CHUNK = 4096  # More points than this take turns.


@dataclass(frozen=True)
class Inputs:
    """How a pure function reads its points."""

    n: int
    logs: tuple[int, ...]
    levels: LevelCounts

    @classmethod
    def of(cls, data: Dataset) -> "Inputs":
        """Raises if JAX's present precision cannot hold the data."""
        centre, factor, level, spread = data.scaling
        offset = max(np.abs(centre * factor).max(), abs(level) / (spread or np.inf))
        if offset * jnp.finfo(dtype := jnp.result_type(float)).eps > 1e-3:
            raise ValueError(
                f"an input or y lies {offset:.0e} times its range from zero, which {dtype} cannot "
                "resolve: turn on jax_enable_x64, or subtract the offset before the fit"
            )
        return cls(len(centre), tuple(data.logs), data.level_counts)

    def call(
        self, function: Callable[..., Any], arrays: Any, *points: ArrayLike, **rest: Any
    ) -> Any:
        """`function(arrays, *points, **rest)`, with its result in JAX's present precision.

        Kriging smooth data takes differences far below what float32 resolves. So it computes in
        float64 whatever the caller's setting, and only the points and the result are rounded.
        """
        if any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(arrays)):
            raise ValueError("this pytree was cut to float32, as by a pickle: call to_jax again")
        with jax.enable_x64(True):
            given = list(map(jnp.asarray, points))
        if shapes := [x.shape for x in given if x.shape[-1:] != (self.n,)]:
            raise ValueError(
                f"x must have the {self.n} inputs along its last axis, not shape {shapes[0]}"
            )
        return in_float64(_OfPoints(self, function), arrays, given, rest)

    def read(self, x: Array) -> Float[Array, "points n"]:
        """A row a point, with logarithms on a log scale."""
        points = x.reshape(-1, self.n).astype(float)
        for i in self.logs:
            points = points.at[:, i].set(jnp.log10(points[:, i]))
        return points

    def unknown(self, points: Array) -> Float[Array, " points"]:
        """NaN at a point with an unknown label, which has no prediction, and 0 at any other."""
        known = [level.any(axis=1) for level in indicators(points, self.levels)]
        return jnp.where(jnp.array(known).all(axis=0), 0.0, jnp.nan)


@dataclass(frozen=True)
class _OfPoints:
    """Reads the user's points, and then calls the function. Equal ones share compiled code."""

    inputs: Inputs
    function: Callable[..., Array]

    def __call__(self, arrays: Any, points: list[Array], rest: dict[str, Any]) -> Array:
        return self.function(arrays, *map(self.inputs.read, points), **rest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """The pytree of `Posterior.to_jax`. Its methods are pure, and differentiable in the points.

    They take one point `(n,)`, or many `(..., n)`. They compute in float64, and return JAX's
    present precision.

    Examples:
        >>> import jax
        >>> _, model = posterior.to_jax(draws=8)
        >>> jax.jit(lambda model, x: model.predict(x)[0])(model, posterior.X).shape
        (40,)
    """

    _covariance: Covariance = field(metadata={"static": True})
    _inputs: Inputs = field(metadata={"static": True})
    _output: str = field(metadata={"static": True})
    _arrays: dense.Arrays
    _link: Link
    _f_min: Any

    def predict(self, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
        """The mean and the variance. With `noise`, the variance is an observation's.

        Examples:
            >>> mean, variance = posterior.to_jax(draws=8)[1].predict(np.array([0.25, 0.5]))
            >>> round(float(mean), 1)
            1.5
        """
        return tuple(shaped(self._inputs.call(_mixture, self, x, noise=noise), x))

    def moments(self, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
        """Each draw's mean and variance, with a row a draw.

        Examples:
            >>> means, variances = posterior.to_jax(draws=8)[1].moments(posterior.X)
            >>> means.shape
            (8, 40)
        """
        return tuple(shaped(self._inputs.call(_moments, self, x, noise=noise), x))

    def expected_improvement(self, x: ArrayLike, f_min: ArrayLike | None = None) -> Array:
        """E[max(f_min - f(x), 0)], as in `Posterior.expected_improvement`.

        Examples:
            >>> _, model = posterior.to_jax(draws=8)
            >>> round(float(model.expected_improvement(np.array([0.25, 0.5]), f_min=2.0)), 1)
            0.5
        """
        f_min = self._f_min if f_min is None else f_min
        return shaped(self._inputs.call(_improvement, self, x, f_min=f_min), x)

    def probability(
        self, x: ArrayLike, above: Any = None, below: Any = None, noise: bool = False
    ) -> Array:
        """That the function passes a limit, as in `Posterior.probability`. A limit may be traced.

        Examples:
            >>> _, model = posterior.to_jax(draws=8)
            >>> round(float(model.probability(np.array([0.25, 0.5]), above=1.0)), 2)
            1.0
        """
        return self._chance(x, events.events_of([self._output], above, below)[0], noise)

    def _chance(self, x: ArrayLike, event: events.Event, noise: bool) -> Array:
        return shaped(self._inputs.call(_chance, self, x, event=event, noise=noise)[0], x)

    def variance_reduction(self, x: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """Δσ², averaged over the `reference` points, as in `Posterior.variance_reduction`.

        Examples:
            >>> posterior.to_jax(draws=8)[1].variance_reduction(posterior.X + 0.01).shape
            (40,)
        """
        points = (x,) if reference is None else (x, reference)
        if not np.size(points[-1]) and np.size(x):
            raise ValueError("reference is empty")
        return shaped(self._inputs.call(_variance_reduction, self, *points), x)

    def covariance(self, x: ArrayLike, noise: bool = False) -> Float[Array, "points points"]:
        """The joint covariance of the points. It includes the disagreement between the draws.

        Examples:
            >>> posterior.to_jax(draws=8)[1].covariance(posterior.X[:3]).shape
            (3, 3)
        """
        return self._inputs.call(_covariance, self, x, noise=noise)

    def sample(self, key: Array, x: ArrayLike, size: int = 1, noise: bool = False) -> Array:
        """Joint samples at the points, `size` from each draw, with shape `(size, draws, ...)`.

        With the same key they change smoothly with the points, so a mean over them has a gradient.

        Examples:
            >>> import jax
            >>> _, model = posterior.to_jax(draws=8)
            >>> model.sample(jax.random.key(0), posterior.X[:3], size=5).shape
            (5, 8, 3)
        """
        shape = len(self._arrays.rows), size, np.prod(np.shape(x)[:-1], dtype=int)
        normals = jax.random.normal(key, shape)
        return shaped(self._inputs.call(_sample, self, x, normals=normals, noise=noise), x)

    def __repr__(self) -> str:
        return f"<pytree of a posterior in {self._inputs.n} inputs>"

    def _each_draw(self, function: Callable[..., Any], *points: Array, extras: Any = ()) -> Any:
        return dense.each_draw(self._covariance, self._arrays, function, *points, extras=extras)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Models:
    """The pytree of `to_jax` for several outputs. `pytree["name"]` is that of one."""

    outputs: tuple[str, ...] = field(metadata={"static": True})
    _models: list[Model]

    def __getitem__(self, output: str | int) -> Model:
        return self._models[events.index_of_output(self.outputs, output)]

    def predict(self, x: ArrayLike, noise: bool = False) -> tuple[Array, Array]:
        """The means and the variances, with a last axis for the outputs."""
        return tuple(jnp.stack([jnp.stack(m.predict(x, noise)) for m in self._models], axis=-1))

    def probability(
        self, x: ArrayLike, above: Any = None, below: Any = None, noise: bool = False
    ) -> Array:
        """That any of the outputs passes its limit."""
        each = events.events_of(self.outputs, above, below).items()
        return events.any_of([self._models[i]._chance(x, event, noise) for i, event in each])


def model_of(draws: Draws, kept: int, f_min: float, device: DeviceChoice) -> Model:
    """Of so many `kept` draws. Factors beyond the device's cap are computed again in each call."""
    # One from each equal part. The places within them vary, since the chains take turns.
    rows = (np.arange(kept) + np.random.default_rng(0).random(kept)) * len(draws.trees) / kept
    draws = draws.at(rows.astype(int))
    inputs = Inputs.of(draws.data)
    with float64(device):
        rest = jax.tree.map(np.array, (draws.data.link, f_min))
        arrays, rest = jax.device_put((dense.Arrays.of_draws(draws), rest))
        if 8 * arrays.rows.size * arrays.rows.shape[-1] <= stored_bytes():
            arrays = factor_draws.on_device(draws.covariance, arrays)
            if not np.isfinite(jax.device_get(arrays.factors.sigma2)).all():
                raise FloatingPointError(dense.SINGULAR)
    return Model(draws.covariance, inputs, draws.output, arrays, *rest)


@Program
def factor_draws(covariance: Covariance, arrays: dense.Arrays) -> dense.Arrays:
    return dense.factored(covariance, arrays)


def shaped(values: Array, x: ArrayLike) -> Array:
    """With the leading axes of the points `x` in place of its last axis."""
    return values.reshape((*values.shape[:-1], *np.shape(x)[:-1]))


def in_chunks(function: Callable[[Array], Array], points: Array) -> Array:
    """`function(points)`, whose last axis is for the points, in bounded memory."""
    count, n = points.shape
    if count <= _CHUNK:
        return function(points)
    chunks = -(-count // _CHUNK)
    padded = jnp.pad(points, ((0, -count % chunks), (0, 0)), mode="edge").reshape(chunks, -1, n)
    values = jnp.moveaxis(jax.lax.map(jax.checkpoint(function), padded), 0, -2)
    return values.reshape(*values.shape[:-2], -1)[..., :count]


def _criterion(
    model: Model, x: Array, criterion: Callable[..., Array], *rest: Any, noise: Any = False
) -> Array:
    def of_chunk(x: Array) -> Array:
        moments = model._each_draw(dense.Draw.moments, x).observed(noise)
        return criterion(moments, model._link, *rest)

    return in_chunks(of_chunk, x) + model._inputs.unknown(x)


def _mixture(model: Model, x: Array, noise: Array) -> Array:
    return _criterion(model, x, criteria.mixture, noise=noise)


def _moments(model: Model, x: Array, noise: Array) -> Array:
    return _criterion(model, x, lambda *both: jnp.stack(criteria.responses(*both)[:2]), noise=noise)


def _improvement(model: Model, x: Array, f_min: Array) -> Array:
    return _criterion(model, x, criteria.improvement, f_min)


def _chance(model: Model, x: Array, event: events.Event, noise: Array) -> Array:
    return _criterion(model, x, events.chance, event, noise=noise)


def _stretch(model: Model, x: Array, noise: Any = False) -> Float[Array, " points"]:
    """`criteria.stretch`, which needs no kriging if it is the same everywhere."""
    if model._link.is_plain:
        return jnp.full(len(x), model._link.spread**2) + model._inputs.unknown(x)
    return _criterion(model, x, criteria.stretch, noise=noise)


def _variance_reduction(model: Model, x: Array, reference: Array | None = None) -> Array:
    """Equation (2.5): the mean over the reference points y of cov(x, y)² / var(x)."""
    weights = _stretch(model, y := x if reference is None else reference) / len(y)

    def of_draw(draw: dense.Draw, x: Array, y: Array | None = None) -> Array:
        given, sigma2 = draw.given_data(x)[1], draw.sigma2(x)
        others = given if y is None else draw.given_data(y)[1]
        squares = weights @ draw.covariance(others, given) ** 2
        return sigma2**2 * squares / (sigma2 * given.variance + draw.noise(x))

    if reference is None and len(x) <= _CHUNK:
        return model._each_draw(of_draw, x).mean(axis=0)
    values = in_chunks(lambda x: model._each_draw(of_draw, x, y).mean(axis=0), x)
    return values + model._inputs.unknown(x)


def _covariance(model: Model, x: Array, noise: Array) -> Array:
    """It has the response's variances, and the correlations of the latent variable."""
    mean, matrix = model._each_draw(lambda draw, x: draw.joint(x, noise), x)
    scales = jnp.sqrt(_stretch(model, x, noise) + 1e-300 * (not model._link.is_plain))
    return scales[:, None] * scales * criteria.mix_jointly(mean, matrix)


def _sample(model: Model, x: Array, normals: Array, noise: Array) -> Array:
    def of_draw(draw: dense.Draw, x: Array, normals: Array) -> Array:
        mean, lower = draw.root(x, noise)
        return mean + normals @ lower.T

    values = model._each_draw(of_draw, x, extras=(normals,)).swapaxes(0, 1)
    return model._link(values) + model._inputs.unknown(x)
