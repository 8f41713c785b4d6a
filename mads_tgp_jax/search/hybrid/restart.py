"""Fresh starts: whole runs of the searches that see none of the earlier points.

Models of all the data keep returning to the basin that they know. A start without them can end in
another, even one that lies beyond points that look bad.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import Search, State, Trial
from mads_tgp_jax.search.hybrid.settings import RestartSettings

_TRIES = 20  # bounds the work of one call


class RestartSearch(Remembering):
    """Multistart: one independent run at a time, each with a search made by `new_search`."""

    def __init__(self, new_search: Callable[[], Search], settings: RestartSettings) -> None:
        self._new_search, self._settings = new_search, settings
        self._run: _Run | None = None

    def save(self) -> Memory:
        return {"run": self._run and self._run.save()}

    def restore(self, saved: Memory, state: State) -> None:
        if saved["run"]:
            self._run = _Run(state, self._new_search(), self._settings)
            self._run.restore(saved["run"], state)

    def propose(self, state: State) -> Iterator[Trial]:
        for _ in range(_TRIES):
            if self._run is not None:
                self._run.absorb(state.cache)
            if self._run is None or self._run.is_over(state):
                self._run = _Run(state, self._new_search(), self._settings)
            if (x := self._run.ask()) is not None and x not in state.cache:
                yield Trial(x, "restart")


class _Run(Remembering):
    """A Latin hypercube and then a search, with a cache and a barrier of their own."""

    remembered = ("_design", "_values")

    def __init__(self, state: State, search: Search, settings: RestartSettings) -> None:
        mesh, self._search, self._settings = state.mesh, search, settings
        self._own = State(
            mesh,
            state.barrier.fresh(),
            Cache(mesh.bounds),
            state.rng,
            state.domain,
        )
        self._box = mesh.bounds.closed(state.centre, 10 * mesh.first_frame)
        self._design = self._hypercube()
        self._values: list[float] = []  # the best feasible one, after each evaluation

    def save(self) -> Memory:
        own, search = self._own, self._search
        saved = super().save() | {"box": (self._box.lower, self._box.upper), "state": own.save()}
        saved |= {"evaluations": own.cache.evaluations, "pending": own.cache.pending_points()}
        return saved | {"search": search.save() if isinstance(search, Remembering) else None}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        self._box = replace(self._box, lower=saved["box"][0], upper=saved["box"][1])
        self._own.restore(saved["state"], saved["evaluations"])
        for x in saved["pending"]:
            self._own.cache.reserve(x)
        if isinstance(self._search, Remembering):
            self._search.restore(saved["search"], self._own)

    def absorb(self, cache: Cache) -> None:
        """Copy the results of this run's own points from the main `cache`."""
        own = self._own
        for result in filter(None, map(cache.find, own.cache.pending_points())):
            own.cache.add(result)
            own.barrier.insert(result)
            self._values.append(own.barrier.feasible.f if own.barrier.feasible else np.inf)
        for x in own.cache.pending_points():
            if not cache.is_pending(x):
                own.cache.give_up(x)

    def ask(self) -> Point | None:
        """The next point, or None if this attempt found no new one."""
        own = self._own
        if not self._design and own.barrier.closest is None:
            self._design = self._hypercube()
        if self._design:
            x = own.mesh.project(
                self._design.pop(), own.mesh.bounds.clip(self._box.lower), fine=True
            )
        else:
            own.barrier.tighten(Success.NONE)
            if (trial := next(self._search.propose(own), None)) is None:
                self._design = self._hypercube()[:1]
                return None
            x = trial.x
        if x in own.cache or not own.domain.contains(x):
            return None
        own.cache.reserve(x)
        return x

    def is_over(self, state: State) -> bool:
        """Whether it gains too slowly, or holds the incumbent, which the others then refine."""
        own, best = self._own.barrier, state.barrier.best
        window = self._settings.window * (len(best.x) + 1)
        if own.closest is not None and own.best is best:
            return True
        if len(self._values) <= 2 * window:
            return False
        then, now = self._values[-window], self._values[-1]
        if then == np.inf:
            return now == np.inf and len(self._values) > self._settings.infeasible_windows * window
        return then - now <= self._settings.least_progress * (now - best.f)

    def _hypercube(self) -> list[Point]:
        return list(self._own.domain.sample(self._box, 2 * len(self._box.lower) + 2, self._own.rng))
