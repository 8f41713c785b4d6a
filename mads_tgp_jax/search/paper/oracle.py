"""Optimizing the surrogate (section 3.3).

Like the paper, this is a direct search with OrthoMADS directions and no mesh. A prediction costs
little more for many points than for one, so each poll is wide and spans several frame sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE, Outputs, Point, Points
from mads_tgp_jax.mads.poll import orthogonal_directions
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.variables.box import Box

POLL_SIZE = 64
_POLLS = 60
_SMALLEST_FRAME = 1e-7  # as a share of the box


class _Best(NamedTuple):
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
    best, infeasible = _leaders(starts, predicted)
    frame, drift = 0.1, np.zeros_like(best.x)
    for _ in range(_POLLS):
        steps = _wide_poll(len(best.x), rng) * frame * box.width * ~box.categorical
        # Half of the points repeat the recent moves, to follow a ridge or an active constraint.
        steps[::2] = 0.3 * steps[::2] + drift * rng.uniform(0, 2, (POLL_SIZE // 2, 1))
        points = box.clip(best.x + steps)
        leader, outsider = _leaders(points, predict(points))
        infeasible = min(infeasible, outsider, key=lambda point: point[:2])
        if leader[:2] < best[:2]:
            drift = 0.5 * drift + leader.x - best.x
            best, frame = leader, min(1.2 * frame, 0.5)
        else:
            drift, frame = drift / 2, frame / 4
        if frame < _SMALLEST_FRAME:
            break
    found = [best.x] * (best.h == 0) + [infeasible.x] * bool(np.isfinite(infeasible.h))
    return np.array(found)


def oracle_candidates(
    predict: Callable[[Points], Outputs], box: Box, starts: Points, predicted: Outputs, state: State
) -> Points:
    """The oracle points on the mesh. Known constraints join the predicted ones, as they are."""

    def with_known(points: Points, outputs: Outputs) -> Outputs:
        if not state.domain.constrained:
            return outputs
        known = np.nan_to_num([state.domain.at(x) for x in points], nan=MISSING_SIZE)
        return np.column_stack([outputs, known])

    def outputs(points: Points) -> Outputs:
        return with_known(points, predict(points))

    found = oracle_points(outputs, box, starts, with_known(starts, predicted), state.rng)
    return _onto_mesh(outputs, found, state)


def _onto_mesh(predict: Callable[[Points], Outputs], found: Points, state: State) -> Points:
    """Project the oracle points. The first goes to the mesh point around it that predicts best.

    An optimum often lies on a constraint, and plain rounding would cross that half of the time.
    """
    cell = state.mesh.size * state.rng.uniform(-0.5, 0.5, (POLL_SIZE, found.shape[1]))
    cell[0] = 0
    around = state.mesh.project(found[0] + cell, state.centre)
    leader, _ = _leaders(around, predict(around))
    return state.candidates(np.vstack([leader.x, found[1:]]))


def _leaders(points: Points, outputs: Outputs) -> tuple[_Best, _Best]:
    """The best point by h and then f, and the best infeasible one (h = inf if there is none)."""
    f, h = objective(outputs), violation(constraints(outputs))
    h_infeasible = np.where(h > 0, h, np.inf)
    i, j = np.lexsort((f, h))[0], np.lexsort((f, h_infeasible))[0]
    return _Best(float(h[i]), f[i], points[i]), _Best(float(h_infeasible[j]), f[j], points[j])


def _wide_poll(n: int, rng: np.random.Generator) -> Points:
    bases = np.vstack([orthogonal_directions(n, rng) for _ in range(-(-POLL_SIZE // (2 * n)))])
    directions = rng.permutation(np.vstack([bases, -bases]))[:POLL_SIZE]
    return directions * 10 ** rng.uniform(-1, 0, (POLL_SIZE, 1))
