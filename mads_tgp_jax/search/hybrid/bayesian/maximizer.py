"""Maximizes any criterion, by an evolution strategy with a few generations.

It needs no gradient, so labels, grids, known constraints and a tree's steps are all alike to it.
"""

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.search.hybrid.bayesian.criteria import Criterion
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK

POPULATION = CHUNK
_GENERATIONS = 7
SHORT = 3  # So many serve for a lesser choice, and to save time in a long run,
_LONG_RUN = 100  # from so many evaluations on.
_PARENTS = 8
_STEP_DECADES = 1.5  # A generation's steps span so many decades, and the last lie as many lower.


class Maximizer:
    """Searches one region. `relevance` says how much each variable matters."""

    def __init__(self, state: State, region: Region, relevance: Point) -> None:
        self._state, self._relevance = state, relevance
        self._box = region.box(state.mesh.bounds)
        self.starts = self._good_points()

    def __call__(
        self, criterion: Criterion, starts: Points | None = None, generations: int | None = None
    ) -> Points:
        """All the points that it scored, best first. They may include evaluated ones."""
        state, parents = self._state, self.starts if starts is None else starts
        usual = _GENERATIONS if len(state.cache) < _LONG_RUN else SHORT
        points, scores = parents[:0], np.empty(0)
        for generation in range(generations or usual):
            new = self.offspring(parents, generation)
            if generation == 0:
                count = len(new) // 2
                new[:count] = self._box.latin_hypercube(count, state.rng)
                new[-1] = parents[0]
            if len(new := state.domain.inside(np.unique(new, axis=0))):
                points, first = np.unique(np.vstack([points, new]), axis=0, return_index=True)
                scores = np.append(scores, criterion(new))[first]
                order = np.argsort(-scores, kind="stable")
                points, scores = points[order], scores[order]
                parents = points[:_PARENTS]
        return points[scores > -np.inf]

    def offspring(self, parents: Points, generation: int) -> Points:
        """One generation. Half lie on a line through two parents, and most have variables moved.

        In many variables a wholly random move is rarely good (as in DYCORS, Regis and Shoemaker,
        2013). So from none to all of them move, and those that matter most often.
        """
        box, rng, n = self._box, self._state.rng, len(self._relevance)
        parent, other = rng.choice(parents, (2, POPULATION))
        along = rng.uniform(-1, 1, (POPULATION, 1)) * rng.integers(2, size=(POPULATION, 1))
        counts = np.ceil((n + 1) ** rng.random((POPULATION, 1))) - 1 - (along < 0)
        waits = rng.exponential(size=parent.shape) / self._relevance
        ranks = np.where(box.in_use(parent), waits, np.inf).argsort().argsort()
        widest = -_STEP_DECADES * generation / (_GENERATIONS - 1)
        sizes = 10 ** rng.uniform(widest - _STEP_DECADES, widest, along.shape) * box.width / 2
        steps = np.maximum(sizes, box.spacing(parents[0])) * rng.normal(size=parent.shape)
        points = parent + along * (other - parent) + (moves := ranks < counts) * steps
        for i, levels in box.levels.items():
            points[:, i] = np.where(moves[:, i], rng.choice(levels, POPULATION), parent[:, i])
        if box.rules:  # A variable that comes into use may take any value.
            is_new = box.in_use(box.clip(points)) & ~box.in_use(parent)
            points = np.where(is_new, rng.uniform(box.lower, box.upper, points.shape), points)
        return box.clip(points)

    def _good_points(self) -> Points:
        """The first parents: the front, or else the incumbent and a few evaluated points."""
        state, box = self._state, self._box
        if state.front:
            return box.clip(np.array([member.x for member in state.front.members]))
        (x, y), best = state.cache.table(), state.barrier.best
        rows = np.flatnonzero((x == box.clip(x)).all(axis=1) & ~np.isnan(objective(y)))
        f, count = objective(y)[rows], (_PARENTS - 1) // 2
        good = rows[np.lexsort((f, violation(constraints(y)[rows])))[:count]]
        # One change may make an infeasible point with a better objective feasible.
        others = rows[f < best.f] if (f < best.f).any() else rows
        others = state.rng.choice(others, count) if len(others) else others
        return np.vstack([box.clip(best.x), x[good], x[others]])
