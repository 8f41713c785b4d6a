"""The trust-region subproblem: the best step on the models of the objective and constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.domain import as_inequality
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective, violated
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel

_PENALTY = 100.0  # The exact penalty's weight on violation, with all outputs scaled alike.
ACTIVE = 0.3  # A constraint is active within this share of how much it changes in the region.
_SAFETY_MARGINS = (1.0, 0.3, 0.1)  # A step tries to stay so many deviations inside each constraint.
_RESHAPING_RATE = 0.3  # It sets how fast the region takes the shape of the models' curvature.
_LEAST_BEND = 0.01  # This share of the greatest curvature keeps a level axis from growing for ever.
_MOST_AXIS_RATIO = 1e4  # It bounds the region's longest axis over its shortest.


class StepLimits(NamedTuple):
    """The steps s with |s| <= 1, `normals @ s <= offsets` and `known(s) <= 0`."""

    normals: Points
    offsets: Values
    known: Callable[[Point], Values] | None = None


def best_step(model: QuadraticModel, c: Values, limits: StepLimits) -> Point:
    """The step of least modelled objective, or of least violation if none is feasible.

    `c` holds the constraints at the centre. The step stays a standard deviation of the model's
    error inside each constraint, or less if that would cost over half of the gain.
    """
    step = solve(model, c, limits, np.zeros(model.slope.shape[1]))
    if len(c):
        mean, deviation = model.error(step)
        for share in _SAFETY_MARGINS:
            safer = solve(model, c + constraints(mean + share * deviation), limits, step)
            if violated(c).any() or objective(model.rise(safer)) <= objective(model.rise(step)) / 2:
                return safer
    return step


def sensitivity(model: QuadraticModel) -> Values:
    """‖g‖ + ‖H‖/2 for each output, which bounds its change within the region."""
    curvature = np.linalg.norm(model.hessian, axis=(1, 2))
    return np.linalg.norm(model.slope, axis=1) + curvature / 2 + 1e-150


def reshaped(shape: np.ndarray | None, model: QuadraticModel, c: Values) -> np.ndarray:
    """`shape` at the same volume, but shorter where the objective or an active constraint bends.

    The curvature is B = Σ|H|, over the scaled Hessians of those outputs with their eigenvalues made
    positive. In n variables, each eigenvector's axis is multiplied by its eigenvalue^(−0.3/n).
    """
    scale = sensitivity(model)
    active = np.append(True, c / constraints(scale) > -ACTIVE)
    values, vectors = np.linalg.eigh(model.hessian[active] / scale[active, None, None])
    bend, vectors = np.linalg.eigh(np.einsum("oik,ok,ojk->ij", vectors, np.abs(values), vectors))
    bend = np.abs(bend) + _LEAST_BEND * (1 + bend[-1])
    turned = vectors if shape is None else shape @ vectors
    axes, lengths, _ = np.linalg.svd(turned * bend ** (-_RESHAPING_RATE / len(bend)))
    logs = np.log(np.maximum(lengths, lengths[0] / _MOST_AXIS_RATIO))
    return axes * np.exp(logs - logs.mean())


def solve(
    model: QuadraticModel, c: Values, limits: StepLimits, start: Point, shortest: bool = False
) -> Point:
    """SLSQP in elastic mode: a penalized variable t relaxes all constraints, so a step exists.

    It minimizes m_f(s) + t subject to m_j(s) ≤ t/100, t ≥ 0 and the `limits`, where each model m is
    divided by its `sensitivity`. With `shortest`, ‖s‖²/2 takes the place of m_f.
    """
    scale = sensitivity(model)
    near = np.flatnonzero(violated(c + constraints(scale)))  # A step could break these.
    rows = constraints(np.arange(len(scale)))[near]
    level = c[near] / scale[rows] + 1e-9
    slopes, hessians = model.slope / scale[:, None], model.hessian / scale[:, None, None]
    slope, hessian, g, h = slopes[rows], hessians[rows], slopes[OBJECTIVE], hessians[OBJECTIVE]
    if shortest:
        g, h = 0 * g, np.eye(len(g))
    jacobian = np.zeros((len(near) + len(limits.offsets) + 2, len(start) + 1))
    jacobian[: len(near), -1], jacobian[-1, -1] = 1 / _PENALTY, 1
    jacobian[len(near) : -2, :-1] = -limits.normals

    def penalized(z: Point) -> tuple[float, Point]:
        curved = h @ z[:-1]
        return (g + curved / 2) @ z[:-1] + z[-1], np.append(g + curved, 1.0)

    def slack(z: Point) -> Values:
        s, t = z[:-1], z[-1]
        modelled = t / _PENALTY - level - (slope + hessian @ s / 2) @ s
        return np.concatenate([modelled, limits.offsets - limits.normals @ s, [1 - s @ s, t]])

    def slack_jacobian(z: Point) -> np.ndarray:
        jacobian[: len(near), :-1], jacobian[-2, :-1] = -slope - hessian @ z[:-1], -2 * z[:-1]
        return jacobian.copy()

    t = -_PENALTY * slack(np.append(start, 0.0))[: len(near)].min(initial=0.0)
    inequalities: list[dict[str, object]] = [{"type": "ineq", "fun": slack, "jac": slack_jacobian}]
    if (known := limits.known) is not None:
        inequalities.append(as_inequality(lambda z: known(z[:-1])))
    step = minimize(
        penalized,
        np.append(start, t),
        jac=True,
        method="SLSQP",
        constraints=inequalities,
        # At a kink of a known constraint, SLSQP would spend all its iterations on little gain.
        options={"maxiter": 60 if known is None else 12, "ftol": 1e-10},
    ).x[:-1]
    return step / max(np.linalg.norm(step), 1.0) if np.isfinite(step).all() else start
