"""Co-kriging: the surrogate of an output that a cheap simulator gives too.

The true output is y(x) = ρ·z(x) + δ(x), where z is the cheap output and δ is a *discrepancy*
(Kennedy and O'Hagan, 2000). Here z and δ are independent treed GPs. So a regime in which the cheap
simulator is wrong can become a leaf of δ, with a large variance of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.hybrid.bayesian.data import LEAST_POINTS, Training, spread_out
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import MOST_PENDING, OutputSurrogate, Prediction
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp, warp_of, warp_of_objective
from mads_tgp_jax.tgp.data import RowNumbers

FitOutputs: TypeAlias = Callable[
    [str, Mapping[int, tuple[Points, Values, Warp]]], dict[int, OutputSurrogate]
]
"""Fits each column's data. Markov chains carry over between calls with the same name."""

_PENALTY = 1.5  # Any ρ but 0 must raise the log likelihood by this much.
_NUGGETS = (1e-4, 1e-2, 1.0, 100.0)  # Each is tried for δ, beside a smooth part of variance 1.


@dataclass(frozen=True, kw_only=True)
class CoKriging(OutputSurrogate):
    """It predicts by ρ·z + δ. The inherited fields model the true values alone."""

    cheap: OutputSurrogate
    discrepancy: OutputSurrogate
    rho: float

    @cached_property
    def plain(self) -> OutputSurrogate:
        """The model of the true values alone."""
        return OutputSurrogate(*(getattr(self, field.name) for field in fields(OutputSurrogate)))

    def with_pending(self, points: Points) -> Self:
        """A true value removes the uncertainty of both parts."""
        cheap, discrepancy = self.cheap.with_pending(points), self.discrepancy.with_pending(points)
        return replace(self, cheap=cheap, discrepancy=discrepancy)

    def predict(self, points: Points) -> Prediction:
        """The parts' medians add, and their deviations add in quadrature. The sum is warped."""
        cheap, discrepancy = self._parts(points)
        centre = cheap[0] + discrepancy[0]
        down, up = np.hypot(cheap[1:], discrepancy[1:])
        deviation = (self.warp(centre + up) - self.warp(centre - down)) / 2 + 1e-12
        return Prediction(self.warp(centre), deviation, np.zeros(centre.shape))

    def cheap_share(self, points: Points) -> Values:
        """The share of the variance at each point that a cheap evaluation would remove."""
        cheap, discrepancy = (np.square(part[1]).mean(axis=0) for part in self._parts(points))
        return cheap / (cheap + discrepancy + 1e-300)

    def updated(self, state: State, column: int, seen: int, y: Values) -> Self:
        """Condition on the cheap evaluations from row `seen` on, and the true values `y` at `x`."""
        cheap_x, z = state.cheap.points(), _cheap_table(state)[:, column]
        newer = seen + np.flatnonzero(~np.isnan(z[seen:]))[::-1]
        cheap = self.cheap.with_more(cheap_x[newer], self.cheap.warp(z[newer]))
        # Where no cheap value can be had, its uncertainty must not keep drawing the search.
        lacking = [x for x in self.x if _cheap_value(state, x, column) is None]
        missing = np.vstack([cheap_x[np.isnan(z)], *lacking[::-1], state.cheap.pending_points()])
        cheap = cheap.with_pending(np.unique(missing[-MOST_PENDING:], axis=0))
        warped = self.discrepancy.warp(y - self.rho * cheap.median(self.x))
        discrepancy = replace(self.discrepancy, x=self.x, warped=warped)
        return replace(self, cheap=cheap, discrepancy=discrepancy)

    def _parts(self, points: Points) -> list[np.ndarray]:
        """For ρ·z and δ, in the output's units: the median, and a deviation down and up."""
        parts = []
        for model, weight in ((self.cheap, self.rho), (self.discrepancy, 1.0)):
            mean, deviation, _ = model.predict(points)
            low, middle, high = (model.warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
            parts.append(weight * np.array([middle, middle - low, high - middle]))
        return parts


def fit_cokriging(
    state: State,
    y: Outputs,
    trainings: Mapping[int, Training],
    models: Mapping[int, OutputSurrogate],
    region: Region,
    most: int,
    fit: FitOutputs,
) -> dict[int, CoKriging]:
    """Co-kriging in place of each of the `models` whose ρ is not 0, on up to `most` cheap points.

    `y` is `data.table`. A flag, or a constraint that is clipped at 0, keeps its plain model.
    """
    x, cheap_x, z = state.cache.points(), state.cheap.points(), _cheap_table(state)
    bounds, best, k = state.mesh.bounds, state.barrier.best.x, state.cache.objectives().shape[1]
    cheap_u, rhos, data = region.coordinates(cheap_x, bounds), {}, {}
    for j, model in models.items():
        if j >= z.shape[1] or model.warp.is_label or model.warp.margin:
            continue
        pairs = {row: _cheap_value(state, x[row], j) for row in trainings[j].rows}
        paired = [row for row, value in pairs.items() if value is not None]
        values, u = np.array([pairs[row] for row in paired]), region.coordinates(x[paired], bounds)
        fails_here = state.cheap.find(best) is not None and _cheap_value(state, best, j) is None
        if not fails_here and (rho := scale_factor(values, y[paired, j], u)):
            chosen = _cheap_rows(cheap_x, z[:, j], cheap_u, x[paired], most)
            values = z[chosen, j]
            warp = warp_of_objective(values, values.min()) if j < k else warp_of(values, 0, False)
            rhos[j], data[j] = rho, (cheap_x[chosen], values, warp)
    cheap, data = fit("cheap", data), {}
    for j, model in cheap.items():
        rows = trainings[j].rows
        if np.ptp(residual := y[rows, j] - rhos[j] * model.median(x[rows])):
            data[j] = x[rows], residual, warp_of(residual, residual[0], False)
    return {
        j: CoKriging(**vars(models[j]), cheap=cheap[j], discrepancy=discrepancy, rho=rhos[j])
        for j, discrepancy in fit("discrepancy", data).items()
    }


def scale_factor(cheap: Values, true: Values, u: Points) -> float:
    """Choose ρ from pairs of values at the points `u`: 0, 1, or the least-squares estimate.

    The choice maximizes the restricted likelihood of δ = y − ρz under a few plain GPs. With m pairs
    and the covariance LLᵀ, its logarithm is −(m − 1)/2 · log ‖L⁻¹δ‖² − log det L. A fitted ρ pays a
    further penalty of log m.
    """
    if (count := len(true)) < LEAST_POINTS or not (np.ptp(cheap) and np.ptp(true)):
        return 0.0
    u = (u - u.mean(axis=0)) / (np.sqrt(u.var(axis=0).sum()) + 1e-100)
    smooth = u @ u.T + np.exp(-cdist(u, u, "sqeuclidean") / 4)
    contrasts = null_space(np.ones((1, count))).T  # A constant offset costs nothing.
    scores = {}
    for nugget in _NUGGETS:
        root = np.linalg.cholesky(contrasts @ smooth @ contrasts.T + nugget * np.eye(count - 1))
        z, y = np.linalg.solve(root, contrasts @ np.column_stack([cheap, true])).T
        fitted = max(z @ y / (z @ z), 0.0)
        for rho, penalty in ((0.0, 0.0), (1.0, _PENALTY), (fitted, _PENALTY + np.log(count))):
            misfit = np.sum((y - rho * z) ** 2) + 1e-24 * (y @ y)
            score = -(count - 1) / 2 * np.log(misfit) - np.log(root.diagonal()).sum() - penalty
            scores[score] = float(rho)
    return scores[max(scores)]


def _cheap_table(state: State) -> Outputs:
    """The objectives and then the constraints of the cheap evaluations."""
    return np.column_stack([state.cheap.objectives(), state.cheap.constraints()])


def _cheap_value(state: State, x: Point, column: int) -> float | None:
    if (found := state.cheap.find(x)) is None or found.empty:
        return None
    value = np.append(found.objectives, found.c)[column]
    return None if np.isnan(value) else float(value)


def _cheap_rows(x: Points, z: Values, u: Points, paired: Points, most: int) -> RowNumbers:
    """The cheap evaluations to fit: those at the `paired` points, and then a cover of the region.

    The paired ones come first, because the discrepancy rests on them.
    """
    given = np.flatnonzero(~np.isnan(z))
    spread = given[spread_out(u[given], 2 * x.shape[1] + 2, most)]
    row_of = {key(point): row for row, point in enumerate(x)}
    first = [row_of[key(point)] for point in paired[: most // 3]]
    return np.array(list(dict.fromkeys([*first, *spread.tolist()]))[:most])
