"""Repairing points that have a better objective than the incumbent, but break a 0/1 flag.

A flag gives a descent no slope, so the descent ends at its edge. The values behind the flag show
where the objective leads, and a long move in a few other variables may clear it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.memory import Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.settings import RepairSettings
from mads_tgp_jax.spec.outputs import constraints, objective, violated

_TRIES = 20  # bounds the work of one call
_RIDGE = 0.05


class RepairSearch(Remembering):
    """Moves a few variables of such a point, against the trend of one constraint that it breaks."""

    remembered = ("_asked", "_misses")

    def __init__(self, n: int, settings: RepairSettings) -> None:
        self._settings, self._patience = settings, settings.patience * (n + 1)
        self._asked: list[Point] = []  # since its last success
        self._misses = 0

    @property
    def eagerness(self) -> float:
        """From 1 towards 0, since most flags hide nothing that can be reached."""
        return 1 / (1 + (self._misses / self._patience) ** 2)

    def applies(self, state: State) -> bool:
        if (best := state.barrier.feasible) is None:
            return False
        y = _complete(state)[1]
        f, c = objective(y), constraints(y)
        is_flag = ((c == c.min(axis=0)) | (c == c.max(axis=0))).all(axis=0)
        spread = np.median(f[~violated(c).any(axis=1)]) - best.f
        gain = best.f - f[violated(c[:, is_flag]).any(axis=1)]
        return bool((gain > self._settings.least_gain * spread).any())

    def propose(self, state: State) -> Iterator[Trial]:
        best, rng = state.barrier.best, state.rng
        if any((x == best.x).all() for x in self._asked):
            self._asked, self._misses = [], 0
        x, y = _complete(state)
        gain, broken = best.f - objective(y), violated(constraints(y))
        for _ in range(_TRIES):
            rows = np.flatnonzero(gain >= gain.max() * rng.uniform(0.2, 1))
            row = rows[np.argmin(broken[rows].sum(axis=1) + rng.random(len(rows)))]
            if not broken[row].any():
                return
            constraint = rng.choice(np.flatnonzero(broken[row]))
            moved = self._moved(state, x[row], gain[row], constraint)
            for point in state.candidates(moved[None], fine=True):
                self._asked, self._misses = [*self._asked[-_TRIES:], point], self._misses + 1
                yield Trial(point, "repair")

    def _moved(self, state: State, start: Point, gain: float, constraint: int) -> Point:
        """Variables are drawn by how much they can do for the constraint, at little cost in f."""
        (x, y), rng = state.cache.table(), state.rng
        box = state.mesh.bounds.closed(start, 10 * state.mesh.first_frame)
        u, c = (x - start) / box.width, constraints(y)[:, constraint]
        # A draw, so that a variable of unknown effect is tried both ways.
        breaking, doubt = _slope(u, violated(c), ~np.isnan(c))
        breaking = breaking + self._settings.doubt * doubt * rng.normal(size=len(start))
        rise = np.arcsinh((objective(y) - state.barrier.best.f) / gain + 1)
        rising, _ = _slope(u, rise, ~np.isnan(y).any(axis=1))
        room = (np.where(breaking > 0, box.lower, box.upper) - start) / box.width
        use = np.abs(breaking * room) / (1 + np.maximum(rising * room, 0) ** 2) + 1e-6
        count = rng.integers(min(self._settings.most_variables, len(start))) + 1
        chosen = rng.choice(len(start), count, False, 0.8 * use / use.sum() + 0.2 / len(start))
        moved = start.copy()
        moved[chosen] += (room * box.width)[chosen] * rng.uniform(0.2, 1, count)
        return moved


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
