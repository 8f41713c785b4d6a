"""The surrogate: a treed GP of each objective, of the constraints that bind, and of failure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.search.guard import require_finite
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.prediction import conditioned, dense
from mads_tgp_jax.tgp.prediction.streaming import padded

CHUNK = 128  # So many points are predicted in one call.
# In widths of the fitted data. A new point farther out waits for the next fit, since beside it the
# mean's regressors of all the others would vanish in rounding.
_FARTHEST = 300.0
MOST_PENDING = 32  # The surrogate is conditioned on only the latest pending points.
_SLACK = 1e-3  # No model can detect a violation under this share of a constraint's range.


class Prediction(NamedTuple):
    """The normal predictive distribution of each draw at each point, in warped units."""

    mean: Float[np.ndarray, "draws points"]
    deviation: Float[np.ndarray, "draws points"]  # the standard deviation of the function
    noise: Float[np.ndarray, "draws points"]  # that of an observation around the function

    def mixed(self) -> tuple[Values, Values]:
        """The mean and the standard deviation of the mixture, by the law of total variance."""
        variance = (self.deviation**2).mean(axis=0) + self.mean.var(axis=0)
        return self.mean.mean(axis=0), np.sqrt(variance)


@dataclass(frozen=True)
class OutputSurrogate:
    """The draws of one output's treed GP, conditioned on data that may be newer than its fit."""

    structure: conditioned.Structure  # the trees and hyperparameters of the draws
    warp: Warp
    x: Points  # the data's points, the most useful first
    warped: Values  # the data's values
    shape: conditioned.Shape  # the padded sizes of the arrays
    device: DeviceChoice
    is_exact: bool = True  # Its values have no noise.
    floor: float = -np.inf  # An equality holds between this value and 0.

    def with_more(self, x: Points, warped: Values) -> Self:
        """The same draws, conditioned on these data too."""
        return replace(self, x=np.vstack([x, self.x]), warped=np.append(warped, self.warped))

    def only(self, rows: np.ndarray, structure: conditioned.Structure) -> "OutputSurrogate":
        """Other draws, conditioned on some of the data."""
        given = self.x[rows], self.warped[rows]
        return OutputSurrogate(structure, self.warp, *given, self.shape, self.device)

    def with_pending(self, points: Points) -> Self:
        """The same draws, as if `points` had given their predicted means.

        This is the kriging believer (Ginsbourger, Le Riche and Carraro, 2010). No mean changes, but
        the predictive variance at `points` falls to zero, so the next point is chosen elsewhere.
        """
        return self.with_more(points, self.predict(points).mixed()[0]) if len(points) else self

    def predict(self, points: Points) -> Prediction:
        chunks = (padded(points[at : at + CHUNK], CHUNK) for at in range(0, len(points), CHUNK))
        with float64(self.device):
            parts = [conditioned.moments(self._shape, self._factored, chunk) for chunk in chunks]
        mean, variance, noise = np.concatenate(parts, axis=-1)[:, 0, :, : len(points)]
        require_finite(np.array([mean, variance]))
        level, spread = self.structure.scaling[2:]
        deviation = spread * np.sqrt(variance + 1e-14)
        return Prediction(level + spread * mean, deviation, spread * np.sqrt(noise))

    def median(self, points: Points) -> Values:
        """The predicted mean, taken back to the output's units."""
        return self.warp.inverse(self.predict(points).mixed()[0])

    def joint(self, points: Points) -> tuple[Values, Values, Float[np.ndarray, "points points"]]:
        """The mean, the noise's variance and the covariance at up to `CHUNK` points."""
        with float64(self.device):
            rows = conditioned.together(self._shape, self._factored, padded(points, CHUNK))
        rows = rows[0, : len(points) + 2, : len(points)]
        level, spread = self.structure.scaling[2:]
        return level + spread * rows[0], spread**2 * rows[1], spread**2 * rows[2:]

    def log_holds(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """log Φ(−μ/σ): the log probability that a constraint with these moments holds.

        An equality counts as two independent inequalities. Hardly any point is likely to meet it,
        but this favours those within a deviation of it, from which a local search can.
        """
        below = log_ndtr(-mean / deviation)
        return below + log_ndtr((mean - self.floor) / deviation) if self.floor > -np.inf else below

    @property
    def _shape(self) -> conditioned.Shape:
        """Half the padded size serves a small run, in a third of the time."""
        half = self.shape.points // 2
        return self.shape._replace(points=half) if len(self.x) <= half else self.shape

    @cached_property
    def _rows(self) -> RowNumbers:
        """Those of the data that it is conditioned on."""
        is_near = np.abs(self.structure.scaling.inputs(self.x)).max(axis=1) < _FARTHEST
        # With pending points the data may exceed the padded size. The least useful are left out.
        return np.flatnonzero(is_near)[: self.shape.points]

    @cached_property
    def _factored(self) -> dense.Arrays:
        with float64(self.device):
            output = conditioned.Output(self.structure, self.x[self._rows], self.warped[self._rows])
            return conditioned.condition(self._shape, [output])


@dataclass(frozen=True)
class Surrogate:
    """Independent models of a run's outputs.

    An output that has not varied, or a constraint that has always held, has no model.
    """

    outputs: dict[int, OutputSurrogate]  # by column of `data.table`
    k: int  # the number of objectives
    other_sides: dict[int, int]  # for the column of each equality, that of its second inequality
    rows: RowNumbers  # the evaluations on which the first model is conditioned

    @property
    def objectives(self) -> dict[int, OutputSurrogate]:
        return {j: model for j, model in self.outputs.items() if j < self.k}

    @property
    def constraints(self) -> dict[int, OutputSurrogate]:
        """The models of the outputs that must be at most 0. Failure is one of them."""
        return {j: model for j, model in self.outputs.items() if j >= self.k}

    def with_pending(self, points: Points) -> "Surrogate":
        """See `OutputSurrogate.with_pending`."""
        latest = points[-MOST_PENDING:]
        return replace(self, outputs={j: o.with_pending(latest) for j, o in self.outputs.items()})

    def log_feasibility(self, points: Points, exploration: float = 1.0) -> Values:
        """log Π_j P(c_j ≤ 0) at each point, with the deviations multiplied by `exploration`."""
        total = np.zeros(len(points))
        for model in self.constraints.values():
            mean, deviation, _ = model.predict(points)
            total += log_mean(model.log_holds(mean, exploration * deviation))
        return total

    def infeasibility(self, points: Points, confidence: float) -> Values:
        """How far each point is predicted to be from feasible.

        It is 0 if the mean of each exact constraint holds, and all the noisy constraints hold with
        a probability of at least `confidence`.
        """
        total, log_probability = np.zeros((2, len(points)))
        for model in self.constraints.values():
            mean, deviation = model.predict(points).mixed()
            if model.is_exact:
                outside = np.maximum(mean, model.floor - mean) / model.structure.scaling.spread
                total += np.maximum(outside - _SLACK, 0)
            else:
                log_probability += model.log_holds(mean, deviation)
        return total + np.maximum(np.log(confidence) - log_probability, 0)

    def unwarped(self, points: Points, otherwise: Outputs) -> tuple[Outputs, Outputs]:
        """The means and standard deviations of the outputs that are modelled without a warp.

        Any other is certain, and has its value in `otherwise`: a row, or one for each point.
        """
        mean = np.zeros((len(points), 1)) + otherwise
        deviation = np.zeros(mean.shape)
        for j, model in self.outputs.items():
            if model.warp.is_linear:
                mean[:, j], deviation[:, j] = model.predict(points).mixed()
                if (other := self.other_sides.get(j)) is not None:
                    mean[:, other], deviation[:, other] = model.floor - mean[:, j], deviation[:, j]
        return mean, deviation

    def relevance(self) -> Point:
        """Each variable's inverse lengthscale over the largest one, in the output it most moves."""
        fitted = [model.structure for model in self.outputs.values() if model.structure.trees]
        if not fitted:
            return np.ones(next(iter(self.outputs.values())).x.shape[1])
        rates = 1 / np.median([structure.hyper.lengthscale[:, 0] for structure in fitted], axis=1)
        return (rates / rates.max(axis=1, keepdims=True)).max(axis=0)


def log_mean(logs: np.ndarray) -> Values:
    """The logarithm of the mean over the draws, given their logarithms."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0))
