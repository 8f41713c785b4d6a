"""A derivative-free trust-region method (Conn, Scheinberg and Vicente, 2009).

A *step* goes to the optimum of quadratic models within the region. A *probe* is a geometry step: it
samples the direction that the data cover least. The region is an ellipsoid that slowly takes the
shape of the models' curvature. Radii are in first frames, about a tenth of each variable's range.
"""

from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints, objective
from mads_tgp_jax.search.hybrid.local.neighbourhood import Ellipsoid, Neighbourhood, neighbourhood
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.quadratic import Noise, Taylor
from mads_tgp_jax.search.hybrid.local.step import best_step, reshaped, sensitivity

FIRST_RADIUS = 2.0
SHORTEST_STEP = 0.01  # of the radius; a shorter one is not worth evaluating
_LARGEST_RADIUS = 10.0  # about the whole box; it grows with |x| where there is no bound
_GOOD_RATIO = 0.6  # A step with this share of its predicted gain widens the region.
_POOR_RATIO = 0.1  # A step with no more than this share narrows it, and counts as a miss.
_SHRINK_ON_FAILURE = 0.85  # multiplies the radius when a step fails or meets a jump
_SHRINK_WHEN_IDLE = 0.3  # multiplies it when there is no point worth trying
_SHRINK_AFTER_SHORT_STEP = 1.5  # divides it at most, when a good step stays well within it
_SHRINK_ON_MISS = 0.6  # over √n: the share of a poor step's length that is taken off
_GROWTH_IN_NOISE = 2.5  # multiplies it when noise could hide the predicted gain
_NOISY_STEPS = 6  # times n + 1: how many steps' results may be put down to noise
_LEAST_COVERAGE = 1e-3  # A direction that the data cover less than this gets a probe.
_LEAST_COVERAGE_AFTER_MISS = 0.02
_PROBE_LENGTH = 0.7  # of the radius
_SHORTEST_PROBE = 0.15  # of the radius; one cut shorter by known constraints adds too little
_FUTILE_PROBES = 1  # One is allowed, since the other side may work.
_LONG_MOVE = 100  # radii. After a longer one, what was learnt of the place is dropped.


@plain
@dataclass(frozen=True, eq=False)
class Attempt:
    """A point under evaluation, with what is needed to judge its result."""

    x: Point  # in the run's coordinates
    centre: Evaluation
    length: float  # in first frames
    expected: Values | None  # the outputs that the models predicted; None for a probe
    weights: Values  # make the constraints' violations comparable
    noise: Noise = field(default_factory=Noise)


