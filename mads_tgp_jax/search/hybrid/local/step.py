"""The trust-region subproblem: the best step on the models of the objective and constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.domain import as_inequality
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective, violated
from mads_tgp_jax.search.hybrid.local.quadratic import Taylor

_PRICE = 100.0  # the exact penalty's weight on violation, with all outputs scaled alike
ACTIVE = 0.3  # A constraint is active within this share of how much it changes in the region.
_SAFETY_MARGINS = (1.0, 0.3, 0.1)  # in deviations inside each constraint, tried in turn
_RESHAPING_RATE = 0.3  # how fast the region takes the shape of the models' curvature
_LEAST_BEND = 0.01  # of the greatest, so that a level direction does not grow without end
_MOST_AXIS_RATIO = 1e4  # the region's longest axis over its shortest


class Region(NamedTuple):
    """The steps s with |s| <= 1, `normals @ s <= offsets` and `known(s) <= 0`."""

    normals: Points
    offsets: Values
    known: Callable[[Point], Values] | None = None


def best_step(model: Taylor, c: Values, region: Region) -> Point:
    """The step of least modelled objective, or of least violation if none is feasible.

    `c` holds the constraints at the centre. The step stays a standard deviation of the model's
    error inside each constraint, or less if that would cost over half of the gain.
    """
    step = solve(model, c, region, np.zeros(model.slope.shape[1]))
    if len(c):
        mean, deviation = model.error(step)
        for share in _SAFETY_MARGINS:
            safer = solve(model, c + constraints(mean + share * deviation), region, step)
            if violated(c).any() or objective(model.rise(safer)) <= objective(model.rise(step)) / 2:
                return safer
    return step


def sensitivity(model: Taylor) -> Values:
    """How much each output can change within the region."""
    return (
        np.linalg.norm(model.slope, axis=1)
        + np.linalg.norm(model.hessian, axis=(1, 2)) / 2
        + 1e-150
    )


def reshaped(shape: np.ndarray | None, model: Taylor, c: Values) -> np.ndarray:
    """`shape` at the same volume, but shorter where the objective or an active constraint bends."""
    scale = sensitivity(model)
    active = np.append(True, c / constraints(scale) > -ACTIVE)
    values, vectors = np.linalg.eigh(model.hessian[active] / scale[active, None, None])
    bend, vectors = np.linalg.eigh(np.einsum("oik,ok,ojk->ij", vectors, np.abs(values), vectors))
    bend = np.abs(bend) + _LEAST_BEND * (1 + bend[-1])
    turned = vectors if shape is None else shape @ vectors
    axes, lengths, _ = np.linalg.svd(turned * bend ** (-_RESHAPING_RATE / len(bend)))
    logs = np.log(np.maximum(lengths, lengths[0] / _MOST_AXIS_RATIO))
    return axes * np.exp(logs - logs.mean())


def solve(model: Taylor, c: Values, region: Region, start: Point, shortest: bool = False) -> Point:
    """SLSQP in elastic mode: a penalized variable t relaxes all constraints, so a step exists.

    With `shortest`, the step's length takes the place of the objective.
    """
    scale = sensitivity(model)
    near = np.flatnonzero(violated(c + constraints(scale)))  # those that a step could break
    rows = constraints(np.arange(len(scale)))[near]
    level = c[near] / scale[rows] + 1e-9
    slope, hessian = (
        model.slope[rows] / scale[rows, None],
        model.hessian[rows] / scale[rows, None, None],
    )
    g, h = model.slope[OBJECTIVE] / scale[OBJECTIVE], model.hessian[OBJECTIVE] / scale[OBJECTIVE]
    if shortest:
        g, h = 0 * g, np.eye(len(g))
    jacobian = np.zeros((len(near) + len(region.offsets) + 2, len(start) + 1))
    jacobian[: len(near), -1], jacobian[-1, -1] = 1 / _PRICE, 1
    jacobian[len(near) : -2, :-1] = -region.normals

    def penalized(z: Point) -> tuple[float, Point]:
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
    limits: list[dict[str, object]] = [{"type": "ineq", "fun": slack, "jac": slack_jacobian}]
    if (known := region.known) is not None:
        limits.append(as_inequality(lambda z: known(z[:-1])))
    step = minimize(
        penalized,
        np.append(start, t),
        jac=True,
        method="SLSQP",
        constraints=limits,
        # At a kink of a known constraint, SLSQP would spend all its iterations on little gain.
        options={"maxiter": 60 if known is None else 12, "ftol": 1e-10},
    ).x[:-1]
    return step / max(np.linalg.norm(step), 1.0) if np.isfinite(step).all() else start
