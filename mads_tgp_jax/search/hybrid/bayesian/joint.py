"""The belief: a treed GP of each objective, of the constraints that bind, and of failure."""

from dataclasses import dataclass, replace

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.tgp.data import RowNumbers

_MOST_PENDING = 32  # the latest, which it takes in
_SLACK = 1e-3  # of an exact constraint's range: no model can tell a smaller violation


@dataclass(frozen=True)
class Belief:
    """An output that has not varied, or a constraint that has always held, has no model."""

    outputs: dict[int, OutputSurrogate]  # by column of the run's table
    k: int  # the number of objectives
    mirrors: dict[int, int]  # the column of each equality's mirror
    rows: RowNumbers  # of the table: the points that its first model has

    @property
    def objectives(self) -> dict[int, OutputSurrogate]:
        return {j: own for j, own in self.outputs.items() if j < self.k}

    @property
    def limits(self) -> dict[int, OutputSurrogate]:
        """The outputs that must be at most 0."""
        return {j: own for j, own in self.outputs.items() if j >= self.k}

    def expecting(self, pending: Points) -> "Belief":
        """As if the `pending` points had given what is expected of them."""
        pending = pending[-_MOST_PENDING:]
        return replace(self, outputs={j: own.expecting(pending) for j, own in self.outputs.items()})

    def log_chance(self, points: Points, boldness: float = 1.0) -> Values:
        """That each point is feasible. `boldness` multiplies the deviations."""
        total = np.zeros(len(points))
        for own in self.limits.values():
            mean, deviation, _ = own.predict(points)
            total += log_mean(own.log_holds(mean, boldness * deviation))
        return total

    def excess(self, points: Points, confidence: float) -> Values:
        """How far each point is from feasible. It is 0 if the exact constraints are expected to
        hold, and the noisy ones hold with that `confidence`."""
        total, log_chance = np.zeros((2, len(points)))
        for own in self.limits.values():
            mean, deviation = own.predict(points).mixed()
            if own.is_exact:
                outside = np.maximum(mean, own.floor - mean) / own.structure.scaling.spread
                total += np.maximum(outside - _SLACK, 0)
            else:
                log_chance += own.log_holds(mean, deviation)
        return total + np.maximum(np.log(confidence) - log_chance, 0)

    def plain(self, points: Points, otherwise: Outputs) -> tuple[Outputs, Outputs]:
        """The means and deviations of the outputs that are modelled without a warp.

        Any other is certain, and has its value in `otherwise`: a row, or one for each point.
        """
        mean = np.zeros((len(points), 1)) + otherwise
        deviation = np.zeros(mean.shape)
        for j, own in self.outputs.items():
            if own.warp.is_linear:
                mean[:, j], deviation[:, j] = own.predict(points).mixed()
                if j in self.mirrors:
                    mean[:, self.mirrors[j]] = own.floor - mean[:, j]
                    deviation[:, self.mirrors[j]] = deviation[:, j]
        return mean, deviation

    def relevance(self) -> Point:
        """How much each variable matters to any output, with 1 for the one that matters most."""
        lengthscales = [own.structure.hyper.lengthscale[:, 0] for own in self.outputs.values()]
        rates = 1 / np.median(lengthscales, axis=1)
        return (rates / rates.max(axis=1, keepdims=True)).max(axis=0)


def log_mean(logs: np.ndarray) -> Values:
    """The logarithm of the mean over the draws, given their logarithms."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0))
