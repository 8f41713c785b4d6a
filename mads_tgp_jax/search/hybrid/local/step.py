"""The best step within the trust region, on the models of the objective and the constraints."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.search.hybrid.local.taylor import Taylor

_PRICE = 100.0  # of violation, in units of the objective


class Region(NamedTuple):
    """The steps s with |s| <= 1 and `normals @ s <= offsets`."""

    normals: Points
    offsets: Values


def best_step(model: Taylor, c: Values, region: Region) -> Point:
    """`c` holds the constraints at the centre. Where no step satisfies them, the least violating.

    It keeps a standard deviation inside each constraint, or less if that costs half of the gain.
    """
    step = _solve(model, c, region, np.zeros(model.slope.shape[1]))
    if len(c):
        mean, deviation = model.error(step)
        for share in (1.0, 0.3, 0.1):
            safer = _solve(model, c + (mean + share * deviation)[1:], region, step)
            if (c > 0).any() or model.rise(safer)[0] <= model.rise(step)[0] / 2:
                return safer
    return step


def sensitivity(model: Taylor) -> Values:
    """How much each output can change within the region."""
    return (
        np.linalg.norm(model.slope, axis=1)
        + np.linalg.norm(model.hessian, axis=(1, 2)) / 2
        + 1e-150
    )


def _solve(model: Taylor, c: Values, region: Region, start: Point) -> Point:
    """One elastic variable t, the largest violation, keeps the problem feasible."""
    scale = sensitivity(model)
    near = np.flatnonzero(c + scale[1:] > 0)
    rows, level = 1 + near, c[near] / scale[1 + near] + 1e-9
    slope, hessian = (
        model.slope[rows] / scale[rows, None],
        model.hessian[rows] / scale[rows, None, None],
    )
    g, h = model.slope[0] / scale[0], model.hessian[0] / scale[0]
    jacobian = np.zeros((len(near) + len(region.offsets) + 2, len(start) + 1))
    jacobian[: len(near), -1], jacobian[-1, -1] = 1 / _PRICE, 1
    jacobian[len(near) : -2, :-1] = -region.normals

    def objective(z: Point) -> tuple[float, Point]:
        curved = h @ z[:-1]
        return (g + curved / 2) @ z[:-1] + z[-1], np.append(g + curved, 1.0)

    def slack(z: Point) -> Values:
        s, t = z[:-1], z[-1]
        modelled = t / _PRICE - level - (slope + hessian @ s / 2) @ s
        return np.concatenate([modelled, region.offsets - region.normals @ s, [1 - s @ s, t]])

    def slack_jacobian(z: Point) -> np.ndarray:
        jacobian[: len(near), :-1], jacobian[-2, :-1] = -slope - hessian @ z[:-1], -2 * z[:-1]
        return jacobian.copy()

    t = -_PRICE * slack(np.append(start, 0.0))[: len(near)].min(initial=0.0)
    step = minimize(
        objective,
        np.append(start, t),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack, "jac": slack_jacobian},
        options={"maxiter": 60, "ftol": 1e-10},
    ).x[:-1]
    return step / max(np.linalg.norm(step), 1.0) if np.isfinite(step).all() else start