@plain
@dataclass(eq=False)
class Descent:
    """One descent: call `absorb`, then `propose`, each with the same kind of view."""

    centre: Evaluation
    radius: float = FIRST_RADIUS
    shape: np.ndarray | None = None  # the ellipsoid's axes at a radius of 1; None is a ball
    pending: list[Attempt] = field(default_factory=list)
    jump: float = np.inf  # the height of a jump nearby
    misses: int = 0  # since the last step that gained
    probes: int = 0  # the same
    uncovered: float = np.inf  # how many directions lacked data at the last probe
    futile_probes: int = 0  # those since the last step that covered none
    noisy_steps: int = 0  # whose results were put down to noise

    def absorb(self, view: View) -> None:
        """Judge the steps whose results have come in."""
        attempts, self.pending = self.pending, []
        for attempt in attempts:
            if (result := view.result(attempt.x)) is None:
                if view.is_pending(attempt.x):
                    self.pending.append(attempt)
                continue
            usable = view.admits(result)
            if usable and self._is_better(result, attempt.weights):
                self.centre = result
            if attempt.expected is None:
                continue
            surprise = result.f - objective(attempt.expected)
            if not usable or surprise > self.jump / 2:
                # Only a little, since a wall will keep the next step from this point.
                self.radius *= _SHRINK_ON_FAILURE
                continue
            if surprise > self.jump / 5:  # Half way up, so it was no jump.
                self.jump = np.inf
            self._judge(attempt, attempt.expected, result)

    def move_to(self, view: View, centre: Evaluation) -> None:
        """Go on from a point that was found elsewhere."""
        length = view.distance(centre.x, self.centre.x)
        if length > _LONG_MOVE * self.radius:
            self.shape, self.jump = None, np.inf
        self.centre, self.radius = centre, max(self.radius, length / 2)

    def propose(self, view: View) -> Trial | None:
        """A step or a probe, or None. If it waits for nothing either, the radius shrinks."""
        ellipsoid, trial = self._ellipsoid(view), None
        if ellipsoid.moving.any():
            near = neighbourhood(view, self.centre, ellipsoid, self.jump)
            self.jump = near.jump
            can_step = len(near.u) > 0 and not self._is_stepping
            lacking = self._lacking(np.vstack([near.u, ellipsoid.steps(view.pending())]), can_step)
            # Known constraints may leave no room in a direction, which then needs no probe.
            tried = lacking if view.domain.constrained else lacking[:1]
            probes = (self._probe(view, ellipsoid, near, direction) for direction in tried)
            trial = next(filter(None, probes), None)
            if trial is None and can_step and (view.domain.constrained or not len(lacking)):
                trial = self._step(view, ellipsoid, near)
        if trial is None or trial.step != "probe":
            self.uncovered, self.futile_probes = np.inf, 0
        if trial is None and not self.pending:
            self.radius *= _SHRINK_WHEN_IDLE
            self.misses += 1
        return trial

    def reach(self, view: View) -> Point:
        """How far its region extends in each of the run's variables."""
        ellipsoid = self._ellipsoid(view)
        extent = np.where(ellipsoid.moving, ellipsoid.extent, self.radius * view.frame)
        return view.reach(self.centre.x, extent)

    @property
    def _is_stepping(self) -> bool:
        return any(attempt.expected is not None for attempt in self.pending)

    def _lacking(self, u: Points, can_step: bool) -> Points:
        """The directions that need a probe, given points at `u`. The least covered comes first."""
        coverage, directions = _coverage(u)
        if not self._is_stepping:
            # A probe that fails or meets a jump covers nothing, and would be repeated without end.
            before = self.uncovered
            self.uncovered = float((1 - coverage / _LEAST_COVERAGE_AFTER_MISS).clip(0).sum())
            self.futile_probes += self.uncovered > before - 0.01
            if self.futile_probes > _FUTILE_PROBES:
                self.radius *= _SHRINK_ON_FAILURE
                return directions[:0]
        needed = _LEAST_COVERAGE_AFTER_MISS if self.misses else _LEAST_COVERAGE
        return directions[coverage < needed] if can_step else directions

    def _ellipsoid(self, view: View) -> Ellipsoid:
        bounds, frame = view.bounds, view.frame
        far = np.abs(self.centre.x / frame).max(where=~np.isfinite(bounds.span), initial=0)
        self.radius = min(self.radius, _LARGEST_RADIUS * (1 + far), 1e100)
        # A granular variable is held fixed once the region holds no other value of it.
        moving = view.movable(self.centre.x, self.radius * frame)
        if self.shape is None or len(self.shape) != moving.sum():
            self.shape = np.eye(moving.sum())
        return Ellipsoid(self.centre.x, moving, self.radius * frame[moving, None] * self.shape)

    def _step(self, view: View, ellipsoid: Ellipsoid, near: Neighbourhood) -> Trial | None:
        centre, model = self.centre, Taylor(near.u, near.rise)
        c, weights = centre.c[constraints(near.smooth)], np.ones(len(centre.c))
        weights[constraints(near.smooth)] = 1 / constraints(sensitivity(model))
        step = best_step(model, c, near.region)
        self.shape = reshaped(self.shape, model, c + constraints(model.rise(step)))
        if (x := view.first_new(ellipsoid.points(step[None]), centre.x, ellipsoid.extent)) is None:
            return None
        (step,) = ellipsoid.steps(view.inward(x[None]))
        expected, length = centre.outputs, float(np.linalg.norm(step))
        expected[near.smooth] += model.rise(step)
        is_promising = objective(expected) < centre.f or not centre.feasible
        if length <= SHORTEST_STEP or not is_promising:
            return None
        length = min(length, 1) * self.radius
        self.pending.append(Attempt(x, centre, length, expected, weights, model.noise()))
        return Trial(x, "trust region")

    def _probe(
        self, view: View, ellipsoid: Ellipsoid, near: Neighbourhood, direction: Point
    ) -> Trial | None:
        """Along `direction` or against it: the side with more room, or else the downhill one."""
        self.probes += 1
        if self.probes % 2 == 0:
            self.misses = 0
        both_ways = _PROBE_LENGTH * np.array([direction, -direction])
        points = view.bounds.clip(ellipsoid.points(both_ways))
        if view.domain.constrained:
            points = view.pulled_in(points, self.centre.x, ellipsoid.extent)
            points = points[np.abs(ellipsoid.steps(points) @ direction) > _SHORTEST_PROBE]
        steps, n = ellipsoid.steps(points), len(direction)
        excess = np.maximum(steps @ near.region.normals.T - near.region.offsets, 0).sum(axis=1)
        score = np.abs(steps @ direction) - 2 * excess
        if len(near.u) > n:
            slope = np.linalg.lstsq(near.u[: 2 * n], objective(near.rise[: 2 * n]))[0]
            score -= 0.01 * np.sign(steps @ slope)  # It only breaks a tie.
        x = view.first_new(points[np.argsort(-score)], self.centre.x, ellipsoid.extent)
        if x is None:
            return None
        self.pending.append(Attempt(x, self.centre, 0.0, None, np.ones(len(self.centre.c))))
        return Trial(x, "probe")

    def _is_better(self, result: Evaluation, weights: Values) -> bool:
        return _rank(result, weights) < _rank(self.centre, weights)

    def _judge(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """Update the radius after a step that gave all its outputs.

        If noise could hide the predicted gain, the region grows until the gain stands out.
        """
        before, noise = attempt.centre, attempt.noise
        both_feasible = before.feasible and result.feasible
        as_expected = result.f <= objective(expected) + noise.centre_bias + 2 * noise.deviation
        # The models mistake a kink for noise, and there the region must shrink in the end. In a
        # wide region, what looks like noise is the error of the models.
        has_excuses_left = self.noisy_steps < _NOISY_STEPS * (len(result.x) + 1)
        may_be_noise = noise.deviation and has_excuses_left and self.radius < FIRST_RADIUS
        if may_be_noise and both_feasible and as_expected:
            self.noisy_steps += 1
            if result.f < before.f + noise.centre_bias:
                self.centre = result
            if before.f - objective(expected) <= 3 * noise.deviation:
                self.radius *= _GROWTH_IN_NOISE
                self.misses = 1
                return
        self._resize(attempt, expected, result)

    def _resize(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """By the actual over the predicted gain, which is in violation at an infeasible centre."""
        before = attempt.centre
        if not before.feasible:
            now, then, modelled = (
                _worst(c, attempt.weights) for c in (result.c, before.c, constraints(expected))
            )
        else:
            now, then, modelled = result.f, before.f, objective(expected)
            if not result.feasible:
                if now < then and not self.misses:
                    # Better but infeasible. The point corrects the constraints' models, so
                    # try once more at this radius.
                    self.misses = 1
                    return
                now = then
        self._ratio_test(attempt, then - now, max(then - modelled, 0.0))

    def _ratio_test(self, attempt: Attempt, gain: float, predicted: float) -> None:
        if gain > 0:
            self.misses = self.probes = 0
        if gain > _GOOD_RATIO * predicted:
            self.radius = max(self.radius / _SHRINK_AFTER_SHORT_STEP, 2 * attempt.length)
        elif gain > _POOR_RATIO * predicted:
            self.radius = max(self.radius / 2, attempt.length)
        else:
            # Shrink less in many variables, where too few points cause most misses.
            self.misses += 1
            self.radius = max(
                self.radius / 4, attempt.length * (1 - _SHRINK_ON_MISS / len(attempt.x) ** 0.5)
            )


def _coverage(u: Points) -> tuple[Values, Points]:
    """How well the offsets `u` cover each of n directions, least first, and those directions.

    These are the eigenpairs of their scatter matrix, with distant points weighted down.
    """
    weighted = u / (1 + (u**2).sum(axis=1, keepdims=True) / 4)
    values, vectors = np.linalg.eigh(weighted.T @ weighted)
    return values, vectors.T


def _worst(c: Values, weights: Values) -> float:
    """The largest weighted violation."""
    return float((c * weights).max(initial=0.0))


def _rank(evaluation: Evaluation, weights: Values) -> tuple[float, float]:
    return _worst(evaluation.c, weights), evaluation.f
