"""A quadratic model of each output around a centre, with a Gaussian process for its error.

y(u) - y(0) = g·u + ½uᵀHu + r(u). The slope g has a flat prior and H a normal one, so few points
give the Hessian of least Frobenius norm, apart from a multiple of the identity. The remainder r is
a Gaussian process that grows with a power of |u|, so distant points inform H and cannot spoil g.
Each output takes the power, and the size of r beside H, under which its data are most likely.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cholesky, qr, solve_triangular

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.problem.outputs import OBJECTIVE, objective

_CORE = 0.1  # Within this share of the radius, the remainder stops shrinking.


class Remainder(NamedTuple):
    """The covariance of r, the part of an output that a quadratic cannot follow."""

    power: float  # r grows as |u| to this power
    independent: float  # the share of its variance that neighbours do not have in common
    offset: float = 0.0  # the variance of the centre's own noise, which every rise has in common

    def size(self, u: Points) -> Values:
        """The standard deviation of r at each point, up to a factor."""
        return ((u**2).sum(axis=1) + _CORE**2) ** (self.power / 2)

    def shared(self, u: Points, v: Points) -> np.ndarray:
        """The covariance of distinct points. Their correlation is about the cubed cosine."""
        a, b = (np.sum(w**2, axis=1) + _CORE**2 for w in (u, v))
        correlation = (u @ v.T / np.sqrt(np.outer(a, b))) ** 3
        sizes = np.outer(self.size(u), self.size(v))
        return (1 - self.independent) * correlation * sizes + self.offset


# The centre was chosen as the lowest of many values, so its noise gets a larger variance.
_SMOOTH, _KINKED, _NOISY = Remainder(3, 0.01), Remainder(1.5, 0.3), Remainder(0, 1, 4.0)
_REMAINDERS = [_SMOOTH, _KINKED, _NOISY]
_CURVATURES = 10.0 ** np.arange(-3, 12, 0.5)  # Each is tried as the variance of H over that of r.
_USUAL_CURVATURE = 100.0
_PREFERENCE = 0.3  # Each factor of e away from that adds this to the deviance.
_ROUND = 0.3  # The variance of the curvature that all directions share, over that of the rest.
_SLOPE = 1e7  # The prior's width for g, in units of r: flat, yet safe with too few points.


class QuadraticModel:
    """The slope and Hessian of each output, under the remainder that suits it best.

    `u` holds the points' offsets from the centre, in units of the trust region's radius, and
    `rise` their outputs less the centre's. The outputs in each slice of `vectors` choose together.
    A kink in a vector would often pass for noise, so it has none unless the run `is_noisy`.
    """

    def __init__(
        self, u: Points, rise: Outputs, vectors: Sequence[slice] = (), is_noisy: bool = False
    ) -> None:
        fits = [_Kriging(u, rise, remainder, vectors) for remainder in _REMAINDERS]
        for entries in () if is_noisy else vectors:
            fits[_REMAINDERS.index(_NOISY)].deviance[entries] = np.inf
        self._choice = np.argmin([fit.deviance for fit in fits], axis=0)
        self._fits, self._outputs = fits, np.arange(rise.shape[1])
        self.slope = np.array([fit.slope for fit in fits])[self._choice, self._outputs]
        weights = np.array([fit.weights * fit.curvature for fit in fits])
        self._u, self._weights = u, weights[self._choice, :, self._outputs]
        chosen = np.unique(self._choice)
        self._rest = [(_REMAINDERS[i], fits[i].weights * (self._choice == i)) for i in chosen]

    @cached_property
    def hessian(self) -> Float[np.ndarray, "outputs n n"]:
        u, weights = self._u, self._weights
        shared = _ROUND * (weights @ (u**2).sum(axis=1))[:, None, None] * np.eye(u.shape[1])
        return 2 * ((u.T * weights[:, None]) @ u + shared)

    def predict(self, steps: Points) -> Outputs:
        """The kriging mean of each rise, with that of r, at one step or at each of several."""
        u = np.atleast_2d(steps)
        rise = u @ self.slope.T + _of_curvature(u, self._u) @ self._weights.T
        for remainder, weights in self._rest:
            rise += remainder.shared(u, self._u) @ weights
        return rise.reshape(*steps.shape[:-1], -1)

    def noises(self) -> Values:
        """The deviation of each output's noise, which is 0 if it looks free of noise."""
        noisy = _REMAINDERS.index(_NOISY)
        return np.sqrt(self._fits[noisy].scale) * (self._choice == noisy)

    def noise(self) -> tuple[float, float]:
        """The deviation of the objective's noise, and how far the centre lies below the trend.

        Both are 0 if the objective looks free of noise.
        """
        if _REMAINDERS[self._choice[OBJECTIVE]] is not _NOISY:
            return 0.0, 0.0
        fit = self._fits[self._choice[OBJECTIVE]]
        bias = objective(fit.weights).sum() * _NOISY.offset
        return float(np.sqrt(objective(fit.scale))), float(bias)

    def rise(self, step: Point) -> Float[np.ndarray, " outputs"]:
        """Each output's predicted change from the centre."""
        return (self.slope + self.hessian @ step / 2) @ step

    def error(self, step: Point) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of what `rise` leaves out."""
        errors = np.zeros((2, len(self._outputs)))
        for i in set(self._choice):
            errors = np.where(self._choice == i, self._fits[i].error(step), errors)
        return errors[0], errors[1]


def _of_curvature(u: Points, v: Points) -> np.ndarray:
    """The prior covariance of the quadratic term."""
    return (u @ v.T) ** 2 + _ROUND * np.outer((u**2).sum(axis=1), (v**2).sum(axis=1))


class _Kriging:
    """Universal kriging under one remainder, for all outputs at once.

    With p points in n variables, the data have p − n contrasts z that do not depend on the slope.
    They are independent, with variances s·(1 + κλ_i), where κ is the variance of H over that of r.
    The restricted deviance is (p − n)·log s + Σ log(1 + κλ_i) + the log determinants of the
    transformation, with s at its estimate (Rasmussen and Williams, 2006, section 2.7).
    """

    def __init__(
        self, u: Points, rise: Outputs, remainder: Remainder, vectors: Sequence[slice]
    ) -> None:
        (p, n), size = u.shape, remainder.size(u)
        self._u, self._remainder = u, remainder
        correlation = remainder.shared(u, u) / np.outer(size, size)
        lower = cholesky(correlation + remainder.independent * np.eye(p), lower=True)
        white = solve_triangular(lower, np.diag(1 / size), lower=True)
        # Restricted maximum likelihood: use combinations of the data that do not depend on the
        # slope, rotated so that their covariance is diagonal.
        q, r = qr(np.vstack([white @ u, np.eye(n) / _SLOPE]))
        contrasts, squares = q[:p, n:].T @ white, _of_curvature(u, u)
        spectrum, turn = np.linalg.eigh(contrasts @ squares @ contrasts.T)
        self._contrasts, spectrum = turn.T @ contrasts, np.maximum(spectrum, 1e-13 * spectrum[-1])
        z, variances = self._contrasts @ rise, 1 + np.outer(_CURVATURES, spectrum)
        scales = (1 / variances) @ z**2 / max(p - n, 1) + 1e-200
        volume = sum(np.log(np.abs(each)).sum() for each in (size, np.diag(lower), np.diag(r)))
        pooled = scales.copy()
        for entries in vectors:
            pooled[:, entries] = scales[:, entries].mean(axis=1, keepdims=True)
        deviances = (p - n) * np.log(pooled) + np.log(variances).sum(axis=1)[:, None] + 2 * volume
        # With few points, a weak preference for a smooth output decides.
        unusual = _PREFERENCE * np.abs(np.log(_CURVATURES / _USUAL_CURVATURE))
        deviances += unusual[:, None] - remainder.power
        best = deviances.argmin(axis=0)
        self.deviance, self.curvature = deviances.min(axis=0), _CURVATURES[best]
        self.scale, self._variances = scales[best, np.arange(len(best))], variances[best].T
        self.weights = self._contrasts.T @ (z / self._variances)
        self._to_slope = solve_triangular(r[:n], q[:p, :n].T @ white)
        self._unknown = solve_triangular(r[:n], np.eye(n))
        self._squares = squares
        self.slope = (self._to_slope @ (rise - squares @ self.weights * self.curvature)).T

    def error(self, step: Point) -> tuple[np.ndarray, np.ndarray]:
        """The kriging mean of r at `step`, and the standard error of the whole prediction."""
        shared = self._remainder.shared(step[None], self._u)[0]
        linear = step @ self._to_slope  # the weights that a linear model alone would give
        squares, spread = _of_curvature(step[None], self._u)[0], self._squares @ linear
        of_h = max((1 + _ROUND) * (step @ step) ** 2 - 2 * linear @ squares + linear @ spread, 0)
        of_r = self._remainder.size(step[None])[0] ** 2 - 2 * linear @ shared
        of_r += self._remainder.offset + np.sum((step @ self._unknown) ** 2)
        explained = np.outer(self._contrasts @ (squares - spread), self.curvature)
        explained += (self._contrasts @ shared)[:, None]
        variance = self.curvature * of_h + of_r - (explained**2 / self._variances).sum(axis=0)
        return shared @ self.weights, np.sqrt(self.scale * np.maximum(variance, 0))
