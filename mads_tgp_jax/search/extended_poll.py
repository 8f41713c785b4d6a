"""The extended poll of CatMADS (Audet and others, 2025), for the methods of the paper.

Another label seldom wins at once, as the other variables were tuned to the present one. So the best
points with other labels get polls of their own.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.poll import poll_points
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.problem.outputs import constraints, objective, violation

_POLLS = 2  # So many follow each failed iteration.


class ExtendedPoll(SearchStep):
    """Each choice of labels has its own frame. The more its polls fail, the longer it waits."""

    saved_fields = ("_polled", "_left", "_iteration", "_polls")

    def __init__(self) -> None:
        self._polled: dict[str, list[int]] = {}  # by labels: the centre's row, and the failures
        self._left: list[Point] = []
        self._iteration, self._polls = -1, 0

    def propose(self, state: State) -> Iterator[Trial]:
        if self._iteration != state.iteration:
            self._iteration, self._left = state.iteration, []
            self._polls = _POLLS * (state.iteration > 0 and state.last_success == Success.NONE)
        while self._left or self._polls:
            if self._left:
                yield Trial(self._left.pop(), "extended poll")
            else:
                self._polls, self._left = self._polls - 1, self._poll(state)

    def _poll(self, state: State) -> list[Point]:
        """Poll around the best point of one choice of labels, picked by failures + √rank."""
        (x, y), mesh = state.cache.table(), state.mesh
        labels = x[:, mesh.bounds.categorical]
        rows = state.cache.inside(np.lexsort((objective(y), violation(constraints(y)))))
        is_other = (labels != state.centre[mesh.bounds.categorical]).any(axis=1)
        rows = rows[(is_other & ~np.isnan(y).any(axis=1))[rows]]
        rows = rows[np.sort(np.unique(labels[rows], axis=0, return_index=True)[1])].tolist()
        if not rows:
            return []
        failures = []
        for row in rows:
            centre, count = self._polled.get(str(labels[row]), (None, 0))
            failures.append(count + 1 if centre == row else max(count - 1, 0))
        chosen = int(np.argmin(np.add(failures, np.sqrt(range(len(rows))))))
        self._polled[str(labels[rows[chosen]])] = [rows[chosen], failures[chosen]]
        extended = replace(mesh, level=np.maximum(mesh.first_level - failures[chosen], mesh.level))
        points = poll_points(extended, [x[rows[chosen]]], state.rng)
        return list(state.cache.unseen(points, extended.frame))
