"""Merit functions: the trust-region method under equalities, and the ranking of starts.

Hardly any step lands within an equality's tolerance, so the centre need not be feasible. It is the
point of least f + μ·‖violation‖, with μ above the size of the Lagrange multipliers (Nocedal and
Wright, 2006, chapter 18). Now and then, a few Newton steps *restore* feasibility, so that the run
has an answer whenever it ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.mads.snapshot import checkpointed
from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective, violation
from mads_tgp_jax.search.hybrid.local.composed import Model
from mads_tgp_jax.search.hybrid.local.neighbourhood import Neighbourhood
from mads_tgp_jax.search.hybrid.local.problem import LocalProblem
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel
from mads_tgp_jax.search.hybrid.local.step import (
    ACTIVE,
    PENALTY,
    StepLimits,
    reshaped,
    sensitivity,
    solve,
)
from mads_tgp_jax.search.hybrid.local.trust_region import SHORTEST_STEP, Attempt, TrustRegion
from mads_tgp_jax.variables.box import Box

_MARGIN = 1.5  # μ is this many times the size of the multipliers.
_AIMED = 0.1  # A step aims within this share of an equality's tolerance.
_NEGLIGIBLE = 0.01  # A smaller slack or penalty counts as 0, with all outputs scaled alike.
_NEWTON_STEPS = 4  # One restoration takes at most so many,
_LONGEST_NEWTON_STEP = 0.5  # each within this share of the radius.
_SLOPE_POINTS = 3  # The Lagrangian's slopes come from this many times n + 1 points,
_SLOPE_DISTANCE = 0.1  # at about so many first frames from the incumbent.
_SLACK_PENALTY = 0.3  # Its weight on breaking a constraint that is inactive, with all slopes alike.


@checkpointed
@dataclass(eq=False)
class MeritTrustRegion(TrustRegion):
    """The method under equalities. An attempt's weights are μ over each constraint's slope."""

    penalties: Values | None = None
    steps: int = 0  # the number of steps since the last restoration
    newton_steps: int = 0  # the number that are left of this restoration

    def move_to(self, problem: LocalProblem, centre: Evaluation) -> None:
        if self._is_better(centre, np.empty(0)):
            super().move_to(problem, centre)

    def _is_better(self, result: Evaluation, weights: Values) -> bool:
        if self.penalties is None:
            return result.feasible and super()._is_better(result, np.ones(len(result.c)))
        return _merit(result.outputs, self.penalties) < _merit(self.centre.outputs, self.penalties)

    def _judge(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        if not attempt.length:  # It was a restoration, which says nothing of the radius.
            if self.centre is not result:
                self.newton_steps = 0
            return
        then = _merit(attempt.centre.outputs, attempt.weights)
        gain, predicted = (then - _merit(y, attempt.weights) for y in (result.outputs, expected))
        if gain <= 0 and result.f < attempt.centre.f and not self.misses:
            self.misses = 1  # The point corrects the constraints' models, so try once more.
        else:
            self._ratio_test(attempt, gain, predicted)

    def _step(self, problem: LocalProblem, near: Neighbourhood) -> Trial | None:
        """A step of sequential quadratic programming, or a Newton step of a restoration."""
        centre, ellipsoid, model = self.centre, near.ellipsoid, near.model(problem, self.centre)
        smooth = constraints(near.smooth)
        c = _narrowed(constraints(near.here), problem.equalities)[smooth]
        # The search on a scalarization is short, so it must stay near the equalities throughout.
        if self.steps > len(ellipsoid.axes) or problem.scalarization is not None:
            self.steps, self.newton_steps = 0, _NEWTON_STEPS
        is_newton = self.newton_steps > 0 and not centre.feasible
        step = _corrected(model, c, near.limits, is_newton)
        if is_newton and np.linalg.norm(step) > _LONGEST_NEWTON_STEP:
            is_newton, step = False, _corrected(model, c, near.limits, False)
        if is_newton:
            self.newton_steps -= 1
        else:
            self.steps, self.newton_steps = self.steps + 1, 0
        penalties = np.zeros(len(centre.c))
        penalties[smooth] = _penalties(model, centre.f, c, step)
        if self.penalties is not None:  # A penalty that fell at once could undo the last step.
            penalties = np.maximum(penalties, self.penalties / 2)
        self.penalties = penalties
        if (problem.bounds.granular & ellipsoid.moving).any():
            choices = _on_the_grid(problem.bounds, near, step)
            steps = [_corrected(model, c, limits, is_newton) for limits in choices]
            outputs = near.here[near.smooth]
            step = min(steps, key=lambda s: _merit(outputs + model.rise(s), penalties[smooth]))
        if not is_newton:
            self.shape = reshaped(self.shape, model, c + constraints(model.rise(step)))
        if (x := problem.first_new(ellipsoid.points(step[None]), ellipsoid)) is None:
            return None
        (step,) = ellipsoid.steps(problem.inward(x[None]))
        expected, length = near.here.copy(), float(np.linalg.norm(step))
        expected[near.smooth] += model.rise(step) + model.error(step)[0]
        is_short = length < SHORTEST_STEP
        is_promising = _merit(expected, penalties) < _merit(centre.outputs, penalties)
        if not is_promising or (is_short and centre.feasible):
            return None
        length = 0.0 if is_newton or is_short else min(length, 1) * self.radius
        self.pending.append(Attempt(x, centre, length, expected, penalties))
        return Trial(x, "trust region")


def _narrowed(c: Values, equalities: list[int]) -> Values:
    """`c` with tighter equalities. Steps to the tolerance's edge would never get inside it."""
    pairs = [equalities, range(len(c) - len(equalities), len(c))]
    narrowed = c.copy()
    narrowed[pairs] -= (1 - _AIMED) * c[pairs].mean(axis=0)
    return narrowed


