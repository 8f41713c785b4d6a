"""Local searches from other starts than the incumbent: where each begins, and when it has lost.

| kind | starts at | sees |
|---|---|---|
| regime | the best point of another leaf of the treed GP | the incumbent's regime as failures |
| basin | a good point that is far from any better one, as under other labels | all the points |
| log scale | the incumbent, if a variable looks badly scaled | all, in other coordinates |
| restart | the incumbent, with a wide trust region | only the points from then on |
"""

from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints, violated
from mads_tgp_jax.search.hybrid.local.merit import Lagrangian
from mads_tgp_jax.search.hybrid.local.problem import LocalProblem
from mads_tgp_jax.search.hybrid.local.regimes import Regimes
from mads_tgp_jax.search.hybrid.local.scale import LogScale
from mads_tgp_jax.search.hybrid.local.search import LocalSearch
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS, SETTLED_RADIUS
from mads_tgp_jax.tgp.data import RowNumbers

# Each kind's share of the multistart's evaluations, while it has a start to offer.
SHARES = {"log scale": 1, "regime": 6, "basin": 2, "restart": 1}
# Radii and distances are in first frames.
# A restart's first radius is 10^U(these), and a basin's start is as far from any better point.
_DECADES = (-1.0, 0.75)
_SHARE_OF_ISOLATION = 0.3  # The latter's first radius is this share of that distance.
_MOST_POINTS = 300  # No more compete to be a basin's start, or are kept as having been tried.
_LEAST_PROGRESS = 0.2  # 2n + 2 trials must close this share of the gap to the incumbent.


class Multistart(Stateful):
    """Runs one search at a time, until it beats the incumbent or cannot be expected to."""

    saved_fields = ("_search", "_spent", "_tried")

    def __init__(self, regimes: Regimes) -> None:
        self._regimes = regimes
        self._search: LocalSearch | None = None
        self._spent: dict[str, int] = {}  # the number of evaluations of each kind
        self._tried: list[Point] = []  # where searches have begun and ended

    def next_search(self, state: State) -> LocalSearch | None:
        """The search under way, or else a new one. None if no kind has a start to offer."""
        self._search = self._search or self._begin(state)
        return self._search

    def absorb(self, state: State) -> LocalSearch | None:
        """Give the search its results. If it has found the incumbent, it ends and is returned."""
        if (search := self._search) is None:
            return None
        if search.kind == "regime":
            search.excluded = self._regimes.incumbent_rows(state)
        search.region.absorb(problem := search.problem(state))
        best = state.barrier.best
        if any((x == best.x).all() for x in search.asked) and not isinstance(state.barrier, Front):
            self._search = None
            return search
        if _has_lost(search, problem, problem.converted(best)):
            self._search, kind = None, str(search.kind)
            # The start counts as one evaluation, so a kind that comes to nothing loses its turn.
            self._spent[kind] = self._spent.get(kind, 0) + len(search.asked) + 1
            self._tried = [*self._tried[-_MOST_POINTS:], problem.outward(search.region.centre.x)]
        return None

    def _begin(self, state: State) -> LocalSearch | None:
        """A search of the kind that is furthest behind its share."""
        if state.mesh.bounds.categorical.all():
            return None
        scalarization = state.front.scalarization if state.front else None
        problem, best = LocalProblem(state, scalarization), state.barrier.best
        lagrangian = Lagrangian.at(problem.converted(best), problem)
        # These are the evaluations that a search can start from, the most promising first.
        values = lagrangian(y := problem.table()[1])
        rows = state.cache.inside(np.argsort(values)[: np.count_nonzero(~np.isnan(values))])
        rows = rows[~violated(constraints(y)[rows][:, state.barrier.unrelaxable]).any(axis=1)]
        rows = rows[state.known_gain(state.cache.points()[rows]) >= 0]

        def start(centre: Evaluation, radius: float = FIRST_RADIUS, **fields: Any) -> LocalSearch:
            self._tried.append(centre.x)
            fields |= {"kind": kind, "scalarization": scalarization, "lagrangian": lagrangian}
            return LocalSearch.start(state, centre, radius, **fields)

        for kind in sorted(SHARES, key=lambda kind: self._spent.get(kind, 0) / SHARES[kind]):
            if kind == "regime" and (centre := self._in_another_regime(state, rows)):
                return start(centre, excluded=self._regimes.incumbent_rows(state))
            if kind == "basin" and (basin := self._in_another_basin(state, rows)):
                return start(*basin)
            if kind == "log scale" and (scale := LogScale.at(best.x, state.mesh)):
                return start(best, scale=scale)
            if kind == "restart":
                radius = 10 ** state.rng.uniform(*_DECADES)
                return start(best, radius, since=len(state.cache))
        return None

    def _in_another_regime(self, state: State, rows: RowNumbers) -> Evaluation | None:
        taken = {tuple(x) for x in [state.barrier.best.x, *self._tried]}
        starts = (state.cache.evaluations[row] for row in self._regimes.starts(state, rows))
        return next((start for start in starts if tuple(start.x) not in taken), None)

    def _in_another_basin(self, state: State, rows: RowNumbers) -> tuple[Evaluation, float] | None:
        """A start and its radius, by nearest-better clustering (Preuss, 2010) at a random scale."""
        rows, mesh = rows[:: len(rows) // _MOST_POINTS + 1], state.mesh
        if not len(x := state.cache.points()[rows]):
            return None
        to_better = np.where(np.tri(len(x), k=-1), mesh.distances(x, x), np.inf).min(axis=1)
        to_tried = mesh.distance_to_nearest(x, np.array([state.barrier.best.x, *self._tried]))
        isolation = np.minimum(to_better, to_tried)
        scale = 10 ** state.rng.uniform(*_DECADES)
        chosen = np.minimum(isolation, scale).argmax()  # It is the best point so far from others.
        centre = state.cache.evaluations[rows[chosen]]
        # An infeasible start has a way to go, and short steps would only crawl along it.
        reach = isolation[chosen] if violated(centre.c).any() else min(isolation[chosen], scale)
        radius = min(_SHARE_OF_ISOLATION * reach, FIRST_RADIUS)
        return (centre, radius) if radius > SETTLED_RADIUS else None


def _has_lost(search: LocalSearch, problem: LocalProblem, best: Evaluation) -> bool:
    """Whether it has converged, is bound for the incumbent, or gains too slowly to beat it."""
    assert search.lagrangian is not None
    region, centre = search.region, search.region.centre
    has_same_labels = (centre.x == best.x)[problem.bounds.categorical].all()
    is_near = has_same_labels and problem.distance(centre.x, best.x) < region.radius
    if region.radius < SETTLED_RADIUS or (is_near and search.kind == "basin"):
        return True
    window = 2 * int(problem.movable(centre.x).sum()) + 2
    if len(search.values) < window or len(region.pending) > window / 2:
        return False
    now, goal = search.lagrangian(centre.outputs), search.lagrangian(best.outputs)
    return bool(np.ptp([now, *search.values[-window:]]) <= _LEAST_PROGRESS * max(now - goal, 0))
