"""The trust-region descent under equalities: quadratic programs, judged by a merit function.

Hardly any step lands within an equality's tolerance, so the centre need not be feasible. It is the
point of least f + μ·‖violation‖, with μ above the size of the Lagrange multipliers (Nocedal and
Wright, 2006, chapter 18). Now and then, a few Newton steps *restore* feasibility, so that the run
has an answer whenever it ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import OBJECTIVE, constraints, objective
from mads_tgp_jax.search.hybrid.local.neighbourhood import Ellipsoid, Neighbourhood
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.quadratic import Taylor
from mads_tgp_jax.search.hybrid.local.step import Region, reshaped, sensitivity, solve
from mads_tgp_jax.search.hybrid.local.trust_region import SHORTEST_STEP, Attempt, Descent
from mads_tgp_jax.variables.box import Box

_MARGIN = 1.5  # μ over the size of the multipliers
_AIMED = 0.1  # the share of an equality's tolerance that a step aims within
_RIDGE = 1e-2  # keeps the multipliers of parallel constraints finite
_NEGLIGIBLE = 0.01  # a slack or a price, with all outputs scaled alike
_MOST_PRICE = 100.0  # in the same units
_NEWTON_STEPS = 4  # the most of one restoration
_LONGEST_NEWTON_STEP = 0.5  # of the radius


def new_descent(view: View, start: Evaluation, radius: float) -> Descent:
    """From one of the run's evaluations."""
    return (MeritDescent if view.equalities else Descent)(view.copy_of(start), radius)


