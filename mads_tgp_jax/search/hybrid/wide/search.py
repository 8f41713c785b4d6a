"""Each round fits a region around the incumbent, then tries a few points on the cheap model.

A round that finds nothing narrows the region. After the narrowest comes the whole box again.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.wide.models import ROOM, RegionModels
from mads_tgp_jax.search.hybrid.wide.responses import with_failures
from mads_tgp_jax.spec.box import Box
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction.acquisition import most_promising

_SCALES = 5
_CANDIDATES = 128
_REHEARSING = threading.Lock()  # Factorizations from two threads at once can deadlock JAX.


class _Step(NamedTuple):
    name: str
    doubt: float  # 1 is EI; less leans on the mean
    novelty: float  # the least distance from a known point, in units of the region


_STEPS = (_Step("improvement", 1.0, 0.03), _Step("oracle", 0.3, 0.005))


class WideSearch:
    def __init__(self, n: int, model: TreedGP | None) -> None:
        self._models = RegionModels(model, n)
        self._length = min(n + 4, ROOM)  # of a round
        self._scale, self._left = -1, 0
        self._radius = np.ones(n)
        self._asked: list[Point] = []  # in this round

    def propose(self, state: State) -> Iterator[Trial]:
        with _REHEARSING:
            pass
        while self._left or any(self._begin_round(state) for _ in range(_SCALES)):
            turn, self._left = self._length - self._left, self._left - 1
            step = _STEPS[turn % len(_STEPS) if state.barrier.feasible else 0]
            if (x := self._best_point(state, step)) is not None:
                self._asked.append(x)
                yield Trial(x, step.name)
            elif not self._left:
                return

    def _begin_round(self, state: State) -> bool:
        best, bounds = state.barrier.best.x, state.mesh.bounds
        self._scale += not any((x == best).all() for x in self._asked)
        self._asked = []
        unbounded = 10 * state.mesh.first_frame + np.abs(best)
        span = np.where(np.isfinite(bounds.width), bounds.width, unbounded)
        ratio = 0.25 ** np.sqrt(2 / len(best))  # In many variables, volume falls fast enough.
        share = ratio ** (self._scale % (_SCALES if state.barrier.feasible else 2))
        least = bounds.unit * bounds.granular
        self._radius = np.maximum(share * state.rng.uniform(0.5, 1.5) * span, least)
        x, y = _data(state)
        ready = self._models.fit(x, (x - best) / self._radius, y, _f_min(state), state.rng)
        self._left = self._length if ready else 0
        return ready

    def _best_point(self, state: State, step: _Step) -> Point | None:
        best, bounds, (x, y) = state.barrier.best.x, state.mesh.bounds, _data(state)
        pending = state.cache.pending_points()
        box = Box(*np.clip([best - self._radius, best + self._radius], bounds.lower, bounds.upper))
        goal = self._models.goal(x, y, pending, _f_min(state), step.doubt)
        found, _ = most_promising(goal, box.lower, box.upper, _candidates(state, box))
        for point in state.candidates(found, fine=True):
            gaps = np.abs(np.vstack([x, pending]) - point) / self._radius
            if gaps.max(axis=1).min() > step.novelty:
                return point
        return None


def rehearse(n: int, model: TreedGP | None) -> None:
    """A round on made-up data, so that the real one finds its functions compiled."""
    rng = np.random.default_rng(0)
    x, y, models = rng.random((2 * n + 2, n)), rng.random((2 * n + 2, 1)), RegionModels(model, n)
    # The real round will meet the same error, and report it.
    with _REHEARSING, contextlib.suppress(Exception):
        models.fit(x, x, y, y.min(), rng)
        goal = models.goal(x, y, x[:0], y.min(), 1.0)
        most_promising(goal, np.zeros(n), np.ones(n), rng.random((_CANDIDATES, n)))


def _data(state: State) -> tuple[Points, Outputs]:
    x, y = state.cache.table()
    return x, with_failures(y, [1 + j for j in state.barrier.unrelaxable])


def _f_min(state: State) -> float | None:
    return state.barrier.feasible.f if state.barrier.feasible else None


def _candidates(state: State, box: Box) -> Points:
    """Good points with a few variables drawn afresh: in many variables, few others are any good.

    Those with a better objective than the incumbent count as good, as one change may mend them.
    """
    (x, y), best, rng = state.cache.table(), state.barrier.best, state.rng
    tempting = x[(y[:, 0] < best.f) & (x == box.clip(x)).all(axis=1)]
    origins = np.tile(best.x, (_CANDIDATES, 1))
    if len(tempting):
        origins[::2] = rng.choice(tempting, _CANDIDATES // 2)
    draws = rng.random(origins.shape)
    share = len(best.x) ** -rng.uniform(0, 2, (_CANDIDATES, 1))
    fresh = (draws < share) | (draws == draws.min(axis=1, keepdims=True))
    points = np.where(fresh, rng.uniform(box.lower, box.upper, origins.shape), origins)
    # A quarter move in every variable, mostly by a little.
    moves = rng.uniform(box.lower, box.upper, points[1::4].shape) - best.x
    points[1::4] = best.x + moves * 10 ** rng.uniform(-1.3, 0, (len(moves), 1))
    return points
