"""The trust-region subproblem: the best step on the models of the objective and constraints."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.domain import as_inequality
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective, violated
from mads_tgp_jax.search.hybrid.local.composed import ComposedModel, Model

PENALTY = 100.0  # The exact penalty's weight on violation, with all outputs scaled alike.
ACTIVE = 0.3  # A constraint is active within this share of how much it changes in the region.
_SAFETY_MARGINS = (1.0, 0.3, 0.1)  # A step tries to stay so many deviations inside each constraint.
_RESHAPING_RATE = 0.3  # It sets how fast the region takes the shape of the models' curvature.
_LEAST_BEND = 0.01  # This share of the greatest curvature keeps a level axis from growing for ever.
_MOST_AXIS_RATIO = 1e4  # It bounds the region's longest axis over its shortest.
_MOST_TERMS = 64  # A sum of more kinked terms than this keeps its kinks in the subproblem.
_DIFFERENCE = 1e-5  # The step of the central differences of a composed model, in radii.
_DAMPINGS = 10.0 ** np.arange(-14, 8, 0.5)  # Levenberg and Marquardt's, over the most curvature


class StepLimits(NamedTuple):
    """The steps s with |s| <= 1, `normals @ s <= offsets` and `known(s) <= 0`."""

    normals: Points
    offsets: Values
    known: Callable[[Point], Values] | None = None


def best_step(model: Model, c: Values, limits: StepLimits) -> Point:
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


def sensitivity(model: Model) -> Values:
    """‖g‖ + ‖H‖/2 for each output, which bounds its change within the region."""
    curvature = np.linalg.norm(model.hessian, axis=(1, 2))
    return np.linalg.norm(model.slope, axis=1) + curvature / 2 + 1e-150


def reshaped(shape: np.ndarray | None, model: Model, c: Values) -> np.ndarray:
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
    model: Model, c: Values, limits: StepLimits, start: Point, shortest: bool = False
) -> Point:
    """SLSQP in elastic mode: a penalized variable t relaxes all constraints, so a step exists.

    It minimizes m_f(s) + t subject to m_j(s) ≤ t/100, t ≥ 0 and the `limits`, where each model m is
    divided by its `sensitivity`. With `shortest`, ‖s‖²/2 takes the place of m_f.
    """
    if isinstance(model, ComposedModel):
        return _solve_composed(model, c, limits, start, shortest)
    scale = sensitivity(model)
    near = np.flatnonzero(violated(c + constraints(scale)))  # A step could break these.
    rows = constraints(np.arange(len(scale)))[near]
    level = c[near] / scale[rows] + 1e-9
    slopes, hessians = model.slope / scale[:, None], model.hessian / scale[:, None, None]
    slope, hessian, g, h = slopes[rows], hessians[rows], slopes[OBJECTIVE], hessians[OBJECTIVE]
    if shortest:
        g, h = 0 * g, np.eye(len(g))
    jacobian = np.zeros((len(near) + len(limits.offsets) + 2, len(start) + 1))
    jacobian[: len(near), -1], jacobian[-1, -1] = 1 / PENALTY, 1
    jacobian[len(near) : -2, :-1] = -limits.normals

    def penalized(z: Point) -> tuple[float, Point]:
        curved = h @ z[:-1]
        return (g + curved / 2) @ z[:-1] + z[-1], np.append(g + curved, 1.0)

    def slack(z: Point) -> Values:
        s, t = z[:-1], z[-1]
        modelled = t / PENALTY - level - (slope + hessian @ s / 2) @ s
        return np.concatenate([modelled, limits.offsets - limits.normals @ s, [1 - s @ s, t]])

    def slack_jacobian(z: Point) -> np.ndarray:
        jacobian[: len(near), :-1], jacobian[-2, :-1] = -slope - hessian @ z[:-1], -2 * z[:-1]
        return jacobian.copy()

    t = -PENALTY * slack(np.append(start, 0.0))[: len(near)].min(initial=0.0)
    return _slsqp(penalized, slack, slack_jacobian, np.append(start, t), limits, lambda z: z[:-1])


def _slsqp(
    penalized: Callable[[Point], tuple[float, Point]],
    slack: Callable[[Point], Values],
    slack_jacobian: Callable[[Point], np.ndarray],
    start: Point,
    limits: StepLimits,
    step_of: Callable[[Point], Point],
) -> Point:
    """The step of least `penalized` where `slack` is at least 0, and the known constraints hold."""
    inequalities: list[dict[str, object]] = [{"type": "ineq", "fun": slack, "jac": slack_jacobian}]
    if (known := limits.known) is not None:
        inequalities.append(as_inequality(lambda z: known(step_of(z))))
    z = minimize(
        penalized,
        start,
        jac=True,
        method="SLSQP",
        constraints=inequalities,
        # At a kink of a known constraint, SLSQP would spend all its iterations on little gain.
        options={"maxiter": 60 if known is None else 12, "ftol": 1e-10},
    ).x
    step = step_of(z)
    return step / max(np.linalg.norm(step), 1.0) if np.isfinite(step).all() else step_of(start)


def _solve_composed(
    model: ComposedModel, c: Values, limits: StepLimits, start: Point, shortest: bool
) -> Point:
    """The same for a composed goal, which is smooth once its maxima are taken apart.

    Each branch of a constraint is a constraint. Each kinked term of the objective is a variable a,
    with a ≥ each of its branches. The variables are z = (w, a, t), where s = start + turn·w.
    """
    n, scale, centre = len(start), sensitivity(model), model.pieces(np.zeros(len(start)))
    shifts = c - [side.max() for side in centre.constraints]
    near = np.flatnonzero(violated(c + constraints(scale)))
    (terms, branches), roots = centre.objectives[0].shape, centre.residuals[0]
    lifted = terms * (branches > 1 and terms <= _MOST_TERMS and not shortest)
    levels, unit, turn = centre.objectives[0].max(axis=-1), objective(scale), np.eye(n)
    stencil = _DIFFERENCE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    if roots is not None and not shortest:
        slopes = _slopes(np.asarray(model.pieces(stencil).residuals[0]))
        unit = roots @ roots + 1e-300 + (len(near) > 0) * np.sum(slopes**2)
        turn = _preconditioner(slopes / np.sqrt(unit), roots / np.sqrt(unit))

    @lru_cache(maxsize=1)
    def linearized(key: bytes) -> tuple[Values, np.ndarray]:
        """The objective's smooth part and then each function that must be at most 0, in w."""
        steps = start + turn @ np.frombuffer(key) + stencil
        pieces = model.pieces(steps)
        rises = (pieces.objectives[0] - levels[:, None]) / unit
        if shortest:
            f = (steps**2).sum(axis=1) / 2
        elif (residuals := pieces.residuals[0]) is not None:
            f = (residuals**2).sum(axis=1) / unit
        else:
            f = rises[:, lifted:].max(axis=2).sum(axis=1)
        sides = [(pieces.constraints[j] + shifts[j]) / constraints(scale)[j] + 1e-9 for j in near]
        fixed = [steps @ limits.normals.T - limits.offsets, (steps**2).sum(axis=1) - 1]
        values = np.column_stack([f, rises[:, :lifted].reshape(len(f), -1), *sides, *fixed])
        return np.nan_to_num(values[0], nan=PENALTY), _slopes(values) @ turn

    first = linearized(np.zeros(n).tobytes())[0][1:]
    relaxed = np.zeros((len(first), lifted + 1))  # how much a and t relax each of those functions
    relaxed[: lifted * branches, :lifted] = np.eye(lifted).repeat(branches, axis=0)
    relaxed[lifted * branches : -len(limits.offsets) - 1, -1] = 1 / PENALTY

    def penalized(z: Point) -> tuple[float, Point]:
        values, slopes = linearized(z[:n].tobytes())
        return values[0] + z[n:].sum(), np.append(slopes[0], np.ones(lifted + 1))

    def slack(z: Point) -> Values:
        return np.append(relaxed @ z[n:] - linearized(z[:n].tobytes())[0][1:], z[-1])

    def slack_jacobian(z: Point) -> np.ndarray:
        slopes = linearized(z[:n].tobytes())[1][1:]
        return np.vstack([np.hstack([-slopes, relaxed]), np.eye(len(z))[-1]])

    needed = [(first[each > 0] / each[each > 0]).max(initial=0.0) for each in relaxed.T]
    z = np.append(np.zeros(n), needed)
    return _slsqp(penalized, slack, slack_jacobian, z, limits, lambda z: start + turn @ z[:n])


def _slopes(values: np.ndarray) -> np.ndarray:
    """The Jacobian, from the values at a stencil. It is one-sided where the goal is undefined."""
    ahead, behind = np.split((values[1:] - values[0]) / _DIFFERENCE, 2)
    ahead, behind = np.where(np.isnan(ahead + behind), np.fmax(ahead, -behind), [ahead, -behind])
    return np.nan_to_num((ahead + behind).T / 2)


def _preconditioner(slopes: np.ndarray, residuals: Values) -> np.ndarray:
    """(2(JᵀJ + λI))^(−½), with the least λ whose Levenberg–Marquardt step is within the region.

    SLSQP starts from a Hessian of I, and would stall in the narrow valley of an ill-posed fit.
    """
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    damped = np.abs(values) + (values[-1] + 1e-8) * _DAMPINGS[:, None]
    is_within = np.linalg.norm(residuals @ slopes @ vectors / damped, axis=1) <= 1
    return vectors / np.sqrt(2 * damped[is_within.argmax()])
