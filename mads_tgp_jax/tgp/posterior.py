"""A fitted treed GP, in the user's units."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import labels, whole_number
from mads_tgp_jax.tgp import storage
from mads_tgp_jax.tgp.data import check_response, finite_array
from mads_tgp_jax.tgp.device import float64, padded_size
from mads_tgp_jax.tgp.fitted import Fitted, some_draws, with_repeats_merged
from mads_tgp_jax.tgp.leaves.kernels import KernelFunction
from mads_tgp_jax.tgp.prediction import criteria, kriging, pure
from mads_tgp_jax.tgp.prediction.streaming import MANY, chunks, padded, stream
from mads_tgp_jax.tgp.sampling import diagnostics
from mads_tgp_jax.tgp.trees.partition import Partition, most_probable

_MAX_JOINT_POINTS = 4096
_MAX_OWN_REFERENCE = 50_000


class Posterior:
    """What `TreedGP.fit` returns. Its methods take a row a point, and return NumPy arrays.

    Those with `progress` take any number of points, and show a bar if it is set.
    """

    def __init__(self, fitted: Fitted, dtype: DTypeLike = np.float64) -> None:
        self._fitted, self._data, self._scaling = fitted, fitted.data, fitted.data.scaling
        self._model = fitted.kriging(dtype)
        self._last: tuple[Any, Any] = None, None  # points, and their moments

    def __repr__(self) -> str:
        (p, n), counts = self._data.x.shape, [tree.n_leaves for tree in self.trees]
        return (
            f"<Posterior of {p} points in {n} inputs: {len(counts)} draws, "
            f"{np.mean(counts):.1f} leaves on average>"
        )

    def _repr_html_(self) -> str:
        rows = [("posterior", repr(self).strip("<>").removeprefix("Posterior of "))]
        if len(self._fitted.trees) >= diagnostics.LEAST_DRAWS * len(self._fitted.chains):
            rows.append(("chains", repr(self.diagnostics())))
        return markup.table([*rows, ("most probable tree", self.most_probable_tree)])

    @property
    def X(self) -> Points:
        """The inputs that it was fitted to."""
        return self._data.x.copy()

    @property
    def y(self) -> Values:
        """The response that it was fitted to."""
        return self._data.y.copy()

    @property
    def names(self) -> list[str]:
        """The columns of a data frame `X`, or else x[0], x[1], ..."""
        return labels(self._data.names, self._data.x.shape[1])

    def predict(
        self, X_new: ArrayLike, noise: bool = False, *, progress: bool = False
    ) -> tuple[Values, Values]:
        """The predictive mean and variance. With `noise`, the variance includes the nugget."""
        mean, variance = self._reduce(X_new, lambda m: criteria.mix(m, bool(noise)), 2, progress)
        variance *= self._scaling.spread**2
        return self._unscale(mean), variance

    def quantiles(
        self, X_new: ArrayLike, q: ArrayLike, noise: bool = False, *, progress: bool = False
    ) -> np.ndarray:
        """The predictive quantiles at the levels `q`, with shape `(*q.shape, points)`."""
        levels = finite_array("q", q).astype(float)
        if levels.size == 0 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must hold levels strictly between 0 and 1, not {q!r}")

        def of_moments(moments: kriging.Moments) -> Any:
            return jnp.stack([criteria.quantile(moments, q, bool(noise)) for q in levels.flat])

        values = self._unscale(self._reduce(X_new, of_moments, levels.size, progress))
        return values.reshape(*levels.shape, values.shape[1])

    def log_density(self, X_new: ArrayLike, y_new: ArrayLike) -> Values:
        """The log predictive density of each observation, for comparing models on held-out data."""
        points = self._data.check_points("X_new", X_new)
        y = check_response("y_new", y_new, len(points))
        if not self._scaling.spread:
            raise ValueError("y was constant, so the prediction is certain and has no density")
        (values,) = stream(
            lambda model, a: criteria.log_density(kriging.moments(model, a[:, 1:]), a[:, 0]),
            self._model,
            np.column_stack([self._scaling.response(y), self._scaling.inputs(points)]),
            lambda chunk: chunk.astype(self._model.x.dtype),
            rows=1,
        )
        return values - math.log(self._scaling.spread)

    def sample(
        self, X_new: ArrayLike, size: int = 1, noise: bool = False, *, seed: int | None = 0
    ) -> np.ndarray:
        """Joint draws of the function at up to 4,096 points, with shape `(size, points)`."""
        points, size = self._data.check_points("X_new", X_new), whole_number("size", size, 1)
        if not 0 < len(points) <= _MAX_JOINT_POINTS:
            raise ValueError(f"joint draws take 1 to {_MAX_JOINT_POINTS} points, not {len(points)}")
        rng, draws = np.random.default_rng(seed), len(self._fitted.trees)
        scaled = padded(self._scaling.inputs(points), padded_size(len(points)))
        # A Cholesky of nearly equal points is beyond float32.
        model = self._model if self._model.x.dtype == np.float64 else self._fitted.kriging()
        paths, batch = np.empty((size, len(points))), 8
        with float64():
            for place, rows in chunks(np.resize(rng.permutation(draws), size), batch):
                normals = rng.standard_normal((batch, len(scaled)))
                values = kriging.joint_draws(some_draws(model, rows), scaled, normals, bool(noise))
                paths[place] = jax.device_get(values)[: place.stop - place.start, : len(points)]
        if np.isnan(paths).any():
            raise FloatingPointError("the points' covariance is singular: try fewer, or noise=True")
        return self._unscale(paths)

    def mean_gradient(self, X_new: ArrayLike, *, progress: bool = False) -> Points:
        """The gradient of the predictive mean, a row a point. It leaves out the steps at splits."""
        n = self._data.x.shape[1]
        gradient = self._stream(X_new, kriging.mean_gradient, n, progress).T
        gradient *= self._scaling.spread * self._scaling.factor
        return gradient

    def expected_improvement(
        self, X_new: ArrayLike, f_min: float | None = None, *, progress: bool = False
    ) -> Values:
        """The expected amount by which the function is below `f_min` (None: the least y)."""
        f_min = float(self._data.y.min() if f_min is None else f_min)
        if not math.isfinite(f_min):
            raise ValueError(f"f_min must be finite, not {f_min}")
        scaled = self._scaling.response(f_min)
        (gain,) = self._reduce(
            X_new, lambda m: criteria.expected_improvement(m, scaled), 1, progress
        )
        gain *= self._scaling.spread
        if not self._scaling.spread:
            gain += max(scaled, 0.0)
        return gain

    def variance_reduction(
        self, X_new: ArrayLike, reference: ArrayLike | None = None, *, progress: bool = False
    ) -> Values:
        """Δσ²: how much one more observation at each point would lower the variance, averaged
        over the `reference` points (None: `X_new` itself, at a cost quadratic in their number).
        """
        points = self._data.check_points("X_new", X_new)
        if reference is None and len(points) > _MAX_OWN_REFERENCE:
            raise ValueError(
                f"averaging over all {len(points)} points would take {len(points) ** 2:.0e} "
                "covariances a draw: give `reference`, a few hundred points that cover the region"
            )
        others = points if reference is None else self._data.check_points("reference", reference)
        if len(others) == 0 < len(points):
            raise ValueError("reference is empty")
        dtype = self._model.x.dtype
        parts = [
            (self._scale(part), (np.arange(MANY) < rows.stop - rows.start).astype(dtype))
            for rows, part in chunks(others, MANY)
        ]

        def total(model: kriging.Kriging, scaled: Any) -> Any:
            if reference is None and len(parts) == 1:
                return kriging.variance_reduction(model, parts[0][0], None, parts[0][1])
            return sum(kriging.variance_reduction(model, scaled, *part) for part in parts)

        (reduction,) = stream(total, self._merged, points, self._scale, 1, progress)
        reduction *= self._scaling.spread**2 / max(len(others), 1)
        return reduction

    @property
    def trees(self) -> list[Partition]:
        """The tree of each draw."""
        return [Partition(tree, self._data) for tree in self._fitted.trees]

    @property
    def most_probable_tree(self) -> Partition:
        """The most visited arrangement of split inputs, at its most visited cuts."""
        tree = most_probable(self._fitted.trees, self._fitted.log_density, self._data.x)
        return Partition(tree, self._data)

    def diagnostics(self, X_new: ArrayLike | None = None) -> diagnostics.Diagnostics:
        """`r_hat` and `ess` of the predictive mean at `X_new` (None: 64 points among the data)."""
        return diagnostics.diagnose(self._fitted.by_chain(self._mean_of_each_draw(X_new)))

    def traces(self) -> dict[str, np.ndarray]:
        """The "log density" and the number of "leaves" of each draw, with a row a chain."""
        by_chain, leaves = self._fitted.by_chain, [tree.n_leaves for tree in self.trees]
        return {"log density": by_chain(self._fitted.log_density), "leaves": by_chain(leaves)}

    def to_arviz(self, X_new: ArrayLike | None = None) -> Any:
        """The prior's sites, the number of leaves, and the mean at the points of `diagnostics`."""
        return diagnostics.to_arviz(self._fitted, self._mean_of_each_draw(X_new))

    def astype(self, dtype: DTypeLike) -> "Posterior":
        """The same posterior, predicting in "float32" (faster, less exact) or "float64"."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
        return Posterior(self._fitted, dtype)

    def to_jax(self) -> tuple[Callable[..., tuple[jax.Array, jax.Array]], pure.Pytree]:
        """`predict, pytree`, where `predict(pytree, x, noise=False)` gives mean and variance.

        It is pure, so it can be jitted, vmapped and differentiated. It computes in float64 if
        that is turned on when this method is called, and otherwise in float32.
        """
        dtype, (centre, factor, level, spread) = jnp.result_type(float), self._scaling
        offset = max(np.abs(centre * factor).max(), abs(level) / (spread or np.inf))
        if offset * jnp.finfo(dtype).eps > 1e-3:
            warnings.warn(
                f"an input or y lies {offset:.0e} times its range from zero, which {dtype} cannot "
                "resolve: subtract the offset before the fit, or turn on jax_enable_x64",
                RuntimeWarning,
                stacklevel=2,
            )
        scaling = jax.tree.map(lambda value: jnp.asarray(value, dtype), self._scaling)
        return pure.predict, pure.Pytree(scaling, self._fitted.kriging(dtype))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file, without pickle."""
        storage.save(self._fitted, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], kernel: KernelFunction | None = None
    ) -> "Posterior":
        """Read what `save` wrote. No code is stored, so give a `kernel` of your own again."""
        return cls(storage.load(path, kernel))

    @functools.cached_property
    def _merged(self) -> kriging.Kriging:
        with float64():
            return jax.device_put(with_repeats_merged(self._model, self._fitted.originals()))

    def _mean_of_each_draw(self, points: ArrayLike | None) -> np.ndarray:
        points = diagnostics.probe_points(self._data.x) if points is None else points
        return self._unscale(self._reduce(points, lambda m: m.mean, len(self._fitted.trees)))

    def _reduce(
        self,
        points: ArrayLike,
        of_moments: Callable[[kriging.Moments], Any],
        rows: int,
        progress: bool = False,
    ) -> np.ndarray:
        points = self._data.check_points("X_new", points)
        if len(points) > MANY:
            original = self._fitted.originals()

            def swept(model: kriging.Kriging, scaled: Any) -> Any:
                return of_moments(kriging.moments_without_repeats(model, scaled, original))

            return self._stream(points, swept, rows, progress)

        # A mean, then EI, then quantiles at the same few points share their kriging.
        def remembered(model: kriging.Kriging, scaled: Any) -> Any:
            asked, moments = self._last
            if not np.array_equal(asked, points):
                self._last = _, moments = points.copy(), kriging.moments(model, scaled)
            return of_moments(moments)

        return self._stream(points, remembered, rows, progress)

    def _stream(self, points: ArrayLike, function: Any, rows: int, progress: bool) -> np.ndarray:
        points = self._data.check_points("X_new", points)
        return stream(function, self._model, points, self._scale, rows, progress)

    def _scale(self, points: Points) -> Points:
        return self._scaling.inputs(points).astype(self._model.x.dtype)

    def _unscale(self, values: np.ndarray) -> np.ndarray:
        """In place, as there may be millions."""
        values *= self._scaling.spread
        values += self._scaling.level
        return values
