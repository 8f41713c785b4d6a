"""What treed GPs believe of noisy outputs, from the points that are not far worse than the best."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import Estimate, State
from mads_tgp_jax.search.hybrid.settings import NoiseSettings
from mads_tgp_jax.search.models import OutputModels, dataset
from mads_tgp_jax.spec.outputs import (
    CONSTRAINTS,
    OBJECTIVE,
    constraints,
    objective,
    satisfied,
    violated,
)
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction import conditioned

DEFAULT_MODEL = TreedGP(
    kernel="separable", mean="constant", draws=8, chains=2, max_leaves=3, oblique=0
)
_NEAREST = 12  # evaluations, against which the answer's estimate is checked
POINTS = 192  # that are predicted together
_DRAWS = 4


class Belief(NamedTuple):
    """At some points: the objective's joint law, and the chance that the constraints hold."""

    mean: Values
    covariance: Float[np.ndarray, "points points"]
    noise: Values  # its variance
    log_chance: Values
    c: Float[np.ndarray, "points m"]  # the constraints' means

    def best(self, confidence: float) -> int:
        """The least mean among the points that are so sure to be feasible; or else the surest."""
        sure = self.log_chance >= np.log(confidence)
        return int(
            np.where(sure, self.mean, np.inf).argmin() if sure.any() else self.log_chance.argmax()
        )


