"""The MADS loop: figure 2 of the paper."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.design import first_trials
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.poll import label_points, poll_points, within_domain
from mads_tgp_jax.mads.snapshot import Memory, Stateful, restore_rng, save_rng
from mads_tgp_jax.mads.state import Method, State, Trial
from mads_tgp_jax.mads.stopping import StoppingSizes
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation

_LAST_CHANCES = 5  # Searches are random, so each is asked this often before the run ends.


@dataclass
class _Place:
    """How far the current iteration has come."""

    asked: int = 0  # points
    asked_before: int = 0  # how many of those came from earlier rounds of search and poll
    out: list[Point] = field(default_factory=list)  # those that may still be pending
    search: int = 0  # the index of the search under way
    taken: int = 0  # the points that this search has given
    poll: list[Point] | None = None  # those left to try, once the poll has begun


class Mads:
    """MADS over the free variables: `ask` gives points, and `tell` takes results in any order.

    It never waits. An iteration ends while its slowest points are still out, and one of those
    that then succeeds brings back the frame that it was proposed with.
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
        self._method, self._min_mesh_size = method, min_mesh_size
        self._stopping_sizes = stopping_sizes
        self._success = Success.NONE
        self._place: _Place | None = None  # None between iterations
        self._searching_on = False  # The latest point came from a search after convergence.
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
        has_failed = self.state.last_success is Success.NONE and not self._place
        return has_failed and self.converged and not self._has_moved()

    def start(self, starts: Points, n_initial: int, designed: Points) -> None:
        """`designed` has the points of the initial design that an earlier process asked for."""
        self._first = first_trials(self.state, starts, n_initial, designed)
        self._trials = self._run(self._first)

    def ask(self) -> Trial | None:
        """None means that it has converged, unless a result that is still out says otherwise."""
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

    def save(self) -> Memory:
        """The state between two calls of `ask`, once the design is over."""
        state, place = self.state, self._place and vars(self._place)
        saved: Memory = {"state": state.save(), "rng": save_rng(state.rng)}
        saved |= {"success": self._success, "place": place, "searching_on": self._searching_on}
        return saved | {"searches": [search.save() for search in self._remembering()]}

    def restore(
        self, saved: Memory, evaluations: Sequence[Evaluation], with_searches: bool, with_rng: bool
    ) -> None:
        """Go on from `save`, at which time the cache held `evaluations`."""
        self.state.restore(saved["state"], evaluations)
        self._success, self._searching_on = Success(saved["success"]), saved["searching_on"]
        self._place, self.designing = saved["place"] and _Place(**saved["place"]), False
        if with_searches:
            for search, own in zip(self._remembering(), saved["searches"], strict=True):
                search.restore(own, self.state)
        if with_rng:
            restore_rng(self.state.rng, saved["rng"])

    def skip_to(self, iteration: int, frame: Point, converged: bool) -> None:
        """Begin this iteration afresh. It is for a run that got further than its saved state."""
        state = self.state
        state.mesh, state.iteration = state.mesh.with_frame(frame, converged), iteration
        state.barrier.tighten(Success.NONE)
        self._place, self._searching_on = None, False
        self._success = state.last_success = Success.NONE
        # Without this, it would draw the same directions and hypercubes as at that state.
        state.rng.random(len(state.cache))
        state.rng.spawn(len(state.cache))

    def _is_fine(self, mesh: Mesh) -> bool:
        sizes = self._stopping_sizes
        return bool(sizes and sizes.reached(mesh)) or mesh.finer_than(self._min_mesh_size)

    def _remembering(self) -> list[Stateful]:
        return [search for search in self._method.searches if isinstance(search, Stateful)]

    def _run(self, first: Iterable[Trial]) -> Iterator[Trial | None]:
        state = self.state
        yield from self._unseen(first)
        if self.designing:
            state.barrier.tighten(Success.NONE)
            state.last_move, self._success, self.designing = None, Success.NONE, False
        self._leaves_the_basin()
        while True:
            while self.has_converged:
                yield from self._search_on()
            yield from self._iterate()
            self._update()

    def _has_moved(self) -> bool:
        return self._success is Success.DOMINATING and self.state.last_move is not None

    def _search_on(self) -> Iterator[Trial | None]:
        """After convergence, a persistent method searches on for a better basin."""
        state, known = self.state, len(self.state.cache) + len(self.state.cache.pending)
        goes_on = self._method.persistent and self._stopping_sizes is None
        if goes_on and state.barrier.centres() and len(state.mesh.level):
            for search in self._method.searches * _LAST_CHANCES:
                for trial in self._unseen(search.propose(state)):
                    self._searching_on = True
                    yield trial
                    if self._leaves_the_basin():
                        return
        if known == len(state.cache) + len(state.cache.pending):
            yield None

    def _leaves_the_basin(self) -> bool:
        """Whether a search after convergence has succeeded. The frame then widens to its move."""
        state, was_searching, self._searching_on = self.state, self._searching_on, False
        if not (was_searching and self._has_moved() and state.last_move):
            return False
        move = np.abs(np.subtract(*state.last_move))
        state.mesh = state.mesh.with_frame(np.maximum(move, state.mesh.frame))
        return True

    def _iterate(self) -> Iterator[Trial]:
        """Step 1, up to the first success. It goes round again while most of its points are out."""
        place = self._place = self._place or _Place()
        while self._success is not Success.DOMINATING:
            for trial in self._unseen(self._search_then_poll(place)):
                if not trial.cheap:
                    place.asked += 1
                    place.out = [*filter(self.state.cache.is_pending, place.out), trial.x]
                yield trial
                if self._success is Success.DOMINATING:
                    return
            out = sum(map(self.state.cache.is_pending, place.out))
            if 2 * out <= place.asked or place.asked == place.asked_before:
                return
            place = self._place = _Place(place.asked, place.asked, place.out)

    def _search_then_poll(self, place: _Place) -> Iterator[Trial]:
        """Steps 1.1 and 1.2. Lazy, so nothing is computed for a step that a success skips."""
        state = self.state
        if place.poll is None:
            for search in self._method.searches[place.search :]:
                skipped = 0 if isinstance(search, Stateful) else place.taken
                for trial in itertools.islice(search.propose(state), skipped, None):
                    place.taken += 1
                    yield trial
                place.search, place.taken = place.search + 1, 0
            points = poll_points(state.mesh, state.barrier.centres(), state.rng)
            points = np.vstack([points, label_points(state)])
            points = state.cache.unseen(within_domain(points, state), state.mesh.frame)
            place.poll = list(self._method.ordering.sort(state, points)) if len(points) else []
        while place.poll:
            x = place.poll.pop(0)
            if not self._method.spaced or len(state.apart(x[None])):
                yield Trial(x, "poll")

    def _unseen(self, trials: Iterable[Trial]) -> Iterator[Trial]:
        """Every point passes here, so none is outside the domain, or repeated by mistake."""
        state = self.state
        for trial in trials:
            fresh = state.mesh.bounds.clip(trial.x[None])
            if not trial.again or (fresh != trial.x).any():
                cache = state.cheap if trial.cheap else state.cache
                fresh = cache.unseen(fresh, state.mesh.frame * trial.on_mesh)
            for x in state.domain.inside(fresh):
                yield Trial(x, trial.step, cheap=trial.cheap)

    def _update(self) -> None:
        """Step 2. An improving iteration keeps its mesh."""
        state = self.state
        if self._success is Success.NONE:
            state.mesh = state.mesh.refined()
        elif self._success is Success.DOMINATING and state.last_move is not None:
            start, end = state.last_move
            state.mesh = state.mesh.enlarged(end - start)
        state.barrier.tighten(self._success)
        state.mesh = state.barrier.next_mesh(state.mesh, self.converged, state.rng)
        state.last_success, self._success = self._success, Success.NONE
        state.iteration, self._place = state.iteration + 1, None
