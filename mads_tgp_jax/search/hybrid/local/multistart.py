"""Where a rival descent begins, and when it has lost.

| kind | starts at | sees |
|---|---|---|
| regime | the best point of another leaf of the treed GP | the incumbent's regime as failures |
| basin | a good point that is far from any better one, as under other labels | all |
| log scale | the incumbent, if a variable looks badly scaled | all, in other coordinates |
| restart | the incumbent, with a wide region | only the points from then on |
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints, violated
from mads_tgp_jax.search.hybrid.local.merit import new_descent
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.promise import Promise
from mads_tgp_jax.search.hybrid.local.regimes import Regimes
from mads_tgp_jax.search.hybrid.local.scale import LogScale
from mads_tgp_jax.search.hybrid.local.search import Course
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS
from mads_tgp_jax.tgp.data import RowNumbers

# Each kind's share of the rivals' evaluations, while it has a start to offer.
SHARES = {"log scale": 1, "regime": 6, "basin": 2, "restart": 1}
_RESTART_DECADES = (-1.0, 0.7)  # log10 of a restart's first radius, in first frames
_ROOM_DECADES = (-1.0, 0.8)  # the same of a basin's distance from any better point
_SHARE_OF_ROOM = 0.3  # its first radius
_MOST_COMPARED = 400  # points, in choosing a basin
_MOST_TRIED = 300  # the starts and ends that are remembered, since each checkpoint holds them
_LAST_RADIUS = 1e-3  # in first frames; only the lead needs more digits
_LEAST_PROGRESS = 0.2  # the share of its gap to the incumbent that 2n + 2 trials must close


class _Start(NamedTuple):
    centre: Evaluation
    radius: float = FIRST_RADIUS
    scale: LogScale | None = None
    since: int = 0


@plain
@dataclass(eq=False)
class Rivals:
    spent: dict[str, int] = field(default_factory=dict)  # evaluations, by kind
    tried: list[Point] = field(default_factory=list)  # where rivals have begun and ended

    def begin(self, state: State, regimes: Regimes) -> Course | None:
        """Of the kind that is furthest behind its share."""
        aim = state.barrier.aim if isinstance(state.barrier, Front) else None
        if (view := View(state, aim)).bounds.categorical.all():
            return None
        promise = Promise.beside(view.copy_of(state.barrier.best), view)
        values = promise(y := view.table()[1])
        rows = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        rows = rows[~violated(constraints(y)[rows][:, state.barrier.unrelaxable]).any(axis=1)]
        for kind in sorted(SHARES, key=lambda kind: self.spent.get(kind, 0) / SHARES[kind]):
            if (start := self._start(kind, state, rows, regimes)) is not None:
                self.tried.append(start.centre.x)
                descent = new_descent(View(state, aim, start.scale), start.centre, start.radius)
                return Course(descent, kind, aim, start.scale, start.since, promise=promise)
        return None

    def is_over(self, course: Course, view: View, incumbent: Evaluation) -> bool:
        """Whether it has converged, is bound for the incumbent, or gains too slowly to beat it."""
        assert course.promise is not None
        descent, best, labels = course.descent, view.copy_of(incumbent), view.bounds.categorical
        has_its_labels = (descent.centre.x == best.x)[labels].all()
        is_near = has_its_labels and view.distance(descent.centre.x, best.x) < descent.radius
        if descent.radius < _LAST_RADIUS or (is_near and course.rival == "basin"):
            return True
        window = 2 * int(view.movable(descent.centre.x).sum()) + 2
        if len(course.values) < window or len(descent.pending) > window / 2:
            return False
        now, goal = course.promise(descent.centre.outputs), course.promise(best.outputs)
        return bool(np.ptp([now, *course.values[-window:]]) <= _LEAST_PROGRESS * max(now - goal, 0))

    def end(self, course: Course, view: View) -> None:
        """Of one that has lost. A start that came to nothing counts too."""
        kind = str(course.rival)
        self.spent[kind] = self.spent.get(kind, 0) + len(course.asked) + 1
        self.tried = [*self.tried[-_MOST_TRIED:], view.outward(course.descent.centre.x)]

    def _start(self, kind: str, state: State, rows: RowNumbers, regimes: Regimes) -> _Start | None:
        """`rows` are the evaluations that a descent can start from, the most promising first."""
        best = state.barrier.best
        if kind == "basin":
            return self._in_another_basin(state, rows)
        if kind == "log scale":
            scale = LogScale.at(best.x, state.mesh)
            return None if scale is None else _Start(best, scale=scale)
        if kind == "restart":
            return _Start(best, 10 ** state.rng.uniform(*_RESTART_DECADES), since=len(state.cache))
        taken = {tuple(x) for x in [best.x, *self.tried]}
        leaders = map(state.cache.at, regimes.starts(state, rows))
        fresh = (own for own in leaders if tuple(own.x) not in taken)
        return next(map(_Start, fresh), None)

    def _in_another_basin(self, state: State, rows: RowNumbers) -> _Start | None:
        """Nearest-better clustering (Preuss, 2010), at a scale that is drawn anew each time."""
        rows, mesh = rows[:: len(rows) // _MOST_COMPARED + 1], state.mesh
        if not len(x := state.cache.table()[0][rows]):
            return None
        to_better = np.where(np.tri(len(x), k=-1), mesh.distances(x, x), np.inf).min(axis=1)
        to_tried = mesh.gaps(x, np.array([state.barrier.best.x, *self.tried]))
        room, scale = np.minimum(to_better, to_tried), 10 ** state.rng.uniform(*_ROOM_DECADES)
        chosen = np.minimum(room, scale).argmax()  # the best of those with so much room
        centre = state.cache.at(rows[chosen])
        # An infeasible start has a way to go, and short steps would only crawl along it.
        reach = room[chosen] if violated(centre.c).any() else min(room[chosen], scale)
        radius = min(_SHARE_OF_ROOM * reach, FIRST_RADIUS)
        return _Start(centre, radius) if radius > _LAST_RADIUS else None
