"""A quadratic model of each output around a centre, with a Gaussian process for its error.

y(u) - y(0) = g·u + ½uᵀHu + r(u). The slope g has a flat prior and H a normal one, so few points
give the Hessian of least Frobenius norm, apart from a multiple of the identity. The remainder r is
a Gaussian process that grows with a power of |u|, so distant points inform H and cannot spoil g.
Each output takes the power, and the size of r beside H, under which its data are most likely. It
may also take an H that is diagonal in the user's variables, which 2n + 1 points determine.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cholesky, qr, solve_triangular

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.problem.outputs import constraints, objective
from mads_tgp_jax.search.hybrid.local.straightening import Straightening, straightening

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
_CURVATURES = 10.0 ** np.arange(-3, 12, 0.5)  # Each is tried as the variance of H over that of r.
_USUAL_CURVATURE = 100.0
_PREFERENCE = 0.3  # Each factor of e away from that adds this to the deviance.
_ROUND = 0.3  # The variance of the curvature that all directions share, over that of the rest.
_SLOPE = 1e7  # The prior's width for g, in units of r: flat, yet safe with too few points.


class Curvature(NamedTuple):
    """The prior of H. With `axes`, the variables in the coordinates u, H is diagonal in those."""

    axes: Points | None = None

    def shared(self, u: Points, v: Points) -> np.ndarray:
        """The covariance of the quadratic term."""
        if self.axes is None:
            return (u @ v.T) ** 2 + _ROUND * np.outer((u**2).sum(axis=1), (v**2).sum(axis=1))
        a, b = (u @ self.axes.T) ** 2, (v @ self.axes.T) ** 2
        return a @ b.T + _ROUND * np.outer(a.sum(axis=1), b.sum(axis=1))

    def hessian(self, u: Points, weights: Float[np.ndarray, "outputs points"]) -> np.ndarray:
        """That of `weights @ shared(u, ·)`, for each output."""
        if self.axes is None:
            equal = _ROUND * (weights @ (u**2).sum(axis=1))[:, None, None] * np.eye(u.shape[1])
            return 2 * ((u.T * weights[:, None]) @ u + equal)
        diagonal = weights @ (u @ self.axes.T) ** 2
        diagonal += _ROUND * diagonal.sum(axis=1, keepdims=True)
        return 2 * (self.axes.T * diagonal[:, None]) @ self.axes


class QuadraticModel:
    """The slope and Hessian of each output, under the priors that suit it best.

    `u` holds the points' offsets from the centre, in units of the trust region's radius, and
    `rise` their outputs less the centre's. The outputs in each slice of `vectors` choose together.
    A kink in a vector would often pass for noise, so it has none unless the run `is_noisy`.
    `axes` are those of a `Curvature`. If it `straightens`, it models that change of the objective.
    """

    def __init__(
        self,
        u: Points,
        rise: Outputs,
        vectors: Sequence[slice] = (),
        is_noisy: bool = False,
        axes: Points | None = None,
        straightens: bool = False,
    ) -> None:
        (p, n), self._outputs = u.shape, np.arange(rise.shape[1])
        fits = [_Kriging(u, remainder, Curvature()) for remainder in (_SMOOTH, _KINKED, _NOISY)]
        if axes is not None and 2 * n < p < (n + 1) * (n + 2) / 2:
            fits.append(_Kriging(u, _SMOOTH, Curvature(axes)))
        self.straightening = Straightening()
        if straightens and p > 2 * n + 1:  # Fewer points leave no curvature to judge it by.
            plain = min(fit.deviance(rise[:, :1])[0] for fit in fits)
            self.straightening = straightening(objective(rise), fits[0].deviance, plain)
            rise = np.column_stack([self.straightening(objective(rise)), constraints(rise)])
        deviances = np.array([fit.fit(rise, vectors) for fit in fits])
        self._fits, self._noisy = fits, fits[2]
        for entries in () if is_noisy else vectors:
            deviances[2, entries] = np.inf
        self._u, self._choice = u, deviances.argmin(axis=0)
        self.slope = np.array([fit.slope for fit in fits])[self._choice, self._outputs]
        chosen = np.unique(self._choice)
        self._chosen = [(fits[i], fits[i].weights * (self._choice == i)) for i in chosen]

    @cached_property
    def hessian(self) -> Float[np.ndarray, "outputs n n"]:
        each = (fit.prior.hessian(self._u, (w * fit.curvature).T) for fit, w in self._chosen)
        return np.sum(list(each), axis=0)

    def predict(self, steps: Points) -> Outputs:
        """The kriging mean of each rise, with that of r, at one step or at each of several."""
        u = np.atleast_2d(steps)
        rise = u @ self.slope.T
        for fit, weights in self._chosen:
            rise += fit.prior.shared(u, self._u) @ weights * fit.curvature
            rise += fit.remainder.shared(u, self._u) @ weights
        return rise.reshape(*steps.shape[:-1], -1)

    def noises(self) -> Values:
        """The deviation of each output's noise, which is 0 if it looks free of noise."""
        return np.sqrt(self._noisy.scale) * [self._fits[i] is self._noisy for i in self._choice]

    def noise(self) -> tuple[float, float]:
        """The deviation of the objective's noise, and how far the centre lies below the trend.

        Both are 0 if the objective looks free of noise.
        """
        deviation = float(objective(self.noises()))
        bias = objective(self._noisy.weights).sum() * _NOISY.offset
        return deviation, float(bias) if deviation else 0.0

    def rise(self, step: Point) -> Float[np.ndarray, " outputs"]:
        """Each output's predicted change from the centre."""
        return (self.slope + self.hessian @ step / 2) @ step

    def error(self, step: Point) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of what `rise` leaves out."""
        errors = np.zeros((2, len(self._outputs)))
        for i in set(self._choice):
            errors = np.where(self._choice == i, self._fits[i].error(step), errors)
        return errors[0], errors[1]


class _Kriging:
    """Universal kriging under one remainder, for all outputs at once.

    With p points in n variables, the data have p − n contrasts z that do not depend on the slope.
    They are independent, with variances s·(1 + κλ_i), where κ is the variance of H over that of r.
    The restricted deviance is (p − n)·log s + Σ log(1 + κλ_i) + the log determinants of the
    transformation, with s at its estimate (Rasmussen and Williams, 2006, section 2.7).
    """

    def __init__(self, u: Points, remainder: Remainder, prior: Curvature) -> None:
        (p, n), size = u.shape, remainder.size(u)
        self._u, self.remainder, self.prior = u, remainder, prior
        correlation = remainder.shared(u, u) / np.outer(size, size)
        lower = cholesky(correlation + remainder.independent * np.eye(p), lower=True)
        white = solve_triangular(lower, np.diag(1 / size), lower=True)
        # Restricted maximum likelihood: use combinations of the data that do not depend on the
        # slope, rotated so that their covariance is diagonal.
        q, r = qr(np.vstack([white @ u, np.eye(n) / _SLOPE]))
        contrasts, squares = q[:p, n:].T @ white, prior.shared(u, u)
        spectrum, turn = np.linalg.eigh(contrasts @ squares @ contrasts.T)
        self._contrasts, spectrum = turn.T @ contrasts, np.maximum(spectrum, 1e-13 * spectrum[-1])
        self._all_variances, self._freedom = 1 + np.outer(_CURVATURES, spectrum), p - n
        volume = sum(np.log(np.abs(each)).sum() for each in (size, np.diag(lower), np.diag(r)))
        # With few points, a weak preference for a smooth output decides.
        unusual = _PREFERENCE * np.abs(np.log(_CURVATURES / _USUAL_CURVATURE)) - remainder.power
        self._offsets = (np.log(self._all_variances).sum(axis=1) + 2 * volume + unusual)[:, None]
        self._to_slope = solve_triangular(r[:n], q[:p, :n].T @ white)
        self._unknown, self._squares = solve_triangular(r[:n], np.eye(n)), squares

    def deviance(self, rise: Outputs) -> Values:
        """That of each column at its best κ, per degree of freedom."""
        return (np.log(self._scales(rise)) + self._offsets / self._freedom).min(axis=0)

    def fit(self, rise: Outputs, vectors: Sequence[slice]) -> Values:
        """Choose κ for each output, and return their deviances."""
        pooled = (scales := self._scales(rise)).copy()
        for entries in vectors:
            pooled[:, entries] = scales[:, entries].mean(axis=1, keepdims=True)
        best = (deviances := self._freedom * np.log(pooled) + self._offsets).argmin(axis=0)
        self.curvature, self.scale = _CURVATURES[best], scales[best, np.arange(len(best))]
        self._variances = self._all_variances[best].T
        self.weights = self._contrasts.T @ (self._contrasts @ rise / self._variances)
        self.slope = (self._to_slope @ (rise - self._squares @ self.weights * self.curvature)).T
        return deviances.min(axis=0)

    def _scales(self, rise: Outputs) -> np.ndarray:
        """The estimate of s, for each κ and each output."""
        squares = (self._contrasts @ rise) ** 2
        return (1 / self._all_variances) @ squares / max(self._freedom, 1) + 1e-200

    def error(self, step: Point) -> tuple[np.ndarray, np.ndarray]:
        """The kriging mean of r at `step`, and the standard error of the whole prediction."""
        shared = self.remainder.shared(step[None], self._u)[0]
        linear = step @ self._to_slope  # the weights that a linear model alone would give
        squares, spread = self.prior.shared(step[None], self._u)[0], self._squares @ linear
        at_step = self.prior.shared(step[None], step[None]).item()
        of_h = max(at_step - 2 * linear @ squares + linear @ spread, 0)
        of_r = self.remainder.size(step[None])[0] ** 2 - 2 * linear @ shared
        of_r += self.remainder.offset + np.sum((step @ self._unknown) ** 2)
        explained = np.outer(self._contrasts @ (squares - spread), self.curvature)
        explained += (self._contrasts @ shared)[:, None]
        variance = self.curvature * of_h + of_r - (explained**2 / self._variances).sum(axis=0)
        return shared @ self.weights, np.sqrt(self.scale * np.maximum(variance, 0))
