"""A derivative-free trust-region method (Conn, Scheinberg and Vicente, 2009).

A *step* goes to the optimum of quadratic models within the region. A *probe* is a geometry step: it
samples the direction that the data cover least. The region is an ellipsoid that slowly takes the
shape of the models' curvature. Radii are in first frames, about a tenth of each variable's range.
"""

from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.snapshot import checkpointed
from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints, objective
from mads_tgp_jax.search.hybrid.local.neighbourhood import Neighbourhood, neighbourhood
from mads_tgp_jax.search.hybrid.local.problem import Ellipsoid, LocalProblem
from mads_tgp_jax.search.hybrid.local.step import best_step, reshaped, sensitivity
from mads_tgp_jax.search.hybrid.local.straightening import Straightening

FIRST_RADIUS = 2.0
SETTLED_RADIUS = 1e-3  # Below it a search only refines its optimum, and only the main one goes on.
SHORTEST_STEP = 0.01  # A step under this share of the radius is not worth evaluating.
_LARGEST_RADIUS = 10.0  # It is about the whole box, and grows with |x| where there is no bound.
_GOOD_RATIO = 0.6  # A step with this share of its predicted gain widens the region.
_POOR_RATIO = 0.1  # A step with no more than this share narrows it, and counts as a miss.
_SHRINK_ON_FAILURE = 0.85  # It multiplies the radius when a step fails or meets a jump.
_LEAP = 3.0  # It divides the radius when no point is worth trying, and multiplies it in noise.
_SHRINK = 0.6  # A short step multiplies it by no less. A miss leaves 1 − this/√n of its length.
_NOISY_STEPS = 6  # The results of this many times n + 1 steps may be put down to noise.
_LEAST_COVERAGE = 1e-3  # A direction that the data cover less than this gets a probe.
_LEAST_COVERAGE_AFTER_MISS = 0.02
_PROBE_LENGTH = 0.7  # A probe goes this share of the radius.


@checkpointed
@dataclass(frozen=True, eq=False)
class Attempt:
    """A point under evaluation, with what is needed to judge its result."""

    x: Point  # in the run's coordinates
    centre: Evaluation
    length: float  # in first frames
    expected: Values | None  # the outputs that the models predicted; None for a probe
    weights: Values  # They make the constraints' violations comparable.
    noise: tuple[float, float] = (0.0, 0.0)  # see `QuadraticModel.noise`
    straightening: Straightening = field(default_factory=Straightening)  # the scale of `expected`


