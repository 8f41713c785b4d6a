"""Fits the assistants of a belief, and gives them the points that come after a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints
from mads_tgp_jax.search.hybrid.bayesian.cokriging import Assistant, scale_factor
from mads_tgp_jax.search.hybrid.bayesian.data import Training, spread_out
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp, warp_of, warp_of_objective
from mads_tgp_jax.tgp.data import RowNumbers

Name = tuple[str, bool, int]  # of a model, whose chains carry over: its part, region and column
Fitter = Callable[[Mapping[Name, tuple[Points, Values, Warp]]], dict[Name, OutputSurrogate]]

NEAR_PAIRS = 6  # the fewest that count as the nearer half
_MOST_BELIEVED = 32  # points without a cheap value


class Assistants(NamedTuple):
    """One fit, by the column of the run's table."""

    seen: int  # the cheap evaluations at that time
    fitted: dict[int, Assistant]

    def given_all(
        self, state: State, true: Mapping[int, tuple[Points, Values]]
    ) -> dict[int, Assistant]:
        """With the cheap evaluations since the fit, and with each output's `true` data."""
        (x, _), z, found = state.cheap.table(), _table(state), {}
        for j, (cheap, discrepancy, rho, _) in self.fitted.items():
            newer = self.seen + np.flatnonzero(~np.isnan(z[self.seen :, j]))[::-1]
            warped = np.append(cheap.warp(z[newer, j]), cheap.warped)
            cheap = replace(cheap, x=np.vstack([x[newer], cheap.x]), warped=warped)
            at, y = true[j]
            # Where no cheap value can be had, its doubt must not keep drawing the search.
            lacking = [own for own in at if _twin(state, own, j) is None]
            blind = np.vstack([x[np.isnan(z[:, j])], *lacking[::-1], state.cheap.pending_points()])
            cheap = cheap.expecting(np.unique(blind[-_MOST_BELIEVED:], axis=0))
            warped = discrepancy.warp(y - rho * _median(cheap, at))
            found[j] = Assistant(cheap, replace(discrepancy, x=at, warped=warped), rho)
        return found


def fit_assistants(
    state: State,
    y: Outputs,
    trainings: Mapping[int, Training],
    region: Region,
    room: int,
    fit: Fitter,
) -> Assistants:
    """`y` is the run's table. A flag, or a constraint that is clipped at 0, gets no assistant."""
    x, z, k = state.cache.table()[0], _table(state), state.cache.objectives().shape[1]
    cheap_x, bounds, is_narrow = state.cheap.table()[0], state.mesh.bounds, region.zoom > 0
    best = state.barrier.best.x
    u, rhos, data = region.coordinates(cheap_x, bounds), {}, {}
    for j, (rows, warp, _) in trainings.items():
        if j >= z.shape[1] or warp.is_label or warp.margin:
            continue
        twins = {row: value for row in rows if (value := _twin(state, x[row], j)) is not None}
        paired, values = list(twins), np.array(list(twins.values()))
        at = region.coordinates(x[paired], bounds)
        # It may be wrong in one regime and right in another, so only the nearer pairs judge it.
        near = np.argsort(np.linalg.norm(at, axis=1))[: max(len(at) // 2, NEAR_PAIRS)]
        fails_here = state.cheap.find(best) is not None and _twin(state, best, j) is None
        if not fails_here and (rho := scale_factor(values[near], y[paired, j][near], at[near])):
            chosen = _cheap_rows(cheap_x, z[:, j], u, x[paired], room)
            values = z[chosen, j]
            scale = warp_of_objective(values, values.min()) if j < k else warp_of(values, 0, False)
            rhos[j], data["cheap", is_narrow, j] = rho, (cheap_x[chosen], values, scale)
    cheap = {j: own for (*_, j), own in fit(data).items()}
    data = {}
    for j, own in cheap.items():
        at = x[rows := trainings[j].rows]
        if np.ptp(rest := y[rows, j] - rhos[j] * _median(own, at)):
            data["discrepancy", is_narrow, j] = at, rest, warp_of(rest, rest[0], False)
    fitted = {j: Assistant(cheap[j], own, rhos[j]) for (*_, j), own in fit(data).items()}
    return Assistants(len(cheap_x), fitted)


def _table(state: State) -> Outputs:
    """Of the cheap evaluations: the objectives, and then the constraints."""
    return np.column_stack([state.cheap.objectives(), constraints(state.cheap.table()[1])])


def _twin(state: State, x: np.ndarray, column: int) -> float | None:
    """The cheap value at a point."""
    if (found := state.cheap.find(x)) is None or found.empty:
        return None
    value = np.append(found.objectives, found.c)[column]
    return None if np.isnan(value) else float(value)


def _cheap_rows(x: Points, z: Values, u: Points, paired: Points, room: int) -> RowNumbers:
    """Those that cover the region, and the twins of true points, which the discrepancy rests on."""
    given = np.flatnonzero(~np.isnan(z))
    spread = given[spread_out(u[given], 2 * x.shape[1] + 2, room)]
    row_of = {key(own): row for row, own in enumerate(x)}
    twins = [row_of[key(own)] for own in paired[: room // 3]]
    return np.array(list(dict.fromkeys([*twins, *spread.tolist()]))[:room])


def _median(belief: OutputSurrogate, points: Points) -> Values:
    return belief.warp.inverse(belief.predict(points).mixed()[0])
