"""A trust-region descent over the shared cache.

It steps to the models' optimum, or probes where the points say too little to fit them. The region
is an ellipsoid that slowly takes the shape of the models' curvature.
"""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.neighbourhood import Chart, Neighbourhood, neighbourhood
from mads_tgp_jax.search.hybrid.local.step import best_step, sensitivity
from mads_tgp_jax.search.hybrid.local.taylor import Noise, Taylor
from mads_tgp_jax.spec.evaluation import Evaluation

_LARGEST_RADIUS = 10.0
_SHORTEST_STEP = 0.01  # of the radius
_BLIND, _DIM = 1e-3, 0.02  # Coverage below these calls for a probe: always, and after a miss.
_RESHAPING = 0.3  # how fast the region follows the curvature
_LONGEST_AXIS = 1e4  # over the shortest


class _Attempt(NamedTuple):
    x: Point
    centre: Evaluation
    length: float
    expected: Values | None  # the outputs that the models predicted; None for a probe
    weights: Values  # make the constraints' violations comparable
    noise: Noise = Noise()


class Descent:
    """The radius is in units of the first frame."""

    def __init__(self, centre: Evaluation, radius: float) -> None:
        self.centre, self.radius = centre, radius
        self._shape = np.eye(len(centre.x))
        self._out: list[_Attempt] = []
        self._misses = self._probes = 0
        self._patience = 6 * (len(centre.x) + 1)  # Kinks look like noise too, so it runs out.

    def absorb(self, state: State) -> None:
        """Judge the steps whose results have come in."""
        out, self._out = self._out, []
        for attempt in out:
            if (result := state.cache.find(attempt.x)) is None:
                self._out.append(attempt)
                continue
            usable, weights = state.barrier.admits(result), attempt.weights
            if usable and _rank(result, weights) < _rank(self.centre, weights):
                self.centre = result
            if attempt.expected is not None and usable:
                self._judge(attempt, attempt.expected, result)
            elif attempt.expected is not None:
                self.radius *= 0.85  # The next fence does the rest.

    def _judge(self, attempt: _Attempt, expected: Values, result: Evaluation) -> None:
        """A step that noise explains says nothing against the region, which must outgrow it."""
        before, (deviation, luck) = attempt.centre, attempt.noise
        feasible = (before.c <= 0).all() and (result.c <= 0).all()
        as_expected = result.f <= expected[0] + luck + 2 * deviation
        if deviation and self._patience and feasible and as_expected:
            self._patience -= 1
            if result.f < before.f + luck:
                self.centre = result
            if before.f - expected[0] <= 3 * deviation:
                self.radius, self._misses = 2.5 * self.radius, 1
                return
        self._resize(attempt, expected, result)

    def move_to(self, state: State, centre: Evaluation) -> None:
        length = float(np.linalg.norm((centre.x - self.centre.x) / state.mesh.first_frame))
        if length > 100 * self.radius:
            self._shape = np.eye(len(centre.x))
        self.centre, self.radius = centre, max(self.radius, length / 2)

    def propose(self, state: State) -> Trial | None:
        """None if there is nothing to try at this radius, which then shrinks."""
        chart, trial = self._chart(state), None
        if chart.moving.any():
            near = neighbourhood(state, self.centre, chart)
            pending = chart.steps(state.cache.pending_points())
            coverage, direction = _least_explored(np.vstack([near.u, pending]))
            is_stepping = any(attempt.expected is not None for attempt in self._out)
            if coverage < (_DIM if self._misses else _BLIND) or is_stepping or len(near.u) == 0:
                trial = self._probe(state, chart, near, direction)
            else:
                trial = self._step(state, chart, near)
        if trial is None:
            self.radius *= 0.3
            self._misses += 1
        return trial

    def _chart(self, state: State) -> Chart:
        bounds, frame = state.mesh.bounds, state.mesh.first_frame
        far = np.abs(self.centre.x / frame).max(where=~np.isfinite(bounds.width), initial=0)
        self.radius = min(self.radius, _LARGEST_RADIUS * (1 + far), 1e100)
        # A granular variable sits out once the region holds no other value of it.
        moving = ~bounds.granular | (self.radius * frame > bounds.unit)
        if len(self._shape) != moving.sum():
            self._shape = np.eye(moving.sum())
        return Chart(self.centre.x, moving, self.radius * frame[moving, None] * self._shape)

    def _step(self, state: State, chart: Chart, near: Neighbourhood) -> Trial | None:
        centre, model = self.centre, Taylor(near.u, near.rise)
        c, weights = centre.c[near.smooth[1:]], np.ones(len(centre.c))
        weights[near.smooth[1:]] = 1 / sensitivity(model)[1:]
        step = best_step(model, c, near.region)
        self._shape = _reshaped(self._shape, model, c + model.rise(step)[1:])
        for x in state.candidates(chart.points(step[None]), fine=True):
            (step,) = chart.steps(x[None])
            expected, length = np.append(centre.f, centre.c), float(np.linalg.norm(step))
            expected[near.smooth] += model.rise(step)
            if length > _SHORTEST_STEP and (expected[0] < centre.f or (centre.c > 0).any()):
                self._out.append(
                    _Attempt(
                        x, centre, min(length, 1) * self.radius, expected, weights, model.noise()
                    )
                )
                return Trial(x, "trust region")
        return None

    def _probe(
        self, state: State, chart: Chart, near: Neighbourhood, direction: Point
    ) -> Trial | None:
        """Along `direction` or against it: the side with more room, or else the downhill one."""
        self._probes += 1
        if self._probes % 2 == 0:
            self._misses = 0
        points = state.mesh.bounds.clip(chart.points(0.7 * np.array([direction, -direction])))
        steps, n = chart.steps(points), len(direction)
        trespass = np.maximum(steps @ near.region.normals.T - near.region.offsets, 0).sum(axis=1)
        score = np.abs(steps @ direction) - 2 * trespass
        if len(near.u) > n:
            slope = np.linalg.lstsq(near.u[: 2 * n], near.rise[: 2 * n, 0])[0]
            score -= 0.01 * np.sign(steps @ slope)
        for x in state.candidates(points[np.argsort(-score)], fine=True):
            self._out.append(_Attempt(x, self.centre, 0.0, None, np.ones(len(self.centre.c))))
            return Trial(x, "probe")
        return None

    def _resize(self, attempt: _Attempt, expected: Values, result: Evaluation) -> None:
        """By the ratio of the gain to the predicted gain."""
        before = attempt.centre
        if (before.c > 0).any():
            now, then, hoped = (
                _worst(c, attempt.weights) for c in (result.c, before.c, expected[1:])
            )
        else:
            now, then, hoped = result.f, before.f, expected[0]
            if (result.c > 0).any():
                if now < then and not self._misses:
                    self._misses = 1  # The models learn most from this near miss: try again.
                    return
                now = then
        gain, predicted = then - now, max(then - hoped, 0.0)
        if gain > 0:
            self._misses = self._probes = 0
        if gain > 0.6 * predicted:
            self.radius = max(self.radius / 1.5, 2 * attempt.length)
        elif gain > 0.1 * predicted:
            self.radius = max(self.radius / 2, attempt.length)
        else:
            # In many variables a miss is more often for want of points than for a wide region.
            self._misses += 1
            self.radius = max(self.radius / 4, attempt.length * (1 - 0.6 / len(result.x) ** 0.5))


