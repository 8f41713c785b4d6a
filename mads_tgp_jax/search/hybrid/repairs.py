"""Repairs of points that are better than the incumbent, but break a 0/1 flag.

A flag gives a local search no slope, so that search ends at its edge. The values behind the flag
show where the objective leads, and a long move in a few other variables may clear it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.problem.outputs import constraints, objective, violated
from mads_tgp_jax.search.hybrid.bayesian.region import Region

# A point behind a flag must beat the incumbent by this share of the latter's gain on the median f.
_LEAST_GAIN = 0.1
_PATIENCE = 12  # This many times n + 1 repairs without a success halve the priority.
_MOST_VARIABLES = 3  # One repair moves at most so many.
# A start has at least this share of the greatest gain, and a move goes at least this share of the
# way to a bound. It is also the probability with which a variable is drawn uniformly.
_LEAST_SHARE = 0.2
_FLAG_NOISE = 0.5  # The standard deviation of a flag around its linear trend.
_RIDGE = 0.05


class Repairs(SearchStep):
    """Moves a few variables of such a point, against the trend of one constraint that it breaks."""

    saved_fields = ("_asked", "_misses")

    def __init__(self) -> None:
        self._asked: list[Point] = []  # its latest points
        self._misses = 0

    def priority(self, state: State) -> float:
        """0 if nothing better lies behind a flag. Else it fades from 1, as most hide nothing."""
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
        for point in state.worth_evaluating(moved[None]):
            self._asked = [*self._asked[-len(state.cache.pending) - 1 :], point]
            self._misses += 1
            yield Trial(point, "repair", on_mesh=False)


def _moved(state: State, start: Point, gain: float, constraint: int) -> Point:
    """Variables are drawn by how much they can do for the constraint, at little cost in f."""
    (x, y), rng, n = state.cache.table(), state.rng, len(start)
    box = Region.around(start, state.mesh).box(state.mesh.bounds)
    u, c = (x - start) / box.width, constraints(y)[:, constraint]
    breaking, error = _slope(u, violated(c), ~np.isnan(c))
    breaking += _FLAG_NOISE * error * rng.normal(size=n)  # An unknown effect is tried both ways.
    rise = np.arcsinh((objective(y) - state.barrier.best.f) / gain + 1)
    rising, _ = _slope(u, rise, ~np.isnan(y).any(axis=1))
    to_bound = (np.where(breaking > 0, box.lower, box.upper) - start) / box.width
    use = np.abs(breaking * to_bound) / (1 + np.maximum(rising * to_bound, 0) ** 2) + 1e-100
    chances = (1 - _LEAST_SHARE) * use / use.sum() + _LEAST_SHARE / n
    chosen = rng.choice(n, rng.integers(min(_MOST_VARIABLES, n)) + 1, replace=False, p=chances)
    moved = start.copy()
    moved[chosen] += (to_bound * box.width)[chosen] * rng.uniform(_LEAST_SHARE, 1, len(chosen))
    return box.clip(moved)


def _complete(state: State) -> tuple[Points, np.ndarray]:
    """The points that gave every output, and those outputs."""
    x, y = state.cache.table()
    given = ~np.isnan(y).any(axis=1)
    return x[given], y[given]


def _slope(u: Points, values: Values, given: Bool[np.ndarray, " points"]) -> tuple[Point, Point]:
    """The slope of a ridge regression, and its standard error for a noise of 1.

    The coefficients are (XᵀWX + λI)⁻¹XᵀWy, with weights exp(−‖u‖²) that favour the origin.
    """
    terms = np.column_stack([np.ones(len(u)), u])[given]
    weighted = terms.T * np.exp(-(u[given] ** 2).sum(axis=1))
    inverse = np.linalg.inv(weighted @ terms + _RIDGE * np.eye(len(weighted)))
    return (inverse @ weighted @ values[given])[1:], np.sqrt(inverse.diagonal()[1:])
