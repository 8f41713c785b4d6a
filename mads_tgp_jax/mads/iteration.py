"""The MADS loop: figure 2 of the paper."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.design import first_trials
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.poll import label_points, poll_points, within_domain
from mads_tgp_jax.mads.snapshot import Snapshot, checkpointed
from mads_tgp_jax.mads.state import Method, State, Trial
from mads_tgp_jax.mads.stopping import StoppingSizes
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation

_LAST_CHANCES = 5  # Searches are random, so each is asked this often before the run ends.


@checkpointed
@dataclass
class _Cursor:
    """How far the current iteration has come."""

    asked: int = 0  # the number of points that it has handed out
    asked_before: int = 0  # how many of those came from earlier rounds of search and poll
    pending: list[Point] = field(default_factory=list)  # those that may still be pending
    search: int = 0  # the index of the search under way
    taken: int = 0  # the points that this search has given
    poll: list[Point] | None = None  # the points left to try, once the poll has begun


class Mads:
    """MADS over the free variables: `ask` gives points, and `tell` takes results in any order.

    It never waits. An iteration ends while its slowest points are still pending. If one of those
    then succeeds, it brings back the frame that it was proposed with.
    """

    def __init__(
        self,
        mesh: Mesh,
        domain: Domain,
        method: Method,
        barrier: Barrier,
        min_mesh_size: float,
        rng: np.random.Generator,
        stopping_sizes: StoppingSizes | None = None,
    ) -> None:
        self.state = State(mesh, barrier, Cache(mesh.bounds), rng, domain)
        self.state.is_noisy = method.estimate is not None
        self._method, self._min_mesh_size = method, min_mesh_size
        self._stopping_sizes = stopping_sizes
        self._success = Success.NONE
        self._cursor: _Cursor | None = None  # None between iterations
        self._past_convergence = False  # The latest point came from a search after convergence.
        self.designing = True
        while not self._is_fine(mesh.refined()):
            mesh = mesh.refined()
        self.state.finest = mesh.level

    @property
    def converged(self) -> bool:
        return not self.state.barrier.centres() or self._is_fine(self.state.mesh)

    @property
    def has_converged(self) -> bool:
        """Whether a poll has failed on the finest mesh, and the incumbent has not moved since."""
        has_failed = self.state.last_success == Success.NONE and not self._cursor
        return has_failed and self.converged and not self._has_moved()

    def start(self, starts: Points, n_initial: int, designed: Points) -> None:
        """`designed` has the points of the initial design that an earlier process asked for."""
        self._first = first_trials(self.state, starts, n_initial, designed, self._method.centred)
        self._trials = self._run(self._first)

    def ask(self) -> Trial | None:
        """None means that it has converged, unless a pending result changes that."""
        try:
            trial = next(self._trials)
        except BaseException:  # Ctrl-C in a notebook ends the generator, but not the run.
            self._trials = self._run(self._first)
            raise
        if trial is not None:
            (self.state.cheap if trial.cheap else self.state.cache).reserve(trial.x)
        return trial

    def tell(self, evaluation: Evaluation, frame: Point) -> None:
        """Take in a result, whose point was proposed with `frame`."""
        state = self.state
        state.cache.add(evaluation)
        if evaluation.outside:
            return
        success, beaten = state.barrier.insert(evaluation)
        self._success = max(self._success, success)
        if success == Success.DOMINATING and beaten is not None:
            state.last_move = (beaten.x, evaluation.x)
            if (frame > state.mesh.frame).any():
                state.mesh = state.mesh.with_frame(np.maximum(frame, state.mesh.frame))

    def frame_for(self, x: Point) -> Point:
        """The frame of a point from outside: as wide as its move, in case that it succeeds."""
        mesh, centres = self.state.mesh, self.state.barrier.centres()
        share = np.abs((x - centres[0]) / mesh.first_frame).max(initial=0.0) if centres else 1.0
        return np.maximum(min(share, 1.0) * mesh.first_frame, mesh.frame)

    def save(self) -> Snapshot:
        """The state between two calls of `ask`, once the design is over."""
        state = self.state
        # SciPy's hypercubes draw from a child of the generator, so the children are counted too.
        seeds: Any = state.rng.bit_generator.seed_seq
        return {
            "state": state.save(),
            "levels": {"level": state.mesh.level, "first_level": state.mesh.first_level},
            "loop": [self._success, self._cursor, self._past_convergence],
            "searches": [search.save() for search in self._method.searches],
            "rng": [state.rng.bit_generator.state, seeds.n_children_spawned],
        }

    def restore(
        self, saved: Snapshot, past: Sequence[Evaluation], with_searches: bool, with_rng: bool
    ) -> None:
        """Go on from `save`, at which time the cache held the `past` evaluations."""
        state, self.designing = self.state, False
        for evaluation in past:
            state.cache.add(evaluation)
        state.restore(saved["state"])
        state.mesh = replace(state.mesh, **saved["levels"])
        self._success, self._cursor, self._past_convergence = saved["loop"]
        if with_searches:
            for search, snapshot in zip(self._method.searches, saved["searches"], strict=True):
                search.restore(snapshot)
        if with_rng:
            state.rng.bit_generator.state, children = saved["rng"]
            seeds: Any = state.rng.bit_generator.seed_seq
            seeds.spawn(max(children - seeds.n_children_spawned, 0))

    def skip_to(self, iteration: int, frame: Point, converged: bool) -> None:
        """Begin this iteration afresh. It is for a run that got further than its saved state."""
        state = self.state
        state.mesh, state.iteration = state.mesh.with_frame(frame, converged), iteration
        state.barrier.tighten(Success.NONE)
        self._cursor, self._past_convergence = None, False
        self._success = state.last_success = Success.NONE
        # Without this, it would draw the same directions and hypercubes as at that state.
        state.rng.random(len(state.cache))
        state.rng.spawn(len(state.cache))

    def _is_fine(self, mesh: Mesh) -> bool:
        sizes = self._stopping_sizes
        return bool(sizes and sizes.reached(mesh)) or mesh.finer_than(self._min_mesh_size)

    def _run(self, first: Iterable[Trial]) -> Iterator[Trial | None]:
        state = self.state
        yield from self._unseen(first)
        if self.designing:
            state.barrier.tighten(Success.NONE)
            state.last_move, self._success, self.designing = None, Success.NONE, False
        self._has_escaped()
        while True:
            while self.has_converged:
                yield from self._search_after_convergence()
            yield from self._iterate()
            self._update()

    def _has_moved(self) -> bool:
        return self._success == Success.DOMINATING and self.state.last_move is not None

    def _search_after_convergence(self) -> Iterator[Trial | None]:
        """After convergence, a persistent method goes on searching for a better basin."""
        state, known = self.state, len(self.state.cache) + len(self.state.cache.pending)
        goes_on = self._method.persistent and self._stopping_sizes is None
        if goes_on and state.barrier.centres() and len(state.mesh.level):
            for search in self._method.searches * _LAST_CHANCES:
                for trial in self._unseen(search.propose(state)):
                    self._past_convergence = True
                    yield trial
                    if self._has_escaped():
                        return
        if known == len(state.cache) + len(state.cache.pending):
            yield None

    def _has_escaped(self) -> bool:
        """Whether a search after convergence has succeeded. The frame then widens to its move."""
        state, was_past, self._past_convergence = self.state, self._past_convergence, False
        if not (was_past and self._has_moved() and state.last_move):
            return False
        move = np.abs(np.subtract(*state.last_move))
        state.mesh = state.mesh.with_frame(np.maximum(move, state.mesh.frame))
        return True

    def _iterate(self) -> Iterator[Trial]:
        """Step 1, up to the first success. It is repeated while most of its points are pending."""
        cursor = self._cursor = self._cursor or _Cursor()
        while self._success != Success.DOMINATING:
            for trial in self._unseen(self._search_then_poll(cursor)):
                if not trial.cheap:
                    cursor.asked += 1
                    cursor.pending = [*filter(self.state.cache.is_pending, cursor.pending), trial.x]
                yield trial
                if self._success == Success.DOMINATING:
                    return
            pending = sum(map(self.state.cache.is_pending, cursor.pending))
            if 2 * pending <= cursor.asked or cursor.asked == cursor.asked_before:
                return
            cursor = self._cursor = _Cursor(cursor.asked, cursor.asked, cursor.pending)

    def _search_then_poll(self, cursor: _Cursor) -> Iterator[Trial]:
        """Steps 1.1 and 1.2. They are lazy, so a step that a success skips costs nothing."""
        state = self.state
        if cursor.poll is None:
            for search in self._method.searches[cursor.search :]:
                skipped = 0 if search.saved_fields or search.parts else cursor.taken
                for trial in itertools.islice(search.propose(state), skipped, None):
                    cursor.taken += 1
                    yield trial
                cursor.search, cursor.taken = cursor.search + 1, 0
            points = poll_points(state.mesh, state.barrier.centres(), state.rng)
            points = np.vstack([points, label_points(state)])
            points = state.cache.unseen(within_domain(points, state), state.mesh.frame)
            cursor.poll = list(self._method.ordering(state, points)) if len(points) else []
        while cursor.poll:
            x = cursor.poll.pop(0)
            if not self._method.spaced or len(state.apart_from_pending(x[None])):
                yield Trial(x, "poll")

    def _unseen(self, trials: Iterable[Trial]) -> Iterator[Trial]:
        """Every point passes here, so none is disallowed, hopeless or repeated by mistake."""
        state = self.state
        for trial in trials:
            fresh = state.mesh.bounds.clip(trial.x[None])
            if not trial.again or (fresh != trial.x).any():
                cache = state.cheap if trial.cheap else state.cache
                fresh = cache.unseen(fresh, state.mesh.frame * trial.on_mesh)
                # That may have taken a coordinate from a known point which breaks the box's rules.
                fresh = state.mesh.bounds.settle(fresh)
                fresh = fresh[[x not in cache for x in fresh]]
            if not (self.designing or trial.again or trial.cheap):
                fresh = state.hopeful(fresh)
            for x in state.domain.inside(fresh):
                yield Trial(x, trial.step, cheap=trial.cheap)

    def _update(self) -> None:
        """Step 2. An improving iteration keeps its mesh."""
        state = self.state
        if self._success == Success.NONE:
            state.mesh = state.mesh.refined()
        elif self._success == Success.DOMINATING and state.last_move is not None:
            start, end = state.last_move
            state.mesh = state.mesh.enlarged(end - start)
        state.barrier.tighten(self._success)
        state.mesh = state.barrier.next_mesh(state.mesh, self.converged, state.rng)
        state.last_success, self._success = self._success, Success.NONE
        state.iteration, self._cursor = state.iteration + 1, None
