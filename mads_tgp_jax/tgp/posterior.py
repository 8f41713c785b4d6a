"""A fitted treed GP, in the user's units."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import labels, whole_number
from mads_tgp_jax.tgp import storage
from mads_tgp_jax.tgp.data import check_response, finite_array
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.kernels import KernelFunction
from mads_tgp_jax.tgp.prediction import criteria, predictor, pure
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY, sweep
from mads_tgp_jax.tgp.sampling import diagnostics
from mads_tgp_jax.tgp.trees.partition import Partition, most_probable
from mads_tgp_jax.tgp.trees.tree import count_leaves

_MAX_JOINT_POINTS = 4096
_MAX_OWN_REFERENCE = 50_000


class Posterior:
    """What `TreedGP.fit` returns. Its methods take a row a point, and return NumPy arrays.

    Those with `progress` take any number of points, and show a bar if it is set.
    """

    def __init__(
        self, draws: Draws, dtype: DTypeLike = np.float64, device: DeviceChoice = None
    ) -> None:
        self._draws, self._data, self._scaling = draws, draws.data, draws.data.scaling
        self._factors, self._device = Factors(draws, np.dtype(dtype).name, device), device
        self._last: tuple[Any, Any] = None, None  # points, and their moments

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets the NumPy record, since JAX would cut its own arrays to float32.

        It predicts on the default device of the process that it arrives in.
        """
        return type(self), (self._draws, self._factors.dtype)

    def __repr__(self) -> str:
        (p, n), counts = self._data.x.shape, list(map(count_leaves, self._draws.trees))
        return (
            f"<Posterior of {p} points in {n} inputs: {len(counts)} draws, "
            f"{np.mean(counts):.1f} leaves on average>"
        )

    def _repr_html_(self) -> str:
        rows = [("posterior", repr(self).strip("<>").removeprefix("Posterior of "))]
        if len(self._draws.trees) >= diagnostics.LEAST_DRAWS * len(self._draws.chains):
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
        return labels(self._data.titles, self._data.x.shape[1])

    def predict(
        self, X_new: ArrayLike, noise: bool = False, *, progress: bool = False
    ) -> tuple[Values, Values]:
        """The predictive mean and variance. With `noise`, the variance includes the nugget."""
        mean, variance = self._reduce(
            X_new, 2, lambda m: _apply(criteria.mix, m, bool(noise)), progress
        )
        variance *= self._scaling.spread**2
        return self._unscale(mean), variance

    def quantiles(
        self, X_new: ArrayLike, q: ArrayLike, noise: bool = False, *, progress: bool = False
    ) -> np.ndarray:
        """The predictive quantiles at the levels `q`, with shape `(*q.shape, points)`."""
        levels = finite_array("q", q).astype(float)
        if levels.size == 0 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must hold levels strictly between 0 and 1, not {q!r}")

        def of_moments(moments: Moments) -> Any:
            return [_apply(criteria.quantile, moments, q, bool(noise)) for q in levels.flat]

        values = self._unscale(self._reduce(X_new, levels.size, of_moments, progress))
        return values.reshape(*levels.shape, values.shape[1])

    def log_density(self, X_new: ArrayLike, y_new: ArrayLike) -> Values:
        """The log predictive density of each observation, for comparing models on held-out data."""
        points = self._data.check_points("X_new", X_new)
        y = check_response("y_new", y_new, len(points))
        if not self._scaling.spread:
            raise ValueError("y was constant, so the prediction is certain and has no density")
        y = self._scaling.response(y)

        def of_chunk(at: slice) -> np.ndarray:
            moments = predictor.moments(self._factors, points[at], tails=True)
            return _apply(criteria.log_density, moments, y[at])

        (values,) = self._sweep(of_chunk, (1, len(points)), False)
        return values - math.log(self._scaling.spread)

    def sample(
        self, X_new: ArrayLike, size: int = 1, noise: bool = False, *, seed: int | None = 0
    ) -> np.ndarray:
        """Joint draws of the function at up to 4,096 points, with shape `(size, points)`."""
        points, size = self._data.check_points("X_new", X_new), whole_number("size", size, 1)
        if not 0 < len(points) <= _MAX_JOINT_POINTS:
            raise ValueError(f"joint draws take 1 to {_MAX_JOINT_POINTS} points, not {len(points)}")
        rng, draws = np.random.default_rng(seed), len(self._draws.trees)
        chosen = np.resize(rng.permutation(draws), size)
        with float64(self._device):  # A Cholesky of nearly equal points is beyond float32.
            paths = predictor.joint_draws(self._factors.exact, points, chosen, bool(noise), rng)
        if np.isnan(paths).any():
            raise FloatingPointError("the points' covariance is singular: try fewer, or noise=True")
        return self._unscale(paths)

    def mean_gradient(self, X_new: ArrayLike, *, progress: bool = False) -> Points:
        """The gradient of the predictive mean, a row a point. It leaves out the steps at splits."""
        points = self._data.check_points("X_new", X_new)
        gradient = self._sweep(
            lambda at: predictor.mean_gradient(self._factors, points[at]),
            points.shape[::-1],
            progress,
        ).T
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
            X_new, 1, lambda m: _apply(criteria.expected_improvement, m, scaled), progress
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
        given = None if reference is None and len(points) <= predictor.PAIRED else others
        (reduction,) = self._sweep(
            lambda at: predictor.variance_reduction(self._factors, points[at], given),
            (1, len(points)),
            progress,
        )
        reduction *= self._scaling.spread**2 / max(len(others), 1)
        return reduction

    @property
    def trees(self) -> list[Partition]:
        """The tree of each draw."""
        return [Partition(tree, self._data) for tree in self._draws.trees]

    @property
    def most_probable_tree(self) -> Partition:
        """The most visited arrangement of split inputs, at its most visited cuts."""
        tree = most_probable(self._draws.trees, self._draws.log_density, self._data)
        return Partition(tree, self._data)

    def diagnostics(self, X_new: ArrayLike | None = None) -> diagnostics.Diagnostics:
        """`r_hat` and `ess` of the predictive mean at `X_new` (None: 64 points among the data)."""
        return diagnostics.diagnose(self._draws.by_chain(self._mean_of_each_draw(X_new)))

    def traces(self) -> dict[str, np.ndarray]:
        """The "log density" and the number of "leaves" of each draw, with a row a chain."""
        by_chain, leaves = self._draws.by_chain, list(map(count_leaves, self._draws.trees))
        return {"log density": by_chain(self._draws.log_density), "leaves": by_chain(leaves)}

    def to_arviz(self, X_new: ArrayLike | None = None) -> Any:
        """The prior's sites, the number of leaves, and the mean at the points of `diagnostics`."""
        return diagnostics.to_arviz(self._draws, self._mean_of_each_draw(X_new))

    def astype(self, dtype: DTypeLike) -> "Posterior":
        """The same posterior, predicting in "float32" (faster, less exact) or "float64"."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
        return Posterior(self._draws, dtype, self._device)

    def to_jax(self) -> tuple[Callable[..., tuple[jax.Array, jax.Array]], pure.Model]:
        """`predict, pytree`, where `predict(pytree, x, noise=False)` gives mean and variance.

        It is pure, so it can be jitted, vmapped and differentiated. It computes in float64 if
        that is turned on when this method is called, and otherwise in float32.
        """
        return pure.predict, pure.model_of(self._draws, self._device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file, without pickle."""
        storage.save(self._draws, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], kernel: KernelFunction | None = None
    ) -> "Posterior":
        """Read what `save` wrote. No code is stored, so give a `kernel` of your own again."""
        return cls(storage.load(path, kernel))

    def _mean_of_each_draw(self, points: ArrayLike | None) -> np.ndarray:
        points = diagnostics.probe_points(self._data.x) if points is None else points
        return self._unscale(self._reduce(points, len(self._draws.trees), lambda m: m.mean))

    def _reduce(
        self,
        given: ArrayLike,
        rows: int,
        of_moments: Callable[[Moments], Any],
        progress: bool = False,
    ) -> np.ndarray:
        """`rows` values for each point, from every draw's moments there."""
        points = self._data.check_points("X_new", given)

        def of_chunk(at: slice) -> Any:
            # A mean, then EI, then quantiles at the same few points share their kriging.
            asked, moments = self._last
            if not np.array_equal(asked, points[at]):
                moments = predictor.moments(self._factors, points[at])
                self._last = (points.copy(), moments) if len(points) <= MANY else (None, None)
            return of_moments(moments)

        return self._sweep(of_chunk, (rows, len(points)), progress)

    def _sweep(self, function: Callable[[slice], Any], shape: Any, progress: bool) -> np.ndarray:
        return sweep(function, shape, self._factors.chunk, self._device, progress)

    def _unscale(self, values: np.ndarray) -> np.ndarray:
        """In place, as there may be millions."""
        values *= self._scaling.spread
        values += self._scaling.level
        return values


def draws_of(posterior: Posterior) -> Draws:
    """The record behind a posterior, for the rest of this package."""
    return posterior._draws


def _apply(criterion: Callable[..., Any], moments: Moments, *arguments: Any) -> np.ndarray:
    """In pieces of a padded size. An argument that is an array has a value for each point."""
    count, parts = moments.mean.shape[1], []
    size = FEW if count <= FEW else MANY
    for start in range(0, count, size):
        at = (
            slice(start, start + size)
            if start + size <= count
            else np.arange(start, start + size) % count
        )
        own, *given = jax.tree.map(
            lambda a, at=at: a[..., at] if np.ndim(a) else a, [moments, *arguments]
        )
        parts.append(criteria.apply(criterion, own, *given))
    return np.concatenate(parts, axis=-1)[..., :count]
