"""Expected hypervolume improvement (Emmerich, 2005) on the treed GPs of several objectives.

It weighs in one measure a gap to fill, an end to extend and a stretch of the front to push forward.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.memory import Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.search.hybrid.wide.models import RegionModels
from mads_tgp_jax.search.hybrid.wide.region import region_box, region_radius
from mads_tgp_jax.search.hybrid.wide.responses import with_failures
from mads_tgp_jax.spec.box import Box
from mads_tgp_jax.spec.outputs import constraints
from mads_tgp_jax.spec.pareto import Columns
from mads_tgp_jax.tgp.device import float64, optimized
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction.conditioned import condition, moments

_CANDIDATES, _PARENTS, _GENERATIONS = 128, 8, 4
_SAMPLES = 8  # of the objectives at a candidate


class HypervolumeSearch(Remembering):
    """Each round fits a region around a point of the front, and proposes a few points in it."""

    remembered = ("_rounds",)  # A new process has no models, so it begins a new round.

    def __init__(self, n: int, model: TreedGP | None, settings: HybridSettings) -> None:
        self._settings, self._wide = settings.front, settings.wide
        self._models = RegionModels(model, n, settings.wide)
        self._left = self._rounds = 0
        self._centre, self._radius = np.zeros(n), np.ones(n)
        self._fitted = False  # in this process

    def propose(self, state: State) -> Iterator[Trial]:
        if not isinstance(front := state.barrier, Front) or not front.members:
            return
        while True:
            with optimized(len(state.cache) > self._wide.quick_start):
                if not self._left or not self._fitted:
                    self._begin_round(state, front)
                self._left -= 1
                x = self._best_point(state, front) if self._fitted else None
            if x is None:
                self._left = 0
                return
            yield Trial(x, "hypervolume")

    def _begin_round(self, state: State, front: Front) -> None:
        bounds, centre = state.mesh.bounds, front.choose(lambda *_: 1.0, state.rng).centre
        span = np.where(np.isfinite(bounds.span), bounds.span, 10 * state.mesh.first_frame)
        share = self._settings.shares[self._rounds % len(self._settings.shares)]
        self._centre, self._radius = centre.x, region_radius(bounds, share * span)
        self._left, self._rounds = self._settings.refit, self._rounds + 1
        x, y = _data(state)
        u = bounds.offsets(x, centre.x) / self._radius
        self._fitted = self._models.fit(x, u, y, centre.objectives, state.rng, bounds.levels)

    def _best_point(self, state: State, front: Front) -> Point | None:
        """By a few generations of random moves from the best candidates."""
        box = region_box(state.mesh.bounds, self._centre, self._radius)
        members = np.array([own.x for own in front.members])
        parents = np.vstack([self._centre, members[(members == box.clip(members)).all(axis=1)]])
        score, best, scores = self._scorer(state, front), parents[:0], np.empty(0)
        for generation in range(_GENERATIONS):
            points = _offspring(state, parents, box, generation)
            gains = score(points)
            if state.domain.constrained:
                gains *= [state.domain.contains(x) for x in points]
            points, gains = np.vstack([best, points]), np.append(scores, gains)
            order = np.argsort(-gains)[:_PARENTS]
            parents, best, scores = points[order], points[order], gains[order]
        return next(iter(state.candidates(best[scores > 0], fine=True)), None)

    def _scorer(self, state: State, front: Front) -> Callable[[Points], Values]:
        """The expected gain in hypervolume at each point, times its chance of being feasible."""
        f, settings = np.array([own.objectives for own in front.members]), self._settings
        predict, n = self._predictor(state, f[0]), len(self._centre)
        if len(pending := state.cache.pending_points()[:_CANDIDATES]):  # They count as predicted.
            samples, _ = predict(np.resize(pending, (_CANDIDATES, n)))
            f = np.vstack([f, np.median(samples[: len(pending)], axis=1)])
        lowest = np.sort(state.cache.objectives(), axis=0)[: 2 * n + 2]
        span = np.maximum(np.ptp(f, axis=0), settings.least_span * np.nanstd(lowest, axis=0))
        ideal, span = f.min(axis=0), span + 1e-100
        columns = Columns((f - ideal) / span, 10 ** state.rng.uniform(*settings.margins), state.rng)

        def score(points: Points) -> Values:
            samples, chance = predict(points)
            return chance * columns.added((samples - ideal) / span).mean(axis=1)

        return score

    def _predictor(self, state: State, flat: Values) -> Callable[[Points], tuple[Outputs, Values]]:
        """Samples of the objectives at each point, and its chance of being feasible.

        An objective that has not varied has no model, and keeps its value in `flat`.
        """
        (x, y), warps, k = _data(state), self._models.warps, len(flat)
        scale = self._settings.deviations[self._left % len(self._settings.deviations)]
        goal = self._models.goal(x, y, x[:0], warps[0].zero if 0 in warps else None, scale)
        outputs = [own for own in (goal.objective, *goal.constraints) if own is not None]
        level, spread = np.array([own.structure.scaling[2:] for own in outputs]).T[..., None, None]
        with float64(goal.device):
            model = condition(goal.shape, outputs)
        normal = ndtri((state.rng.permuted([range(_SAMPLES)] * k, axis=1) + 0.5) / _SAMPLES)
        draws = np.arange(_SAMPLES) % goal.shape.draws

        def predict(points: Points) -> tuple[Outputs, Values]:
            with float64(goal.device):
                mean, variance = moments(goal.shape, model, points)[:, : len(outputs)]
            mean, deviation = level + spread * mean, scale * spread * np.sqrt(variance) + 1e-100
            samples, chance = np.tile(flat, (len(points), _SAMPLES, 1)), np.ones(len(points))
            for (j, warp), m, s in zip(warps.items(), mean, deviation, strict=True):
                if j < k:
                    samples[..., j] = warp.inverse(m[draws].T + normal[j] * s[draws].T)
                else:
                    chance *= ndtr(-m / s).mean(axis=0)
            return samples, chance

        return predict


def _data(state: State) -> tuple[Points, Outputs]:
    (x, y), f = state.cache.table(), state.cache.objectives()
    flags = [f.shape[1] + j for j in state.barrier.unrelaxable]
    return x, with_failures(np.hstack([f, constraints(y)]), flags)


def _offspring(state: State, parents: Points, box: Box, generation: int) -> Points:
    """Each lies on the line through two parents, with some variables moved at a random scale."""
    rng, bounds = state.rng, state.mesh.bounds
    own, other = rng.choice(parents, (2, _CANDIDATES))
    along = rng.uniform(-0.5, 1, (_CANDIDATES, 1)) * rng.integers(2, size=(_CANDIDATES, 1))
    sizes = 10 ** rng.uniform(-2.5, -0.4 * generation, (_CANDIDATES, 1))
    moves = rng.random(own.shape) < rng.uniform(0.3, 1.3, (_CANDIDATES, 1))
    steps = sizes * box.width * rng.normal(size=own.shape) / 2
    points = own + along * (other - own) + moves * steps
    for i, levels in bounds.levels.items():
        points[:, i] = np.where(rng.random(len(own)) < 0.2, rng.choice(levels, len(own)), own[:, i])
    return bounds.clip(box.clip(points))