@checkpointed
@dataclass(eq=False)
class TrustRegion:
    """The state of the method. Call `absorb` and then `propose`, always on the same problem."""

    centre: Evaluation
    radius: float = FIRST_RADIUS
    shape: np.ndarray | None = None  # the ellipsoid's axes at a radius of 1; None is a ball
    pending: list[Attempt] = field(default_factory=list)
    jump: float = np.inf  # the height of a jump nearby
    misses: int = 0  # the number of poor steps since the last one that gained
    probes: int = 0  # the number of probes since then
    uncovered: float = np.inf  # how many directions lacked data at the last probe
    futile_probes: int = 0  # the probes since the last step that covered no direction
    noisy_steps: int = 0  # the steps whose results were put down to noise
    is_exact: bool = False  # The latest step gained about what the models predicted.

    def absorb(self, problem: LocalProblem) -> None:
        """Judge the steps whose results have come in."""
        attempts, self.pending = self.pending, []
        for attempt in attempts:
            if (result := problem.result(attempt.x)) is None:
                if problem.state.cache.is_pending(attempt.x):
                    self.pending.append(attempt)
                continue
            usable = problem.state.barrier.admits(result)
            if usable and self._is_better(result, attempt.weights):
                self.centre = result
            if attempt.expected is None:
                continue
            self.is_exact = False
            surprise = result.f - objective(attempt.expected)
            if not usable or surprise > self.jump / 2:
                # Only a little, since a plane will keep the next step from this point.
                self.radius *= _SHRINK_ON_FAILURE
                continue
            if surprise > self.jump / 5:  # It is part of the way up, so there was no jump.
                self.jump = np.inf
            self._judge(attempt, attempt.expected, result)

    def move_to(self, problem: LocalProblem, centre: Evaluation) -> None:
        """Go on from a point that was found elsewhere."""
        length = problem.distance(centre.x, self.centre.x)
        if SHORTEST_STEP * length > self.radius:  # What it has learnt is of another place.
            self.shape, self.jump = None, np.inf
        self.centre, self.radius = centre, max(self.radius, length / 2)

    def propose(self, problem: LocalProblem) -> Trial | None:
        """A step or a probe, or None. If it waits for nothing either, the radius shrinks."""
        ellipsoid, trial = self._ellipsoid(problem), None
        if ellipsoid.moving.any():
            near = neighbourhood(problem, self.centre, ellipsoid, self.jump)
            self.jump = near.jump
            can_step = len(near.u) > 0 and not self._is_stepping
            lacking = self._lacking(
                np.vstack([near.informative, ellipsoid.steps(problem.pending())]), can_step
            )
            # Known constraints may rule out a direction, which then needs no probe.
            tried = lacking if problem.domain.constrained else lacking[:1]
            probes = (self._probe(problem, near, direction) for direction in tried)
            trial = next(filter(None, probes), None)
            if trial is None and can_step and (problem.domain.constrained or not len(lacking)):
                trial = self._step(problem, near)
        if trial is None or trial.step != "probe":
            self.uncovered, self.futile_probes = np.inf, 0
        if trial is None and not self.pending:
            self.radius /= _LEAP
            self.misses += 1
            self.is_exact = False
        return trial

    def reach(self, problem: LocalProblem) -> Point:
        """How far its region extends in each of the run's variables."""
        ellipsoid = self._ellipsoid(problem)
        extent = np.where(ellipsoid.moving, ellipsoid.extent, self.radius * problem.frame)
        return problem.reach(self.centre.x, extent)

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
            if self.futile_probes > 1:  # The first is allowed, since the other side may work.
                self.radius *= _SHRINK_ON_FAILURE
                return directions[:0]
        needed = _LEAST_COVERAGE_AFTER_MISS if self.misses else _LEAST_COVERAGE
        return directions[coverage < needed] if can_step else directions

    def _ellipsoid(self, problem: LocalProblem) -> Ellipsoid:
        bounds, frame = problem.bounds, problem.frame
        far = np.abs(self.centre.x / frame).max(where=~np.isfinite(bounds.span), initial=0)
        self.radius = min(self.radius, _LARGEST_RADIUS * (1 + far), 1e100)
        # A granular variable is held fixed once the region holds no other value of it.
        moving = problem.movable(self.centre.x, self.radius * frame)
        if self.shape is None or len(self.shape) != moving.sum():
            self.shape = np.eye(moving.sum())
        return Ellipsoid(self.centre.x, moving, self.radius * frame[moving, None] * self.shape)

    def _step(self, problem: LocalProblem, near: Neighbourhood) -> Trial | None:
        """The step to the models' optimum, unless it is too short or predicts no gain."""
        centre, ellipsoid, model = self.centre, near.ellipsoid, near.model(problem, self.centre)
        c, weights = constraints(near.here[near.smooth]), np.ones(len(centre.c))
        weights[constraints(near.smooth)] = 1 / constraints(sensitivity(model))
        step = best_step(model, c, near.limits)
        self.shape = reshaped(self.shape, model, c + constraints(model.rise(step)))
        if (x := problem.first_new(ellipsoid.points(step[None]), ellipsoid)) is None:
            return None
        (step,) = ellipsoid.steps(problem.inward(x[None]))
        expected, length = near.here.copy(), float(np.linalg.norm(step))
        expected[near.smooth] += model.rise(step)
        is_promising = objective(expected) < centre.f or not centre.feasible
        if length <= SHORTEST_STEP or not is_promising:
            return None
        length = min(length, 1) * self.radius
        attempt = Attempt(x, centre, length, expected, weights, model.noise(), model.straightening)
        self.pending.append(attempt)
        return Trial(x, "trust region")

    def _probe(self, problem: LocalProblem, near: Neighbourhood, direction: Point) -> Trial | None:
        """A probe along `direction` or against it, whichever goes farther, or else is downhill."""
        self.probes += 1
        if self.probes % 2 == 0:
            self.misses = 0
        ellipsoid, both_ways = near.ellipsoid, _PROBE_LENGTH * np.array([direction, -direction])
        points = problem.pulled_in(ellipsoid.points(both_ways + near.outward), ellipsoid)
        if problem.domain.constrained:
            # Known constraints may cut a probe so short that it would not cover its direction.
            points = points[(ellipsoid.steps(points) @ direction) ** 2 > _LEAST_COVERAGE_AFTER_MISS]
        steps, n = ellipsoid.steps(points), len(direction)
        excess = np.maximum(steps @ near.limits.normals.T - near.limits.offsets, 0).sum(axis=1)
        score = np.abs(steps @ direction) - 2 * excess
        if len(near.u) > n:
            slope = np.linalg.lstsq(near.u[: 2 * n], objective(near.rise[: 2 * n]))[0]
            score -= 0.01 * np.sign(steps @ slope)  # It only breaks a tie.
        if (x := problem.first_new(points[np.argsort(-score)], ellipsoid)) is None:
            return None
        self.pending.append(Attempt(x, self.centre, 0.0, None, np.ones(len(self.centre.c))))
        return Trial(x, "probe")

    def _is_better(self, result: Evaluation, weights: Values) -> bool:
        """Whether `result` beats the centre in violation, or else in f."""
        centre = self.centre
        return (_worst(result.c, weights), result.f) < (_worst(centre.c, weights), centre.f)

    def _judge(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """Update the radius after a step that gave all its outputs.

        If noise could hide the predicted gain, the region grows until the gain stands out.
        """
        before, (deviation, centre_bias) = attempt.centre, attempt.noise
        both_feasible = before.feasible and result.feasible
        as_expected = result.f <= objective(expected) + centre_bias + 2 * deviation
        # The models mistake a kink for noise, and there the region must shrink in the end. In a
        # wide region, what looks like noise is the error of the models.
        is_allowed = self.noisy_steps < _NOISY_STEPS * (len(result.x) + 1)
        may_be_noise = deviation and is_allowed and self.radius < FIRST_RADIUS
        if may_be_noise and both_feasible and as_expected:
            self.noisy_steps += 1
            if result.f < before.f + centre_bias:
                self.centre = result
            if before.f - objective(expected) <= 3 * deviation:
                self.radius *= _LEAP
                self.misses = 1
                return
        self._resize(attempt, expected, result)

    def _resize(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """Apply the ratio test: to f at a feasible centre, and otherwise to the violation."""
        before = attempt.centre
        if not before.feasible:
            outcomes = result.c, before.c, constraints(expected)
            now, then, modelled = (_worst(c, attempt.weights) for c in outcomes)
        else:
            then, modelled = before.f, objective(expected)
            now = then + float(attempt.straightening(np.array(result.f - then)))
            if not result.feasible:
                if now < then and not self.misses:
                    # The point is better but infeasible. It corrects the constraints' models, so
                    # try once more at this radius.
                    self.misses = 1
                    return
                now = then
        self._ratio_test(attempt, then - now, max(then - modelled, 0.0))

    def _ratio_test(self, attempt: Attempt, gain: float, predicted: float) -> None:
        """Update the radius by the ratio of the actual to the predicted gain."""
        self.is_exact = abs(gain - predicted) < (1 - _GOOD_RATIO) * predicted
        if gain > 0:
            self.misses = self.probes = 0
        if gain > _GOOD_RATIO * predicted:
            self.radius = max(self.radius * _SHRINK, 2 * attempt.length)
        elif gain > _POOR_RATIO * predicted:
            self.radius = max(self.radius * _SHRINK, attempt.length)
        else:
            # Shrink less in many variables, where too few points cause most misses.
            self.misses += 1
            share = 1 - _SHRINK / len(attempt.x) ** 0.5
            self.radius = max(self.radius / _LEAP, attempt.length * share)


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
