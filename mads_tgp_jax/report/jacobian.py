"""The Jacobian of a vector output at one point, from the evaluations that a run happens to have.

Those were placed to find a minimum, and not to measure slopes. Some lie so near that they show only
rounding or noise, others so far that they show mostly curvature, and some direction may have none.
So each entry of the vector is modelled as a Taylor series in the offset d,

    r(d) = r₀ + Jd + s·(quadratic term + higher terms + noise),

with a flat prior on r₀ and J. The quadratic term is a Gaussian process with the kernel (d·d')². The
rest is independent from point to point, with the variance |d|⁶/ℓ² + η². Restricted maximum
likelihood chooses s, ℓ and η, and generalized least squares gives J together with its error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mads_tgp_jax._common.arrays import Points

_MOST_POINTS = 200
_LENGTHS = (0.03, 0.3, 3.0)  # ℓ, in unit coordinates
_NOISES = np.geomspace(1e-12, 1e2, 15)  # η
_REWEIGHTINGS = 3
_LEAST_SIGNAL = 3.0  # times its error: a smaller slope cannot be told from none
_RIDGE = 1e-10  # of the regressors' size
_SPARE_POINTS = 2  # beyond those that fix a plane, for its error to show


class Plane(NamedTuple):
    """r(d) ≈ value + jacobian @ d. The slope is 0 along any direction where it is not resolved."""

    value: np.ndarray
    jacobian: np.ndarray
    hidden: np.ndarray  # Along d, the slope that was set to 0 may be as large as |hidden @ d|.
    rank: int


class _Fit(NamedTuple):
    deviance: float  # -2 log restricted likelihood, for each entry of the vector
    whitener: np.ndarray  # of the covariance
    basis: np.ndarray  # the QR factors of the whitened regressors [1, d]
    triangle: np.ndarray
    power: float  # s², summed over the entries


def plane_at(offsets: Points, values: np.ndarray) -> Plane | None:
    """From a row of each for every point. None if the points are too few."""
    count, n = offsets.shape
    if count < n + 1 + _SPARE_POINTS:
        return None
    ranks = np.linspace(0, count - 1, min(count, max(_MOST_POINTS, 4 * n))).astype(int)
    rows = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[ranks]
    d, origin = offsets[rows], values[rows[0]]
    y = values[rows] - origin
    # Only the rows' inner products matter to the likelihood, however long the vector is.
    compact = np.transpose(np.linalg.qr(y.T, mode="r"))
    squares, inflation = (d**2).sum(axis=1), np.ones(len(d))
    for _ in range(_REWEIGHTINGS + 1):
        # The term in |d|⁴ keeps the covariance positive definite in floating point.
        rests = (squares**3 / ell**2 + 1e-8 * squares**2 for ell in _LENGTHS)
        variances = (inflation * (rest + eta**2) for rest, eta in product(rests, _NOISES))
        fit = min((_fitted(d, compact, v) for v in variances), key=lambda fit: fit.deviance)
        # A point where the output jumps or explodes must not set s. So one that the others predict
        # badly gets more variance, as under a Student-t likelihood.
        across = fit.whitener - fit.basis @ (fit.basis.T @ fit.whitener)
        errors = ((across.T @ (across @ compact)) ** 2).sum(axis=1) / (across**2).sum(axis=0)
        inflation = np.maximum(inflation * errors / (10 * np.median(errors) + 1e-300), 1)
    # In these coordinates, each row but the first is a slope with an independent error of size s.
    projected = fit.basis.T @ fit.whitener @ y
    directions, sizes, shapes = np.linalg.svd(projected[1:], full_matrices=len(origin) < n)
    least = _LEAST_SIGNAL * fit.power**0.5 + 10 * _RIDGE * sizes[0]
    rank, triangle = int((sizes > least).sum()), fit.triangle[1:, 1:]
    kept = directions[:, :rank] * sizes[:rank] @ shapes[:rank]
    value = solve_triangular(fit.triangle, projected)[0]
    hidden = least * np.linalg.pinv(triangle.T @ directions[:, rank:])
    return Plane(origin + value, solve_triangular(triangle, kept).T, hidden, rank)


def _fitted(d: Points, y: np.ndarray, variances: np.ndarray) -> _Fit:
    count, n = d.shape
    factor = cholesky((d @ d.T) ** 2 + np.diag(variances), lower=True)
    whitener = solve_triangular(factor, np.eye(count), lower=True)
    regressors = whitener @ np.column_stack([np.ones(count), d])
    # Along a direction in which no point has moved, this leaves the slope 0 with a huge error.
    ridge = _RIDGE * np.linalg.norm(regressors[:, 1:]) * np.eye(n + 1)[1:] + 1e-300
    basis, triangle = np.linalg.qr(np.vstack([regressors, ridge]))
    basis, whitened = basis[:count], whitener @ y
    power = ((whitened - basis @ (basis.T @ whitened)) ** 2).sum() / (count - n - 1) + 1e-300
    determinants = np.log(np.abs(np.append(np.diag(factor), np.diag(triangle)))).sum()
    deviance = (count - n - 1) * np.log(power) + 2 * determinants
    return _Fit(deviance, whitener, basis, triangle, power)
