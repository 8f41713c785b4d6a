"""Optimizing the surrogate (section 3.3).

Like the paper, this is a direct search with OrthoMADS directions and no mesh. A prediction costs
little more for many points than for one, so each poll is wide and spans several frame sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.poll import orthogonal_directions
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.variables.box import Box

POLL_SIZE = 64
_POLLS = 60
_SMALLEST_FRAME = 1e-7  # as a share of the box


class _Ranked(NamedTuple):
    """A point with its predicted violation and objective, which rank it in that order."""

    h: float
    f: float
    x: Point


def oracle_points(
    predict: Callable[[Points], Outputs],
    box: Box,
    starts: Points,
    predicted: Outputs,
    rng: np.random.Generator,
) -> Points:
    """x^F, the feasible point of least f^s, then x^I, the infeasible point of least h^s.

    Either may not exist. The search begins at the best of `starts`, with outputs `predicted`.
    """
    best, infeasible = best_two(starts, predicted)
    frame, drift = 0.1, np.zeros_like(best.x)
    for _ in range(_POLLS):
        steps = _wide_poll(len(best.x), rng) * frame * box.width * ~box.categorical
        # Half of the points repeat the recent moves, to follow a ridge or an active constraint.
        steps[::2] = 0.3 * steps[::2] + drift * rng.uniform(0, 2, (POLL_SIZE // 2, 1))
        points = box.clip(best.x + steps)
        candidate, best_infeasible = best_two(points, predict(points))
        infeasible = min(infeasible, best_infeasible, key=lambda point: point[:2])
        if candidate[:2] < best[:2]:
            drift = 0.5 * drift + candidate.x - best.x
            best, frame = candidate, min(1.2 * frame, 0.5)
        else:
            drift, frame = drift / 2, frame / 4
        if frame < _SMALLEST_FRAME:
            break
    found = [best.x] * (best.h == 0) + [infeasible.x] * bool(np.isfinite(infeasible.h))
    return np.array(found)


def best_two(points: Points, outputs: Outputs) -> tuple[_Ranked, _Ranked]:
    """The best point by h and then f, and the best infeasible one (h = inf if there is none)."""
    f, h = objective(outputs), violation(constraints(outputs))
    h_infeasible = np.where(h > 0, h, np.inf)
    i, j = np.lexsort((f, h))[0], np.lexsort((f, h_infeasible))[0]
    return _Ranked(float(h[i]), f[i], points[i]), _Ranked(float(h_infeasible[j]), f[j], points[j])


def _wide_poll(n: int, rng: np.random.Generator) -> Points:
    """Directions from several orthogonal bases, with lengths from 0.1 to 1."""
    bases = np.vstack([orthogonal_directions(n, rng) for _ in range(-(-POLL_SIZE // (2 * n)))])
    directions = rng.permutation(np.vstack([bases, -bases]))[:POLL_SIZE]
    return directions * 10 ** rng.uniform(-1, 0, (POLL_SIZE, 1))
