"""Bayesian optimization with treed GPs, in a region around the incumbent.

Each round fits the models once and then proposes a few points. A round that does not improve the
incumbent narrows the region. After the narrowest comes the whole box again.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.memory import Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.settings import WideSettings
from mads_tgp_jax.search.hybrid.wide.models import RegionModels
from mads_tgp_jax.search.hybrid.wide.region import region_box, region_radius
from mads_tgp_jax.search.hybrid.wide.responses import with_failures
from mads_tgp_jax.spec.box import Box
from mads_tgp_jax.spec.outputs import column_of, objective
from mads_tgp_jax.tgp.device import optimized
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction.acquisition import most_promising


class Criterion(NamedTuple):
    """A way to choose a point on the models."""

    name: str  # its step in the history
    deviation_scale: float  # 1 is EI; less leans on the mean
    least_gap: float  # from a known point, in units of the region's radius


class WideSearch(Remembering):
    """Takes turns between the point of most expected improvement and that of least mean."""

    remembered = ("_left", "_scale", "_radius", "_asked")

    def __init__(self, n: int, model: TreedGP | None, settings: WideSettings) -> None:
        self._settings, self._models = settings, RegionModels(model, n, settings)
        self._quick_start = settings.quick_start if model is None else 0
        self._criteria: tuple[Criterion, ...] = (
            Criterion("improvement", 1.0, settings.improvement_gap),
            Criterion("oracle", settings.oracle_deviation, settings.oracle_gap),
        )
        self._length = min(n + 4, settings.new_points)  # the points of a round
        self._left = 0  # of those, in this round
        self._scale = -1  # how many times the region has narrowed
        self._radius = np.ones(n)
        self._asked: list[Point] = []  # in this round
        self._fitted = False  # in this process

    def propose(self, state: State) -> Iterator[Trial]:
        if self._left and not self._fitted and not self._fit(state):  # resumed within a round
            self._left = 0
        while self._left or any(self._begin_round(state) for _ in range(self._settings.scales)):
            turn, self._left = self._length - self._left, self._left - 1
            criterion = self._criteria[turn % len(self._criteria) if state.barrier.feasible else 0]
            with self._compiling(state):
                x = self._best_point(state, criterion)
            if x is not None:
                self._asked.append(x)
                yield Trial(x, criterion.name)
            elif not self._left:
                return

    def _begin_round(self, state: State) -> bool:
        """Choose the next region and fit it. False if it has nothing to model."""
        best, bounds, settings = state.barrier.best.x, state.mesh.bounds, self._settings
        self._scale += not any((x == best).all() for x in self._asked)
        self._asked = []
        unbounded = 10 * state.mesh.first_frame + np.abs(best)
        span = np.where(np.isfinite(bounds.span), bounds.span, unbounded)
        # In many variables a milder narrowing already removes most of the volume.
        ratio = settings.narrowing ** np.sqrt(2 / len(best))
        share = ratio ** (self._scale % (settings.scales if state.barrier.feasible else 2))
        self._radius = region_radius(bounds, share * state.rng.uniform(0.5, 1.5) * span)
        self._left = self._length if self._fit(state) else 0
        return self._left > 0

    def _fit(self, state: State) -> bool:
        (x, y), best = _data(state), state.barrier.best.x
        bounds = state.mesh.bounds
        u = bounds.offsets(x, best) / self._radius
        with self._compiling(state):
            self._fitted = self._models.fit(x, u, y, _f_min(state), state.rng, bounds.levels)
        return self._fitted

    def _compiling(self, state: State) -> contextlib.AbstractContextManager[None]:
        """A short run spends more time compiling its models than running them."""
        return optimized(len(state.cache.table()[0]) > self._quick_start)

    def _best_point(self, state: State, criterion: Criterion) -> Point | None:
        box, (x, y), pending = self._region(state), _data(state), state.cache.pending_points()
        goal = self._models.goal(x, y, pending, _f_min(state), criterion.deviation_scale)
        candidates = scattered(state, box, self._settings.candidates)
        found, _ = most_promising(goal, box.lower, box.upper, candidates)
        if len(state.domain.inside(found)) < len(found):
            # The ascent does not see the known constraints. So move its ends inside, and rank them
            # again, without steps, beside the candidates that lie inside.
            allowed = np.vstack(
                [state.pulled_in(found, self._radius), state.domain.inside(candidates)]
            )
            found, _ = most_promising(
                goal, box.lower, box.upper, np.resize(allowed, candidates.shape), 0.0
            )
        return self._first_apart(state, found, criterion)

    def _region(self, state: State) -> Box:
        return region_box(state.mesh.bounds, state.barrier.best.x, self._radius)

    def _first_apart(self, state: State, points: Points, criterion: Criterion) -> Point | None:
        """The first that is not too near a point that has been asked for."""
        asked = np.vstack([state.cache.table()[0], state.cache.pending_points()])
        for point in state.candidates(points, fine=True, scale=self._radius):
            gaps = np.abs(asked - point) / self._radius
            if gaps.max(axis=1).min() > criterion.least_gap:
                return point
        return None


def rehearse(n: int, model: TreedGP | None, settings: WideSettings) -> None:
    """Run a round on random data, so that the real one finds its functions compiled."""
    rng = np.random.default_rng(0)
    x, y = rng.random((2 * n + 2, n)), rng.random((2 * n + 2, 1))
    models = RegionModels(model, n, settings)
    # The real round will meet the same error, and report it.
    with contextlib.suppress(Exception), optimized(model is not None):
        models.fit(x, x, y, y.min(), rng)
        goal = models.goal(x, y, x[:0], y.min(), 1.0)
        most_promising(goal, np.zeros(n), np.ones(n), rng.random((settings.candidates, n)))


def _data(state: State) -> tuple[Points, Outputs]:
    x, y = state.cache.table()
    return x, with_failures(y, [column_of(j) for j in state.barrier.unrelaxable])


def _f_min(state: State) -> float | None:
    return state.barrier.feasible.f if state.barrier.feasible else None


def scattered(state: State, box: Box, count: int) -> Points:
    """Starts for the ascent: good points with a random few of their variables drawn afresh.

    In many variables a wholly random point is rarely good (as in DYCORS, Regis and Shoemaker,
    2013). Half start from points with a better objective than the incumbent's, if there are any,
    since one change may make those feasible.
    """
    (x, y), best, rng = state.cache.table(), state.barrier.best, state.rng
    infeasible = x[(objective(y) < best.f) & (x == box.clip(x)).all(axis=1)]
    origins = np.tile(best.x, (count, 1))
    if len(infeasible):
        origins[::2] = rng.choice(infeasible, count // 2)
    draws = rng.random(origins.shape)
    share = len(best.x) ** -rng.uniform(0, 2, (count, 1))
    fresh = (draws < share) | (draws == draws.min(axis=1, keepdims=True))
    points = np.where(fresh, rng.uniform(box.lower, box.upper, origins.shape), origins)
    # A quarter move in every variable, mostly by a little.
    moves = rng.uniform(box.lower, box.upper, points[1::4].shape) - best.x
    points[1::4] = best.x + moves * 10 ** rng.uniform(-1.3, 0, (len(moves), 1))
    for i, levels in state.mesh.bounds.levels.items():
        points[:, i] = np.where(fresh[:, i], rng.choice(levels, count), origins[:, i])
    return points
