"""A fitted treed GP, in the user's units."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax.arrays import Outputs, Points, Values
from mads_tgp_jax.tgp import criteria, kriging
from mads_tgp_jax.tgp.data import Scaling, check_points
from mads_tgp_jax.tgp.device import chunks, float64
from mads_tgp_jax.tgp.likelihood import Covariance
from mads_tgp_jax.tgp.sampler import Chain
from mads_tgp_jax.tgp.tree import Tree

_SIZES = (64, 512)  # the padded numbers of prediction points
_NEGLIGIBLE_GAIN = 1e-6  # of the response's range: not worth an evaluation


class Posterior:
    """What `TreedGP.fit` returns. Its methods take a row a point, and return NumPy arrays."""

    def __init__(
        self,
        covariance: Covariance,
        scaling: Scaling,
        x: np.ndarray,
        best: float,
        draws: kriging.Draws,
        trees: list[Tree],
        chains: list[Chain],
    ) -> None:
        self._covariance, self._scaling, self._best = covariance, scaling, best
        self._x, self._draws, self._trees, self._chains = x, draws, trees, chains

    def __repr__(self) -> str:
        return f"<Posterior of a treed GP: {len(self._trees)} draws, {self._x.shape[1]} inputs>"

    def predict(self, X_new: ArrayLike, noise: bool = False) -> tuple[Values, Values]:
        """The predictive mean and variance. With `noise`, the variance includes the nugget."""
        mean, variance, nugget = self._sweep(X_new, lambda u: criteria.mix(self._moments(u)), 3)
        scaling = self._scaling
        return scaling.level + scaling.spread * mean, scaling.spread**2 * (
            variance + noise * nugget
        )

    def expected_improvement(self, X_new: ArrayLike, f_min: float | None = None) -> Values:
        """The expected amount by which the function is below `f_min` (None: the least y)."""
        f_min = self._best if f_min is None else float(f_min)
        if not math.isfinite(f_min):
            raise ValueError(f"f_min must be finite, not {f_min}")
        scaled = self._scaling.response(f_min)
        (gain,) = self._sweep(
            X_new, lambda u: criteria.expected_improvement(self._moments(u), scaled)
        )
        return self._scaling.spread * gain if self._scaling.spread else 0 * gain + max(scaled, 0)

    def variance_reduction(self, X_new: ArrayLike, reference: ArrayLike | None = None) -> Values:
        """Δσ²: how much one more observation at each point would lower the variance, averaged
        over the `reference` points (None: `X_new` itself, at a cost quadratic in their number).
        """
        name, given = ("X_new", X_new) if reference is None else ("reference", reference)
        others = self._scaling.inputs(check_points(name, given, self._x.shape[1]))
        if reference is not None and len(others) == 0:
            raise ValueError("reference is empty")
        pieces = [
            (piece, (np.arange(len(piece)) < rows.stop - rows.start) / len(others))
            for rows, piece in chunks(others, _SIZES[-1:])
        ]

        def total(u: Points) -> Any:
            model = self._covariance, self._x, self._draws
            return sum(jax.device_get([kriging.variance_reduction(*model, u, *p) for p in pieces]))

        return self._scaling.spread**2 * self._sweep(X_new, total, sizes=_SIZES[-1:])[0]

    def _moments(self, scaled: Points) -> kriging.Moments:
        return kriging.moments(self._covariance, self._x, self._draws, scaled)

    def _sweep(
        self,
        points: ArrayLike,
        function: Callable[[Points], Any],
        rows: int = 1,
        sizes: tuple[int, ...] = _SIZES,
    ) -> np.ndarray:
        """`function` of the scaled points, a chunk at a time."""
        points = check_points("X_new", points, self._x.shape[1])
        result = np.empty((rows, len(points)))
        with float64():
            for place, piece in chunks(points, sizes):
                values = np.asarray(function(self._scaling.inputs(piece)))
                result[:, place] = values[..., : place.stop - place.start]
        if np.isnan(result).any():
            raise FloatingPointError("a prediction overflowed: X_new lies too far from the data")
        return result


def rank_by_improvement(
    posterior: Posterior,
    points: Points,
    eligible: np.ndarray,
    f_min: float,
    count: int,
    rng: np.random.Generator,
) -> list[int]:
    """Up to `count` of the eligible `points` (512 at most), in the greedy order of EI."""
    ((_, piece),) = chunks(posterior._scaling.inputs(points), _SIZES[-1:])
    eligible = np.pad(eligible, (0, len(piece) - len(points)))
    normals = rng.standard_normal((count, len(posterior._trees)))
    with float64():
        f_min = posterior._scaling.response(f_min)
        ranked = criteria.rank_by_improvement(posterior._moments(piece), f_min, eligible, normals)
        order, gain = jax.device_get(ranked)
    return order[gain > _NEGLIGIBLE_GAIN].tolist()


class JointMean:
    """The posterior means of outputs that were fitted together, in one device call."""

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        self._covariance = posteriors[0]._covariance
        self._scaling = Scaling(*map(np.array, zip(*(p._scaling for p in posteriors), strict=True)))
        stacked = jax.tree.map(lambda *a: np.stack(a), *((p._x, p._draws) for p in posteriors))
        with float64():
            self._x, self._draws = jax.device_put(stacked)

    def __call__(self, points: Points) -> Outputs:
        result = np.empty((len(points), len(self._x)))
        with float64():
            for place, piece in chunks(points, _SIZES[:1]):
                scaled = self._scaling.inputs(piece[:, None]).swapaxes(0, 1)
                means = np.asarray(kriging.means(self._covariance, self._x, self._draws, scaled))
                result[place] = means.T[: place.stop - place.start]
        return self._scaling.level + self._scaling.spread * result
