"""What is believed of one output: a treed GP's draws, given data that may be newer than its fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.search.hybrid.bayesian.cokriging import Assistant
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.prediction import conditioned, dense
from mads_tgp_jax.tgp.prediction.streaming import padded

CHUNK = 128  # the points that are predicted together
# In widths of the fitted data. A new point farther out waits for the next fit, since beside it the
# mean's regressors of all the others would vanish in rounding.
_FARTHEST = 300.0


class Prediction(NamedTuple):
    """Of each draw at each point, in warped units."""

    mean: Float[np.ndarray, "draws points"]
    deviation: Float[np.ndarray, "draws points"]  # of the function
    noise: Float[np.ndarray, "draws points"]  # the deviation of an observation around it

    def mixed(self) -> tuple[Values, Values]:
        """The mean and the deviation over all draws."""
        variance = (self.deviation**2).mean(axis=0) + self.mean.var(axis=0)
        return self.mean.mean(axis=0), np.sqrt(variance)


@dataclass(frozen=True)
class OutputSurrogate:
    structure: conditioned.Structure
    warp: Warp
    x: Points  # the most useful first
    warped: Values
    shape: conditioned.Shape
    device: DeviceChoice
    is_exact: bool = True  # Its values have no noise.
    floor: float = -np.inf  # An equality holds between this and 0.
    assistant: Assistant | None = None  # If there is one, it makes the predictions.

    def log_holds(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Of a constraint: the logarithm of the chance that it holds.

        An equality counts as two inequalities. Hardly any point is likely to meet it, but this
        favours those within a deviation, from which a descent can.
        """
        below = log_ndtr(-mean / deviation)
        return below + log_ndtr((mean - self.floor) / deviation) if self.floor > -np.inf else below

    def expecting(self, points: Points) -> "OutputSurrogate":
        """As if `points` had given their means: the "kriging believer" of batch optimization.

        No mean changes, but the doubt around them goes, so the next point is chosen elsewhere.
        """
        if not len(points):
            return self
        if self.assistant is not None:
            return replace(self, assistant=self.assistant.expecting(points))
        x = np.vstack([points, self.x])
        warped = np.append(self.predict(points).mixed()[0], self.warped)
        return replace(self, x=x, warped=warped)

    def predict(self, points: Points) -> Prediction:
        if self.assistant is not None:
            mean, deviation = self.assistant.predict(points, self.warp)
            return Prediction(mean, deviation, np.zeros(mean.shape))
        chunks = (padded(points[at : at + CHUNK], CHUNK) for at in range(0, len(points), CHUNK))
        with float64(self.device):
            parts = [conditioned.moments(self._shape, self._factored, chunk) for chunk in chunks]
        mean, variance, noise = np.concatenate(parts, axis=-1)[:, 0, :, : len(points)]
        if not np.isfinite([mean, variance]).all():
            raise FloatingPointError("the surrogate predicted a value that is not finite")
        level, spread = self.structure.scaling[2:]
        deviation = spread * np.sqrt(variance + 1e-14)
        return Prediction(level + spread * mean, deviation, spread * np.sqrt(noise))

    def together(self, points: Points) -> tuple[Values, Values, Float[np.ndarray, "points points"]]:
        """At up to `CHUNK` points: the mean, the noise's variance and the covariance."""
        with float64(self.device):
            rows = conditioned.together(self._shape, self._factored, padded(points, CHUNK))
        rows = rows[0, : len(points) + 2, : len(points)]
        level, spread = self.structure.scaling[2:]
        return level + spread * rows[0], spread**2 * rows[1], spread**2 * rows[2:]

    @property
    def _shape(self) -> conditioned.Shape:
        """Half the room serves a small run, in a third of the time."""
        half = self.shape.points // 2
        return self.shape._replace(points=half) if len(self.x) <= half else self.shape

    @cached_property
    def _factored(self) -> dense.Arrays:
        is_near = np.abs(self.structure.scaling.inputs(self.x)).max(axis=1) < _FARTHEST
        # Pending points may have pushed the least useful ones out of the room.
        rows = np.flatnonzero(is_near)[: self.shape.points]
        with float64(self.device):
            output = conditioned.Output(self.structure, self.x[rows], self.warped[rows])
            return conditioned.condition(self._shape, [output])
