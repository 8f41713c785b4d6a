"""The MADS loop: figure 2 of the paper."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.cache import Evaluation, key
from mads_tgp_jax.mads.poll import poll_points
from mads_tgp_jax.mads.state import Method, State, Trial

_LAST_CHANCES = 5  # A search is random, and may find a point after finding none.


class Mads:
    """`trials` yields the points to evaluate, and `record` takes their results in any order.

    It never waits. An iteration ends while its slowest points are still out, and one of those
    that then succeeds brings back the frame that it was proposed with.
    """

    def __init__(self, state: State, method: Method, min_mesh_size: float) -> None:
        self.state = state
        self._method, self._min_mesh_size = method, min_mesh_size
        self._success = Success.NONE
        self._already_tried = 0

    @property
    def converged(self) -> bool:
        return not self.state.barrier.centres() or self.state.mesh.finer_than(self._min_mesh_size)

    def resume(self, frame: Point, iteration: int, tried: int, converged: bool) -> None:
        """Go on within an iteration, in which `tried` points have failed."""
        self.state.mesh = self.state.mesh.with_frame(frame, converged)
        self.state.iteration, self._already_tried = iteration, tried

    def trials(self, first: Iterable[Trial]) -> Iterator[Trial | None]:
        """None means that it has converged, unless a result that is still out says otherwise."""
        state = self.state
        yield from self._unseen(first)
        state.barrier.tighten(Success.NONE)
        state.last_move, self._success = None, Success.NONE
        while True:
            while self.converged and not (self._success is Success.DOMINATING and state.last_move):
                yield from self._search_on()
            yield from self._iterate()
            self._update()

    def record(self, evaluation: Evaluation, frame: Point) -> Success:
        """Take in a point of the cache, which was proposed with `frame`."""
        state = self.state
        success, beaten = state.barrier.insert(evaluation)
        self._success = max(self._success, success)
        if success is Success.DOMINATING and beaten is not None:
            state.last_move = (beaten.x, evaluation.x)
            if (frame > state.mesh.frame).any():
                state.mesh = state.mesh.with_frame(np.maximum(frame, state.mesh.frame))
        return success

    def _search_on(self) -> Iterator[Trial | None]:
        """After convergence, a persistent method looks for a better basin while it has ideas."""
        state, known = self.state, len(self.state.cache) + len(self.state.cache.pending)
        if self._method.persistent and state.barrier.centres() and len(state.mesh.level):
            for search in self._method.searches * _LAST_CHANCES:
                for trial in self._unseen(search.propose(state)):
                    yield trial
                    if self._success is Success.DOMINATING and state.last_move is not None:
                        move = np.abs(np.subtract(*state.last_move))
                        state.mesh = state.mesh.with_frame(np.maximum(move, state.mesh.frame))
                        return
        if known == len(state.cache) + len(state.cache.pending):
            yield None

    def _iterate(self) -> Iterator[Trial]:
        """Step 1, up to the first success. It goes round again while most of its points are out."""
        asked: list[bytes] = []
        while self._success is not Success.DOMINATING:
            before, skipped, self._already_tried = len(asked), self._already_tried, 0
            for trial in itertools.islice(self._unseen(self._search_then_poll()), skipped, None):
                asked.append(key(trial.x))
                yield trial
                if self._success is Success.DOMINATING:
                    return
            out = sum(point in self.state.cache.pending for point in asked)
            if 2 * out <= len(asked) or len(asked) == before:
                return

    def _search_then_poll(self) -> Iterator[Trial]:
        """Steps 1.1 and 1.2. Lazy, so nothing is computed for a step that a success skips."""
        state = self.state
        for search in self._method.searches:
            yield from search.propose(state)
        points = poll_points(state.mesh, state.barrier.centres(), state.rng)
        points = state.cache.unseen(points, state.mesh.frame)
        if len(points):
            yield from (Trial(x, "poll") for x in self._method.ordering.sort(state, points))

    def _unseen(self, trials: Iterable[Trial]) -> Iterator[Trial]:
        for trial in trials:
            for x in self.state.cache.unseen(trial.x[None], self.state.mesh.frame):
                yield Trial(x, trial.step)

    def _update(self) -> None:
        """Step 2. An improving iteration keeps its mesh."""
        state = self.state
        if self._success is Success.NONE:
            state.mesh = state.mesh.refined()
        elif self._success is Success.DOMINATING and state.last_move is not None:
            start, end = state.last_move
            state.mesh = state.mesh.enlarged(end - start)
        state.barrier.tighten(self._success)
        state.last_success, self._success = self._success, Success.NONE
        state.iteration += 1
