"""Searches that users write: the public protocol, and its adapter to MADS."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.frames import fields_of, is_frame
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.variables.variables import Variables

_MOST_READ = 10_000  # At most so many of an endless generator's points are read at a time.


@dataclass(frozen=True)
class SearchState:
    """The run so far, as a [`Search`][mads_tgp_jax.Search] sees it.

    Points are rows of numbers in the variables' order and units, with a label as its index. The
    arrays are copies, so a search may change them.

    Attributes:
        x: The points with a result so far, known ones too, a row each.
        f: Their objective, or a column for each of several; NaN where it is missing.
        c: Their constraints, less any tolerance, so that `c <= 0` holds; NaN where missing.
            An equality has its absolute value here.
        best: The incumbent: the best feasible point, or else the least violating one. With
            several objectives, it is a point of the front that lies beside a gap.
        pending: The points under evaluation.
        frame: The present size of the poll's steps.
        lower: The lower bounds.
        upper: The upper bounds.
        rng: The run's generator. Draw from it, and a seed repeats the run.

    Examples:
        A search that proposes the mean of the three best points so far:

        >>> def centroid(state: mt.SearchState):
        ...     yield state.x[np.argsort(state.f)[:3]].mean(axis=0)
        >>> result = mt.minimize(
        ...     lambda x: x @ x, bounds=[(-1, 2)] * 2, method="mads", max_evals=20,
        ...     searches=[centroid],
        ... )
        >>> "centroid" in result.history.step
        True
    """

    x: Points
    f: Values
    c: Float[np.ndarray, "points m"]
    best: Point
    pending: Points
    frame: Point
    lower: Point
    upper: Point
    rng: np.random.Generator


class Search(Protocol):
    """A search step of your own, for `minimize(searches=[...])`.

    It is any object with a `propose` method, or a plain function with the same signature.
    Its points appear in the history under its `name`, or else its function's or its class's.

    Examples:
        A search that moves the incumbent by a random step of about the poll's size:

        >>> class Jitter:
        ...     name = "jitter"
        ...
        ...     def propose(self, state):
        ...         return [state.rng.normal(state.best, state.frame)]
        >>> result = mt.minimize(
        ...     lambda x: x @ x, bounds=[(-1, 2)] * 2, method="mads", max_evals=20,
        ...     searches=[Jitter()],
        ... )
        >>> "jitter" in result.history.step
        True
    """

    def propose(self, state: SearchState) -> Iterable[ArrayLike]:
        """Return or yield points, best first, or none.

        With named variables, a point may be a dict. Points are moved into the bounds and onto the
        granularity. Those already evaluated, or outside the known constraints, are passed over. An
        error skips the search, with one warning.
        """


class UserSearch(SearchStep):
    """Takes up to `limit` new points at a time, and drops the rest when the incumbent changes."""

    saved_fields = ("_left", "_incumbent")

    def __init__(self, search: Any, space: SearchSpace, variables: Variables, limit: int) -> None:
        self._propose, self._limit = getattr(search, "propose", search), limit
        self._space, self._variables = space, variables
        name = getattr(search, "name", None) or getattr(search, "__name__", type(search).__name__)
        self._name = str(name).strip("<>")
        self._guard = Guard(f"your search {self._name!r}")
        self._left: list[Point] = []
        self._incumbent: Evaluation | None = None

    def propose(self, state: State) -> Iterator[Trial]:
        if not self._left or state.barrier.best is not self._incumbent:
            self._left, self._incumbent = [], state.barrier.best
            with self._guard.errors():
                self._fill(state)
        while self._left:
            yield Trial(self._left.pop(0), self._name, on_mesh=False)

    def _fill(self, state: State) -> None:
        given, variables = self._propose(self._view(state)), self._variables
        is_vector = isinstance(given, np.ndarray) and given.shape == (len(variables),)
        if (is_vector and not given.dtype.names) or fields_of(given) is not None:
            given = [given]
        elif is_frame(given):
            given = np.array(variables.vectors("a point", given), dtype=float)
        for point in itertools.islice(() if given is None else given, _MOST_READ):
            # A search is shown arrays of indices, so a numeric array holds indices too.
            is_plain = isinstance(point, np.ndarray) and point.dtype.kind in "fiu"
            reader = replace(variables, is_named=False) if is_plain else variables
            x = reader.point("a point", point)
            new = state.cache.unseen(self._space.inward(variables.box.clip(x))[None], 0.0)
            self._left += list(state.domain.inside(new))
            if len(self._left) >= self._limit:
                return

    def _view(self, state: State) -> SearchState:
        space, equalities, f = self._space, state.barrier.equalities, state.cache.objectives()
        c = state.cache.constraints().copy()
        c, other_sides = np.split(c, [c.shape[1] - len(equalities)], axis=1)
        c[:, equalities] = np.maximum(c[:, equalities], other_sides)
        return SearchState(
            x=space.outward(state.cache.points()),
            f=f.copy() if f.shape[1] > 1 else f[:, 0].copy(),
            c=c,
            best=space.outward(state.barrier.best.x),
            pending=space.outward(state.cache.pending_points()),
            frame=space.frame(state.mesh.frame),
            lower=space.bounds.lower.copy(),
            upper=space.bounds.upper.copy(),
            rng=state.rng,
        )
