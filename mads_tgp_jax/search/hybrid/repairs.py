"""Repairs of points that are better than the incumbent, but break a 0/1 flag.

A flag gives a descent no slope, so the descent ends at its edge. The values behind the flag show
where the objective leads, and a long move in a few other variables may clear it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.problem.outputs import constraints, objective, violated
from mads_tgp_jax.search.hybrid.bayesian.region import Region

_LEAST_GAIN = 0.1  # of a point behind a flag, over the gap from the median feasible f to the best
_PATIENCE = 12  # times n + 1: so many repairs without a success halve the eagerness
_MOST_VARIABLES = 3  # that one repair moves
_LEAST_SHARE = 0.2  # of the greatest gain, of the way to a bound, and of variables drawn blindly
_FLAG_NOISE = 0.5  # the deviation of a flag around its linear trend
_RIDGE = 0.05


class Repairs(Stateful):
    """Moves a few variables of such a point, against the trend of one constraint that it breaks."""

    remembered = ("_asked", "_misses")

    def __init__(self) -> None:
        self._asked: list[Point] = []  # the latest
        self._misses = 0

    def eagerness(self, state: State) -> float:
        """0 if nothing lies behind a flag. It fades from 1, since most flags hide nothing."""
        if state.barrier.feasible is None or not len(state.barrier.best.c):
            return 0.0
        best, y = state.barrier.best, _complete(state)[1]
        if any((x == best.x).all() for x in self._asked):
            self._asked, self._misses = [], 0
        f, c = objective(y), constraints(y)
        is_flag = ((c == c.min(axis=0)) | (c == c.max(axis=0))).all(axis=0)
        gain = best.f - f[violated(c[:, is_flag]).any(axis=1)]
        if not (gain > _LEAST_GAIN * abs(np.median(f[~violated(c).any(axis=1)]) - best.f)).any():
            return 0.0
        return 1 / (1 + (self._misses / _PATIENCE / (len(best.x) + 1)) ** 2)

    def propose(self, state: State) -> Iterator[Trial]:
        (x, y), rng = _complete(state), state.rng
        gain, broken = state.barrier.best.f - objective(y), violated(constraints(y))
        rows = np.flatnonzero(gain >= gain.max() * rng.uniform(_LEAST_SHARE, 1))
        row = rows[np.argmin(broken[rows].sum(axis=1) + rng.random(len(rows)))]
        if not broken[row].any():
            return
        moved = _moved(state, x[row], gain[row], rng.choice(np.flatnonzero(broken[row])))
        for point in state.apart(state.domain.inside(state.cache.unseen(moved[None], 0.0))):
            self._asked = [*self._asked[-len(state.cache.pending) - 1 :], point]
            self._misses += 1
            yield Trial(point, "repair", on_mesh=False)


def _moved(state: State, start: Point, gain: float, constraint: int) -> Point:
    """Variables are drawn by how much they can do for the constraint, at little cost in f."""
    (x, y), rng, n = state.cache.table(), state.rng, len(start)
    box = Region.around(start, state.mesh).box(state.mesh.bounds)
    u, c = (x - start) / box.width, constraints(y)[:, constraint]
    breaking, doubt = _slope(u, violated(c), ~np.isnan(c))
    breaking += _FLAG_NOISE * doubt * rng.normal(size=n)  # So an unknown effect is tried both ways.
    rise = np.arcsinh((objective(y) - state.barrier.best.f) / gain + 1)
    rising, _ = _slope(u, rise, ~np.isnan(y).any(axis=1))
    room = (np.where(breaking > 0, box.lower, box.upper) - start) / box.width
    use = np.abs(breaking * room) / (1 + np.maximum(rising * room, 0) ** 2) + 1e-100
    chances = (1 - _LEAST_SHARE) * use / use.sum() + _LEAST_SHARE / n
    chosen = rng.choice(n, rng.integers(min(_MOST_VARIABLES, n)) + 1, replace=False, p=chances)
    moved = start.copy()
    moved[chosen] += (room * box.width)[chosen] * rng.uniform(_LEAST_SHARE, 1, len(chosen))
    return box.clip(moved)


def _complete(state: State) -> tuple[Points, np.ndarray]:
    x, y = state.cache.table()
    given = ~np.isnan(y).any(axis=1)
    return x[given], y[given]


def _slope(u: Points, values: Values, given: Bool[np.ndarray, " points"]) -> tuple[Point, Point]:
    """Of a ridge regression, in which the points near the origin count most.

    The second result is its deviation, for a noise of 1.
    """
    terms = np.column_stack([np.ones(len(u)), u])[given]
    weighted = terms.T * np.exp(-(u[given] ** 2).sum(axis=1))
    inverse = np.linalg.inv(weighted @ terms + _RIDGE * np.eye(len(weighted)))
    return (inverse @ weighted @ values[given])[1:], np.sqrt(inverse.diagonal()[1:])