def _reshaped(shape: np.ndarray, model: Taylor, c: Values) -> np.ndarray:
    """A little shorter where the objective or an active constraint bends, at the same volume."""
    scale = sensitivity(model)
    active = np.append(True, c / scale[1:] > -0.3)
    values, vectors = np.linalg.eigh(model.hessian[active] / scale[active, None, None])
    bend, vectors = np.linalg.eigh(np.einsum("oik,ok,ojk->ij", vectors, np.abs(values), vectors))
    bend = np.abs(bend) + 0.01 * (1 + bend[-1])
    axes, lengths, _ = np.linalg.svd(shape @ vectors * bend ** (-_RESHAPING / len(bend)))
    logs = np.log(np.maximum(lengths, lengths[0] / _LONGEST_AXIS))
    return axes * np.exp(logs - logs.mean())


def _least_explored(u: Points) -> tuple[float, Point]:
    """How much the points at about the radius say of the direction that they say least of."""
    weighted = u / (1 + (u**2).sum(axis=1, keepdims=True) / 4)
    values, vectors = np.linalg.eigh(weighted.T @ weighted)
    return float(values[0]), vectors[:, 0]


def _worst(c: Values, weights: Values) -> float:
    return float((c * weights).max(initial=0.0))


def _rank(evaluation: Evaluation, weights: Values) -> tuple[float, float]:
    return _worst(evaluation.c, weights), evaluation.f