class NoisyModels:
    """`fit` samples trees and hyperparameters on some points. `belief` takes in many more."""

    def __init__(self, n: int, model: TreedGP | None, settings: NoiseSettings) -> None:
        self._settings = settings
        self._models = OutputModels(model or DEFAULT_MODEL, n, settings.fitted_points)
        if model is not None:
            self._models.check()
        self._structures: dict[int, conditioned.Structure] = {}
        self._conditioned: dict[int, conditioned.Conditioned] = {}
        self._seen = 0  # the evaluations that those have been given
        self._ceiling = np.inf  # of the objective, for a point to be modelled
        self.deviation = np.inf  # of the objective's noise near the best point

    @property
    def ready(self) -> bool:
        return bool(self._structures)

    def fit(self, state: State, rng: np.random.Generator) -> None:
        (x, y), settings = state.cache.table(), self._settings
        f, usable = objective(y), _usable(x, y)
        if usable.sum() <= x.shape[1] + 1:
            return
        # One lengthscale cannot serve values that are thousands of times the noise, and the floor.
        least = np.sort(f[usable])[: settings.least_points * (x.shape[1] + 1)][-1]
        self._ceiling = max(least, state.barrier.best.f + settings.height * self.deviation)
        rows = rng.permutation(self.rows(state))[: settings.fitted_points]
        modelled = np.flatnonzero(~_exact(x, y)).tolist()
        datasets = {j: dataset(state.mesh.bounds, x[rows], y[rows, j]) for j in modelled}
        datasets = {j: data for j, data in datasets.items() if data.modelled}
        fits = self._models.fit(datasets, rng) if datasets else {}
        self._structures = {j: conditioned.Structure.of(own, _DRAWS) for j, own in fits.items()}
        self._seen = 0

    def rows(self, state: State) -> RowNumbers:
        """The modelled points. Of too many, the latest are kept, and a share of the earlier."""
        rows, most = np.flatnonzero(self._can_take(state)), self._settings.conditioned_points
        if len(rows) > most:
            earlier = np.linspace(0, len(rows) - most // 2 - 1, most // 2).astype(int)
            rows = np.append(rows[earlier], rows[-(most // 2) :])
        return rows

    def trusted(self, state: State, points: Points) -> Bool[np.ndarray, " points"]:
        """Whether the nearest evaluation is one that the models could take."""
        x, frame = state.cache.table()[0], state.mesh.first_frame
        return self._can_take(state)[cdist(points / frame, x / frame).argmin(axis=1)]

    def _can_take(self, state: State) -> Bool[np.ndarray, " points"]:
        x, y = state.cache.table()
        return _usable(x, y) & (objective(y) <= self._ceiling)

    def belief(self, state: State, points: Points) -> Belief:
        """At up to `POINTS`. An output that is not modelled has its nearest evaluation's value."""
        (x, y), rows, count = state.cache.table(), self.rows(state), len(points)
        frame, size = state.mesh.first_frame, self._settings.conditioned_points
        mean = y[rows[cdist(points / frame, x[rows] / frame).argmin(axis=1)]]
        variance, noise, covariance = (
            np.zeros(mean.shape),
            np.zeros(count),
            np.zeros((count, count)),
        )
        shape = self._models.shape(1, _DRAWS, size, variances=True)
        with float64(self._models.model.device):
            for j, structure in self._structures.items():
                if self._seen != len(x):
                    output = conditioned.Output(structure, x[rows], y[rows, j])
                    self._conditioned[j] = conditioned.condition(shape, [output])
                padded = np.resize(points, (POINTS, points.shape[1]))
                own = conditioned.together(shape, self._conditioned[j], padded)[
                    0, : count + 2, :count
                ]
                mean[:, j] = structure.scaling.restore(own[0].copy())
                own = own[1:] * structure.scaling.spread**2
                variance[:, j] = own[1:].diagonal()
                noise, covariance = (own[0], own[1:]) if j == OBJECTIVE else (noise, covariance)
        self._seen = len(x)
        if not np.isfinite([mean, variance]).all():
            raise FloatingPointError("the surrogate predicted a value that is not finite")
        c, deviation = constraints(mean), np.sqrt(constraints(variance).clip(0))
        margins = np.where(
            deviation > 0, -c / (deviation + 1e-100), np.where(violated(c), -1e3, np.inf)
        )
        return Belief(objective(mean), covariance, noise, special.log_ndtr(margins).sum(axis=1), c)

    def estimate(self, state: State) -> Estimate:
        """Of the evaluated point that the models believe best."""
        x, rows = state.cache.table()[0], self.rows(state)
        rows = rows[np.unique(x[rows], axis=0, return_index=True)[1]]
        parts = np.array_split(rows, -(-len(rows) // POINTS))
        confidence = self._settings.confidence
        rows = np.array([part[self.belief(state, x[part]).best(confidence)] for part in parts])
        row = rows[self.belief(state, x[rows]).best(confidence)]
        rows = self.rows(state)
        distance = state.mesh.distance(x[rows], x[row])
        rows = rows[np.argsort(distance)[:_NEAREST]]
        belief = self.belief(state, x[rows])
        # A smooth model misses a sharp dip. What it misses nearby corrects it, and adds doubt.
        missed = np.mean(objective(state.cache.table()[1][rows]) - belief.mean)
        deviation = np.sqrt(max(belief.covariance[0, 0], 0) + missed**2)
        chance, f = np.exp(belief.log_chance[0]), belief.mean[0] + missed
        evaluation = state.cache.evaluations[row]
        return Estimate(evaluation, f, deviation, belief.c[0], chance, chance >= confidence)


def _exact(x: Points, y: Outputs) -> Bool[np.ndarray, " outputs"]:
    """The constraints that only say whether they hold: flags, and those clipped at 0.

    A smooth model is never sure of them. They count as exact while replicates agree on that.
    """
    exact, broken = np.zeros(y.shape[1], dtype=bool), np.where(np.isnan(y), np.nan, violated(y))
    exact[CONSTRAINTS] = [_is_flag(c[~np.isnan(c)]) for c in constraints(y).T]
    _, first, point = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return exact & ~(np.abs(broken - broken[first[point.ravel()]]) > 0).any(axis=0)


def _is_flag(c: Values) -> bool:
    holding = c[satisfied(c)]
    return len(np.unique(c)) <= 2 or (len(holding) > 1 and not np.ptp(holding))


def _usable(x: Points, y: Outputs) -> Bool[np.ndarray, " points"]:
    """The points that gave every output and raised no flag."""
    return ~np.isnan(y).any(axis=1) & ~violated(y[:, _exact(x, y)]).any(axis=1)
