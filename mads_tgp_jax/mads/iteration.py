"""The MADS loop: figure 2 of the paper."""

from collections.abc import Iterable, Iterator

from mads_tgp_jax.arrays import Point
from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.cache import Evaluation
from mads_tgp_jax.mads.poll import poll_points
from mads_tgp_jax.mads.state import Method, State, Trial


class Mads:
    """`trials` yields the points to evaluate; `record` takes each result before the next."""

    def __init__(self, state: State, method: Method) -> None:
        self.state = state
        self._method = method
        self._success = Success.NONE

    def trials(self, x0: Point | None, n_initial: int, min_mesh_size: float) -> Iterator[Trial]:
        state = self.state
        yield from self._start(x0, n_initial)
        state.barrier.tighten(Success.NONE)
        state.last_move = None
        while state.barrier.centres() and not state.mesh.finer_than(min_mesh_size):
            self._success = Success.NONE
            yield from self._until_success(self._search_then_poll())
            self._update()

    def record(self, evaluation: Evaluation) -> None:
        self.state.cache.add(evaluation)
        success, beaten = self.state.barrier.insert(evaluation)
        self._success = max(self._success, success)
        if success is Success.DOMINATING and beaten is not None:
            self.state.last_move = (beaten.x, evaluation.x)

    def _start(self, x0: Point | None, n_initial: int) -> Iterator[Trial]:
        """Step 0: `x0` and a Latin hypercube, then further hypercubes until one gives an output."""
        state = self.state
        if x0 is not None:
            yield Trial(x0, "x0")
        count, radius = n_initial, 10 * state.mesh.frame
        while count or state.barrier.closest is None:
            count = count or 2 * len(radius) + 2
            box = state.mesh.bounds if x0 is None else state.mesh.bounds.closed(x0, radius)
            design = state.cache.unseen(box.latin_hypercube(count, state.rng), state.mesh.frame)
            if len(design) == 0 and count > 1:
                return  # The bounds hold only a few floating-point numbers.
            yield from (Trial(x, "design") for x in design)
            count, radius = 0, (1.5 * radius).clip(max=1e100)

    def _search_then_poll(self) -> Iterator[Trial]:
        """Steps 1.1 and 1.2. Lazy, so nothing is computed for a step that a success skips."""
        state = self.state
        for search in self._method.searches:
            yield from search.propose(state)
        points = poll_points(state.mesh, state.barrier.centres(), state.rng)
        points = state.cache.unseen(points, state.mesh.frame)
        if len(points):
            yield from (Trial(x, "poll") for x in self._method.ordering.sort(state, points))

    def _until_success(self, trials: Iterable[Trial]) -> Iterator[Trial]:
        """The opportunistic strategy."""
        for trial in trials:
            for x in self.state.cache.unseen(trial.x[None], self.state.mesh.frame):
                yield Trial(x, trial.step)
            if self._success is Success.DOMINATING:
                return

    def _update(self) -> None:
        """Step 2. An improving iteration keeps its mesh."""
        state = self.state
        if self._success is Success.NONE:
            state.mesh = state.mesh.refined()
        elif self._success is Success.DOMINATING and state.last_move is not None:
            start, end = state.last_move
            state.mesh = state.mesh.enlarged(end - start)
        state.barrier.tighten(self._success)
        state.last_success = self._success
        state.iteration += 1