@plain
@dataclass(eq=False)
class MeritDescent(Descent):
    """An attempt's weights are the prices of the violations: μ over each constraint's slope."""

    prices: Values | None = None
    steps: int = 0  # since the last restoration
    newton_steps: int = 0  # that are left of this one

    def move_to(self, view: View, centre: Evaluation) -> None:
        if self._is_better(centre, np.empty(0)):
            super().move_to(view, centre)

    def _is_better(self, result: Evaluation, weights: Values) -> bool:
        if self.prices is None:
            return result.feasible and super()._is_better(result, np.ones(len(result.c)))
        return _merit(result.outputs, self.prices) < _merit(self.centre.outputs, self.prices)

    def _judge(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        then, now, modelled = (
            _merit(outputs, attempt.weights)
            for outputs in (attempt.centre.outputs, result.outputs, expected)
        )
        if not attempt.length:  # a restoration, which says nothing of the radius
            if self.centre is not result:
                self.newton_steps = 0
            return
        gain, predicted = then - now, then - modelled
        if gain <= 0 and result.f < attempt.centre.f and not self.misses:
            self.misses = 1  # The point corrects the constraints' models, so try once more.
        else:
            self._ratio_test(attempt, gain, predicted)

    def _step(self, view: View, ellipsoid: Ellipsoid, near: Neighbourhood) -> Trial | None:
        centre, model = self.centre, Taylor(near.u, near.rise)
        c = _narrowed(centre.c, view.equalities)[smooth := constraints(near.smooth)]
        # The descent on an aim is short, so it must stay near the equalities throughout.
        if self.steps > len(ellipsoid.axes) or view.has_aim:
            self.steps, self.newton_steps = 0, _NEWTON_STEPS
        is_newton = self.newton_steps > 0 and not centre.feasible
        step = _corrected(model, c, near, is_newton)
        if is_newton and np.linalg.norm(step) > _LONGEST_NEWTON_STEP:
            is_newton, step = False, _corrected(model, c, near, False)
        if is_newton:
            self.newton_steps -= 1
        else:
            self.steps, self.newton_steps = self.steps + 1, 0
        prices = np.zeros(len(centre.c))
        prices[smooth] = _prices(model, centre.f, c, step)
        if self.prices is not None:  # A price that fell at once could undo the last step.
            prices = np.maximum(prices, self.prices / 2)
        self.prices = prices
        if (view.bounds.granular & ellipsoid.moving).any():
            steps = [
                _corrected(model, c, near._replace(region=region), is_newton)
                for region in _on_the_grid(view.bounds, ellipsoid, near.region, step)
            ]
            outputs = centre.outputs[near.smooth]
            step = min(steps, key=lambda own: _merit(outputs + model.rise(own), prices[smooth]))
        if not is_newton:
            self.shape = reshaped(self.shape, model, c + constraints(model.rise(step)))
        if (x := view.first_new(ellipsoid.points(step[None]), centre.x, ellipsoid.extent)) is None:
            return None
        (step,) = ellipsoid.steps(view.inward(x[None]))
        expected, length = centre.outputs, float(np.linalg.norm(step))
        expected[near.smooth] += model.rise(step) + model.error(step)[0]
        is_short = length < SHORTEST_STEP
        is_promising = _merit(expected, prices) < _merit(centre.outputs, prices)
        if not is_promising or (is_short and centre.feasible):
            return None
        length = 0.0 if is_newton or is_short else min(length, 1) * self.radius
        self.pending.append(Attempt(x, centre, length, expected, prices))
        return Trial(x, "trust region")


def _narrowed(c: Values, equalities: list[int]) -> Values:
    """With less tolerance. Steps to its very edge would converge from outside, and never arrive."""
    pairs = [equalities, range(len(c) - len(equalities), len(c))]
    narrowed = c.copy()
    narrowed[pairs] -= (1 - _AIMED) * c[pairs].mean(axis=0)
    return narrowed


def _on_the_grid(box: Box, ellipsoid: Ellipsoid, region: Region, step: Point) -> Iterator[Region]:
    """Regions that hold the granular variables at the centre, or near the step's end.

    Rounding alone would break the equalities, so the real variables must be solved for again.
    """
    held, (end,) = box.granular & ellipsoid.moving, ellipsoid.points(step[None])
    rows, ahead = ellipsoid.axes[held[ellipsoid.moving]], np.sign(end - ellipsoid.centre)
    points = box.clip(np.array([ellipsoid.centre, end, end + 0.49 * box.unit * ahead]))
    sizes = np.linalg.norm(rows, axis=1)
    for move in np.unique((points - ellipsoid.centre)[:, held], axis=0):
        if np.linalg.norm(np.linalg.lstsq(rows, move)[0]) < 1:
            normals, offsets = rows / sizes[:, None], move / sizes
            yield region._replace(
                normals=np.vstack([region.normals, normals, -normals]),
                offsets=np.hstack([region.offsets, offsets + 1e-9, 1e-9 - offsets]),
            )


def _corrected(model: Taylor, c: Values, near: Neighbourhood, shortest: bool) -> Point:
    """Solved twice: the second time with what the quadratics are thought to miss at the first."""
    step = solve(model, c, near.region, np.zeros(model.slope.shape[1]), shortest)
    mean, _ = model.error(step)
    return solve(model, c + constraints(mean), near.region, step, shortest)


def _merit(outputs: Values, prices: Values) -> float:
    return float(objective(outputs) + np.linalg.norm(prices * np.maximum(constraints(outputs), 0)))


def multipliers(slopes: Points, active: np.ndarray) -> Values:
    """Of the `active` constraints, by least squares. `slopes` has a row for each output."""
    found = np.zeros(len(active))
    if active.any():
        normals = constraints(slopes.T)[:, active]
        ridge = _RIDGE * np.diag(np.linalg.norm(normals, axis=0) + 1e-150)
        target = np.append(-slopes[OBJECTIVE], np.zeros(len(ridge)))
        found[active] = nnls(np.vstack([normals, ridge]), target, maxiter=50 * len(ridge))[0]
    return found


def _prices(model: Taylor, f: float, c: Values, step: Point) -> Values:
    """High enough for the multipliers, and for `step` to gain where it lowers the violation."""
    scale, rise = sensitivity(model), model.rise(step)
    before, after = c / constraints(scale), (c + constraints(rise)) / constraints(scale)
    slopes = (model.slope + model.hessian @ step) / scale[:, None]
    least = float(np.linalg.norm(multipliers(slopes, after > -_NEGLIGIBLE)))
    lowered = np.linalg.norm(before.clip(0)) - np.linalg.norm(after.clip(0))
    if lowered > 1e-12:
        least = max(least, min(float(objective(rise / scale) / lowered), _MOST_PRICE))
    # Under a constant objective, the violation must still show beside f in floating point.
    unit = max(float(objective(scale)), 1e-6 * abs(f), 1e-100)
    return (_MARGIN * least + _NEGLIGIBLE) * unit / constraints(scale)