def _on_the_grid(box: Box, near: Neighbourhood, step: Point) -> Iterator[StepLimits]:
    """Limits that hold the granular variables at the centre, or near the step's end.

    Rounding alone would break the equalities, so the real variables must be solved for again.
    """
    ellipsoid, limits = near.ellipsoid, near.limits
    held, (end,) = box.granular & ellipsoid.moving, ellipsoid.points(step[None])
    rows, ahead = ellipsoid.axes[held[ellipsoid.moving]], np.sign(end - ellipsoid.centre)
    points = box.clip(np.array([ellipsoid.centre, end, end + 0.49 * box.unit * ahead]))
    sizes = np.linalg.norm(rows, axis=1)
    for move in np.unique((points - ellipsoid.centre)[:, held], axis=0):
        if np.linalg.norm(np.linalg.lstsq(rows, move)[0]) < 1:
            normals, offsets = rows / sizes[:, None], move / sizes
            yield limits._replace(
                normals=np.vstack([limits.normals, normals, -normals]),
                offsets=np.hstack([limits.offsets, offsets + 1e-9, 1e-9 - offsets]),
            )


def _corrected(model: Model, c: Values, limits: StepLimits, shortest: bool) -> Point:
    """A step with a second-order correction: it is solved again with the models' error added."""
    step = solve(model, c, limits, np.zeros(model.slope.shape[1]), shortest)
    mean, _ = model.error(step)
    return solve(model, c + constraints(mean), limits, step, shortest)


def _merit(outputs: Values, penalties: Values) -> float:
    """f + ‖penalties · max(c, 0)‖."""
    excess = np.maximum(constraints(outputs), 0)
    return float(objective(outputs) + np.linalg.norm(penalties * excess))


def _multipliers(slopes: Points, active: np.ndarray) -> Values:
    """The λ ≥ 0 of the `active` constraints that minimize ‖∇f + Σ λ_j ∇c_j‖, with a ridge."""
    found = np.zeros(len(active))
    if active.any():
        normals = constraints(slopes.T)[:, active]
        ridge = _NEGLIGIBLE * np.diag(np.linalg.norm(normals, axis=0) + 1e-150)
        target = np.append(-slopes[OBJECTIVE], np.zeros(len(ridge)))
        found[active] = nnls(np.vstack([normals, ridge]), target, maxiter=50 * len(ridge))[0]
    return found


def _penalties(model: Model, f: float, c: Values, step: Point) -> Values:
    """Penalties above the multipliers, under which `step` gains if it lowers the violation."""
    scale, rise = sensitivity(model), model.rise(step)
    before, after = c / constraints(scale), (c + constraints(rise)) / constraints(scale)
    slopes = (model.slope + model.hessian @ step) / scale[:, None]
    least = float(np.linalg.norm(_multipliers(slopes, after > -_NEGLIGIBLE)))
    lowered = np.linalg.norm(before.clip(0)) - np.linalg.norm(after.clip(0))
    if lowered > 1e-12:
        least = max(least, min(float(objective(rise / scale) / lowered), PENALTY))
    # Under a constant objective, the violation must still show beside f in floating point.
    unit = max(float(objective(scale)), 1e-6 * abs(f), 1e-100)
    return (_MARGIN * least + _NEGLIGIBLE) * unit / constraints(scale)


@checkpointed
@dataclass(frozen=True, eq=False)
class Lagrangian:
    """f + λ·c + p·max(c, 0), which says to first order how low a search from a point may get.

    λ are the incumbent's multipliers, and p penalizes the constraints that are inactive there. This
    ranks starts better than f does: a stronger alloy may cost more at the same sizes, and yet win
    with thinner walls. A row that lacks an output gives NaN.
    """

    multipliers: Values
    penalties: Values
    by_violation: bool = False  # With no feasible point yet, points rank by their violation.

    @classmethod
    def at(cls, best: Evaluation, problem: LocalProblem) -> "Lagrangian":
        """Estimate the multipliers at `best`. With too few points, feasibility comes first."""
        (x, y), bounds, none = problem.table(), problem.bounds, np.zeros(len(best.c))
        if not best.feasible or not len(best.c):
            return cls(none, none, by_violation=not best.feasible)
        movable = problem.movable(best.x)
        u = ((x - best.x) / problem.frame)[:, movable]
        distance, n = np.linalg.norm(u, axis=1), u.shape[1]
        alike = (x == best.x)[:, bounds.categorical].all(axis=1) & ~np.isnan(y).any(axis=1)
        rows = np.flatnonzero(alike & (distance > 0))
        rows = rows[np.argsort(np.abs(np.log(distance[rows] / _SLOPE_DISTANCE)))]
        if not len(rows := rows[: _SLOPE_POINTS * (n + 1)]) >= n > 0:
            return cls(none, none + 1e50)
        slopes = QuadraticModel(u[rows], y[rows] - best.outputs).slope
        sizes = np.linalg.norm(slopes, axis=1) + 1e-100
        # A variable on a bound is held there by a multiplier of its own.
        free = ((bounds.lower < best.x) & (best.x < bounds.upper))[movable]
        active = best.c > -ACTIVE * constraints(sizes)
        found = _multipliers(slopes[:, free] / sizes[:, None], active)
        rates = objective(sizes) / constraints(sizes)
        return cls(found * rates, np.where(found == 0, _SLACK_PENALTY * rates, 0.0))

    def __call__(self, y: Outputs) -> Values:
        c = constraints(y)
        if self.by_violation:
            return violation(c) + 0 * y.sum(axis=-1)  # The second term carries any NaN over.
        return objective(y) + c @ self.multipliers + np.maximum(c, 0) @ self.penalties
