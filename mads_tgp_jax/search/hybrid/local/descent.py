"""A derivative-free trust-region method (Conn, Scheinberg and Vicente, 2009) on the run's cache.

A *step* goes to the optimum of quadratic models within the region. A *probe* is a geometry step: it
samples the direction that the data cover least. The region is an ellipsoid that slowly takes the
shape of the models' curvature.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.neighbourhood import Ellipsoid, Neighbourhood, neighbourhood
from mads_tgp_jax.search.hybrid.local.step import best_step, sensitivity
from mads_tgp_jax.search.hybrid.local.taylor import Noise, Taylor
from mads_tgp_jax.search.hybrid.settings import DescentSettings
from mads_tgp_jax.spec.evaluation import Evaluation
from mads_tgp_jax.spec.outputs import CONSTRAINTS, constraints, objective

_SHORTEST_PROBE = 0.15  # of the radius; one cut shorter by known constraints adds too little
_FUTILE_PROBES = 1  # One is allowed, since the other side may work.


class Attempt(NamedTuple):
    """A point under evaluation, with what is needed to judge its result."""

    x: Point
    centre: Evaluation
    length: float  # in the units of the radius
    expected: Values | None  # the outputs that the models predicted; None for a probe
    weights: Values  # make the constraints' violations comparable
    noise: Noise = Noise()


class Descent(Remembering):
    """One descent: call `absorb`, then `propose`. The radius is in units of the first frame."""

    remembered: ClassVar[tuple[str, ...]] = (
        "centre",
        "radius",
        "_shape",
        "_misses",
        "_probes",
        "_noisy_steps_left",
        "_jump",
        "_uncovered",
        "_futile",
    )

    def __init__(self, centre: Evaluation, radius: float, settings: DescentSettings) -> None:
        self.centre, self.radius, self._settings = centre, radius, settings
        self._shape = np.eye(len(centre.x))  # the ellipsoid's axes at a radius of 1
        self._pending: list[Attempt] = []
        self._jump = np.inf  # the height of a jump nearby
        self._misses = self._probes = 0  # since the last step that gained
        self._uncovered = np.inf  # how many directions lacked data at the last probe
        self._futile = 0  # the probes since the last step that covered none
        # The models mistake a kink for noise, and there the region must shrink in the end.
        # So only a limited number of results may be put down to noise.
        self._noisy_steps_left = settings.noisy_steps * (len(centre.x) + 1)

    def save(self) -> Memory:
        return super().save() | {"pending": self._pending}

    @classmethod
    def restored(cls, saved: Memory, state: State, settings: DescentSettings) -> Self:
        descent = cls(saved["centre"], saved["radius"], settings)
        descent.restore(saved, state)
        attempts = (Attempt(*fields) for fields in saved["pending"])
        descent._pending = [own._replace(noise=Noise(*own.noise)) for own in attempts]
        return descent

    def absorb(self, state: State) -> None:
        """Judge the steps whose results have come in."""
        pending, self._pending = self._pending, []
        for attempt in pending:
            if (result := state.cache.find(attempt.x)) is None:
                if state.cache.is_pending(attempt.x):
                    self._pending.append(attempt)
                continue
            usable, weights = state.barrier.admits(result), attempt.weights
            if usable and self._is_better(result, weights):
                self.centre = result
            if attempt.expected is not None and usable:
                surprise = result.f - objective(attempt.expected)
                if surprise > self._jump / 2:  # A wall will keep the next step from this point.
                    self.radius *= self._settings.shrink_on_failure
                    continue
                if surprise > self._jump / 5:  # Half way up, so it was no jump.
                    self._jump = np.inf
                self._judge(attempt, attempt.expected, result)
            elif attempt.expected is not None:
                # Only a little, since a separating plane will keep the next step from this point.
                self.radius *= self._settings.shrink_on_failure

    def _is_better(self, result: Evaluation, weights: Values) -> bool:
        return _rank(result, weights) < _rank(self.centre, weights)

    def _judge(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """Update the radius after a step that gave all its outputs.

        If noise could hide the predicted gain, the region grows until the gain stands out.
        """
        before, (deviation, centre_bias) = attempt.centre, attempt.noise
        both_feasible = before.feasible and result.feasible
        as_expected = result.f <= objective(expected) + centre_bias + 2 * deviation
        # In a wide region, what looks like noise is the error of the models.
        may_be_noise = self._noisy_steps_left and self.radius < self._settings.first_radius
        if deviation and may_be_noise and both_feasible and as_expected:
            self._noisy_steps_left -= 1
            if result.f < before.f + centre_bias:
                self.centre = result
            if before.f - objective(expected) <= 3 * deviation:
                self.radius, self._misses = self._settings.growth_in_noise * self.radius, 1
                return
        self._resize(attempt, expected, result)

    def move_to(self, state: State, centre: Evaluation) -> None:
        """Go on from a point found elsewhere. After a long move, the learnt shape is dropped."""
        length = float(state.mesh.distance(centre.x, self.centre.x))
        if length > 100 * self.radius:
            self._shape, self._jump = np.eye(len(centre.x)), np.inf
        self.centre, self.radius = centre, max(self.radius, length / 2)

    def propose(self, state: State) -> Trial | None:
        """A step or a probe. None if there is nothing to try at this radius, which then shrinks."""
        settings, ellipsoid, trial = self._settings, self._ellipsoid(state), None
        if ellipsoid.moving.any():
            near = neighbourhood(state, self.centre, ellipsoid, self._jump, settings)
            self._jump = near.jump
            pending = ellipsoid.steps(state.cache.pending_points())
            coverage, directions = _coverage(np.vstack([near.u, pending]))
            is_stepping = any(attempt.expected is not None for attempt in self._pending)
            needed = settings.min_coverage_after_miss if self._misses else settings.min_coverage
            can_step = len(near.u) > 0 and not is_stepping
            lacking = directions[coverage < needed] if can_step else directions
            if not is_stepping and not self._may_probe(coverage / settings.min_coverage_after_miss):
                lacking = directions[:0]
            if len(lacking) and not state.domain.constrained:
                trial = self._probe(state, ellipsoid, near, lacking[0])
            else:
                # Known constraints may leave no room in a direction, which then needs no probe.
                probes = (self._probe(state, ellipsoid, near, direction) for direction in lacking)
                trial = next(filter(None, probes), None)
                if trial is None and can_step:
                    trial = self._step(state, ellipsoid, near)
        if trial is None or trial.step != "probe":
            self._uncovered, self._futile = np.inf, 0
        if trial is None:
            self.radius *= settings.shrink_when_idle
            self._misses += 1
        return trial

    def _may_probe(self, coverage: Values) -> bool:
        """A probe that fails or meets a jump covers nothing, and would be repeated without end."""
        before, self._uncovered = self._uncovered, float((1 - coverage).clip(0).sum())
        self._futile += self._uncovered > before - 0.01
        if self._futile > _FUTILE_PROBES:
            self.radius *= self._settings.shrink_on_failure
        return self._futile <= _FUTILE_PROBES

    def amend(self, x: Point | None) -> None:
        """The last proposal was rounded to `x`. None: it was dropped, so shrink as if idle."""
        attempt = self._pending.pop()
        if x is None:
            self.radius *= self._settings.shrink_when_idle
        else:
            self._pending.append(attempt._replace(x=x))

    def _ellipsoid(self, state: State) -> Ellipsoid:
        bounds, frame = state.mesh.bounds, state.mesh.first_frame
        far = np.abs(self.centre.x / frame).max(where=~np.isfinite(bounds.span), initial=0)
        self.radius = min(self.radius, self._settings.largest_radius * (1 + far), 1e100)
        # A granular variable is held fixed once the region holds no other value of it.
        moving = (~bounds.granular | (self.radius * frame > bounds.unit)) & ~bounds.categorical
        if len(self._shape) != moving.sum():
            self._shape = np.eye(moving.sum())
        return Ellipsoid(self.centre.x, moving, self.radius * frame[moving, None] * self._shape)

    def _step(self, state: State, ellipsoid: Ellipsoid, near: Neighbourhood) -> Trial | None:
        centre, model = self.centre, Taylor(near.u, near.rise)
        c, weights = centre.c[constraints(near.smooth)], np.ones(len(centre.c))
        weights[constraints(near.smooth)] = 1 / constraints(sensitivity(model))
        step = best_step(model, c, near.region)
        self._shape = reshaped(
            self._shape, model, c + constraints(model.rise(step)), self._settings
        )
        for x in state.candidates(ellipsoid.points(step[None]), fine=True, scale=ellipsoid.extent):
            (step,) = ellipsoid.steps(x[None])
            expected, length = centre.outputs, float(np.linalg.norm(step))
            expected[near.smooth] += model.rise(step)
            is_promising = objective(expected) < centre.f or not centre.feasible
            if length > self._settings.shortest_step and is_promising:
                self._pending.append(
                    Attempt(
                        x, centre, min(length, 1) * self.radius, expected, weights, model.noise()
                    )
                )
                return Trial(x, "trust region")
        return None

    def _probe(
        self, state: State, ellipsoid: Ellipsoid, near: Neighbourhood, direction: Point
    ) -> Trial | None:
        """Along `direction` or against it: the side with more room, or else the downhill one."""
        self._probes += 1
        if self._probes % 2 == 0:
            self._misses = 0
        both_ways = self._settings.probe_length * np.array([direction, -direction])
        points = state.mesh.bounds.clip(ellipsoid.points(both_ways))
        if state.domain.constrained:
            points = state.pulled_in(points, ellipsoid.extent)
            points = points[np.abs(ellipsoid.steps(points) @ direction) > _SHORTEST_PROBE]
        steps, n = ellipsoid.steps(points), len(direction)
        excess = np.maximum(steps @ near.region.normals.T - near.region.offsets, 0).sum(axis=1)
        score = np.abs(steps @ direction) - 2 * excess
        if len(near.u) > n:
            slope = np.linalg.lstsq(near.u[: 2 * n], objective(near.rise[: 2 * n]))[0]
            score -= 0.01 * np.sign(steps @ slope)
        for x in state.candidates(points[np.argsort(-score)], fine=True, scale=ellipsoid.extent):
            self._pending.append(Attempt(x, self.centre, 0.0, None, np.ones(len(self.centre.c))))
            return Trial(x, "probe")
        return None

    def _resize(self, attempt: Attempt, expected: Values, result: Evaluation) -> None:
        """The ratio test: actual over predicted gain, in violation if the centre is infeasible."""
        before = attempt.centre
        if not before.feasible:
            now, then, modelled = (
                _worst(c, attempt.weights) for c in (result.c, before.c, constraints(expected))
            )
        else:
            now, then, modelled = result.f, before.f, objective(expected)
            if not result.feasible:
                if now < then and not self._misses:
                    # Better but infeasible. The point corrects the constraints' models, so
                    # try once more at this radius.
                    self._misses = 1
                    return
                now = then
        self._ratio_test(attempt, then - now, max(then - modelled, 0.0))

    def _ratio_test(self, attempt: Attempt, gain: float, predicted: float) -> None:
        if gain > 0:
            self._misses = self._probes = 0
        if gain > self._settings.good_ratio * predicted:
            self.radius = max(self.radius / 1.5, 2 * attempt.length)
        elif gain > self._settings.poor_ratio * predicted:
            self.radius = max(self.radius / 2, attempt.length)
        else:
            # Shrink less in many variables, where too few points cause most misses.
            self._misses += 1
            self.radius = max(self.radius / 4, attempt.length * (1 - 0.6 / len(attempt.x) ** 0.5))


def reshaped(shape: np.ndarray, model: Taylor, c: Values, settings: DescentSettings) -> np.ndarray:
    """`shape` at the same volume, but shorter where the objective or an active constraint bends."""
    scale = sensitivity(model)
    active = np.ones(len(scale), dtype=bool)
    active[CONSTRAINTS] = c / constraints(scale) > -0.3
    values, vectors = np.linalg.eigh(model.hessian[active] / scale[active, None, None])
    bend, vectors = np.linalg.eigh(np.einsum("oik,ok,ojk->ij", vectors, np.abs(values), vectors))
    bend = np.abs(bend) + 0.01 * (1 + bend[-1])
    axes, lengths, _ = np.linalg.svd(
        shape @ vectors * bend ** (-settings.reshaping_rate / len(bend))
    )
    logs = np.log(np.maximum(lengths, lengths[0] / settings.max_axis_ratio))
    return axes * np.exp(logs - logs.mean())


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
