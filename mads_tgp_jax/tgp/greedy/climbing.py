"""Newton's method on leaves' sites, and Laplace's estimate of their evidence at the mode.

Trees with different numbers of leaves have densities in different dimensions, which cannot be
compared. Their evidence can: it is the likelihood with the d sites z integrated out. With H the
Hessian of -log p(y, z) at the mode,

    log p(y) ≈ log p(y, z) + (d·log 2π - log|H|) / 2.
"""

import math
from collections.abc import Sequence

import numpy as np

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.greedy.queries import Expansion, Probe, Routine

_ITERATIONS = 25
_FIRST_RADIUS = 0.7  # of a step along any site, in widths of the prior
_CLOSE_ENOUGH = 0.5  # the log density that is left to gain
_OPTIMISM = 3  # A climb may gain this many times what its expansion foresees.
_DAMPINGS = np.append(0, np.geomspace(0.3, 1e5, 24))[:, None]


class Climb:
    """One leaf on its way up to a mode. `spread` is the prior's width along each site."""

    def __init__(
        self, rows: RowNumbers, z: np.ndarray, spread: np.ndarray, most: int = _ITERATIONS
    ) -> None:
        self.rows, self.z, self._spread, self._most = rows, z, spread, most
        self.log_density = self.log_evidence = -math.inf
        self.errors = np.zeros(len(rows))  # of leaving each point out, at z
        self.predicted_gain = math.inf  # the gain of a full Newton step from z
        self._trial, self._radius, self._iterations = z, _FIRST_RADIUS, 0

    @property
    def done(self) -> bool:
        return self.predicted_gain < _CLOSE_ENOUGH or self._iterations == self._most

    @property
    def probe(self) -> Probe:
        return Probe(self.rows, self._trial)

    def update(self, found: Expansion) -> None:
        """Move to the point that was probed if it is higher, and choose the next one."""
        self._iterations += 1
        if found.log_density > self.log_density:
            if self._iterations > 1:
                self._radius = min(1.5 * self._radius, 2 * _FIRST_RADIUS)
            self._expand_at_trial(found)
        elif self.log_density == -math.inf:  # C is singular at the start, so there is no slope.
            self.predicted_gain = 0.0
            return
        else:
            self._radius = np.abs((self._trial - self.z) / self._spread).max() / 3
        # Levenberg and Marquardt's step, with the least damping that keeps it within reach.
        steps = self._slopes / (self._curvatures + _DAMPINGS) @ self._axes.T
        lengths = np.abs(steps).max(axis=1)
        chosen = min(int((lengths > self._radius).sum()), len(steps) - 1)
        self._trial = self.z + self._spread * steps[chosen]

    def _expand_at_trial(self, found: Expansion) -> None:
        """It works in widths of the prior, whose curvature is then about 1 along every axis."""
        spread = self._spread
        self.z, self.log_density, self.errors = self._trial, found.log_density, found.errors
        information, self._axes = np.linalg.eigh(found.information * np.outer(spread, spread))
        self._curvatures = 1 + information.clip(0)
        self._slopes = (found.gradient * spread) @ self._axes
        self.predicted_gain = float(self._slopes**2 @ (0.5 / self._curvatures))
        log_volume = np.log(2 * math.pi * spread**2 / self._curvatures).sum() / 2
        self.log_evidence = self.log_density + float(log_volume)


def climbed(climbs: Sequence[Climb], to_beat: float = -math.inf) -> Routine[float]:
    """The sum of their log evidence. They stop early if it will clearly not reach `to_beat`."""
    while going := [climb for climb in climbs if not climb.done]:
        ceilings = [climb.log_evidence + _OPTIMISM * climb.predicted_gain for climb in climbs]
        if (
            sum(ceilings) < to_beat
        ):  # Before the first probe a ceiling is NaN, which is below nothing.
            break
        for climb, found in zip(going, (yield [climb.probe for climb in going]), strict=True):
            climb.update(found)
    return sum(climb.log_evidence for climb in climbs)
