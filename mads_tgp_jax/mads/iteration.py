"""The MADS loop: figure 2 of the paper."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache, key
from mads_tgp_jax.mads.design import first_trials
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.poll import poll_points
from mads_tgp_jax.mads.state import Method, State, Trial
from mads_tgp_jax.spec.evaluation import Evaluation, Record

_LAST_CHANCES = 5  # Searches are random, so each is asked this often before the run ends.


class Mads:
    """MADS over the free variables: `ask` gives points, and `tell` takes results in any order.

    It never waits. An iteration ends while its slowest points are still out, and one of those
    that then succeeds brings back the frame that it was proposed with.
    """

    def __init__(
        self,
        mesh: Mesh,
        method: Method,
        unrelaxable: tuple[int, ...],
        min_mesh_size: float,
        rng: np.random.Generator,
    ) -> None:
        self.state = State(mesh, Barrier(unrelaxable), Cache(mesh.bounds), rng)
        self._method, self._min_mesh_size = method, min_mesh_size
        self._success = Success.NONE
        self._already_tried = 0

    @property
    def converged(self) -> bool:
        return not self.state.barrier.centres() or self.state.mesh.finer_than(self._min_mesh_size)

    def start(
        self,
        starts: Points,
        n_initial: int,
        past: Sequence[tuple[Record, Evaluation]],
        last_frame: Point | None,
    ) -> None:
        """`past` holds what is known already. Nothing is replayed: it only sets the state."""
        state, tried = self.state, 0
        latest = max((record for record, _ in past), key=lambda r: r.iteration, default=None)
        for record, evaluation in past:
            state.cache.add(evaluation)
            success, _ = state.barrier.insert(evaluation)
            in_latest = latest is not None and record.iteration == latest.iteration
            tried = 0 if success is Success.DOMINATING else tried + in_latest
        done = [record.x for record, _ in past if record.step == "design"]
        if latest is not None and latest.iteration:
            frame = latest.frame if last_frame is None else last_frame
            state.mesh = state.mesh.with_frame(frame, last_frame is not None)
            state.iteration, self._already_tried = latest.iteration - 1, tried
            n_initial = min(n_initial, len(done))  # A larger budget does not reopen the design.
        shape = len(done), len(state.mesh.frame)
        self._trials = self._run(first_trials(state, starts, n_initial, np.reshape(done, shape)))

    def ask(self) -> Trial | None:
        """None means that it has converged, unless a result that is still out says otherwise."""
        if (trial := next(self._trials)) is not None:
            self.state.cache.reserve(trial.x)
        return trial

    def tell(self, evaluation: Evaluation, frame: Point) -> None:
        """Take in a result, whose point was proposed with `frame`."""
        state = self.state
        state.cache.add(evaluation)
        success, beaten = state.barrier.insert(evaluation)
        self._success = max(self._success, success)
        if success is Success.DOMINATING and beaten is not None:
            state.last_move = (beaten.x, evaluation.x)
            if (frame > state.mesh.frame).any():
                state.mesh = state.mesh.with_frame(np.maximum(frame, state.mesh.frame))

    def frame_for(self, x: Point) -> Point:
        """The frame of a point from outside: as wide as its move, in case that it succeeds."""
        mesh, centres = self.state.mesh, self.state.barrier.centres()
        share = np.abs((x - centres[0]) / mesh.first_frame).max(initial=0.0) if centres else 1.0
        return np.maximum(min(share, 1.0) * mesh.first_frame, mesh.frame)

    def _run(self, first: Iterable[Trial]) -> Iterator[Trial | None]:
        state = self.state
        yield from self._unseen(first)
        state.barrier.tighten(Success.NONE)
        state.last_move, self._success = None, Success.NONE
        while True:
            while self.converged and not (self._success is Success.DOMINATING and state.last_move):
                yield from self._search_on()
            yield from self._iterate()
            self._update()

    def _search_on(self) -> Iterator[Trial | None]:
        """After convergence, a persistent method searches on for a better basin."""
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
