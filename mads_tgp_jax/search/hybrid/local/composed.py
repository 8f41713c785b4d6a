"""The local model of a goal that is made of outputs: each part is modelled, and the goal computed.

A sum of squares then has its Gauss–Newton curvature after n + 1 points, and a maximum has its kinks
in the right places. The entries of one vector share their hyperparameters, so all of them cost one
factorization, and a prediction stays within the span of the vectors that have been seen.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Values
from mads_tgp_jax.problem.composition import Pieces
from mads_tgp_jax.problem.outputs import objective
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel
from mads_tgp_jax.search.hybrid.local.straightening import Straightening

_SAMPLES = 16  # The parts' errors reach the goal through so many antithetic pairs of samples.


class ComposedModel:
    """It has the methods of a `QuadraticModel` of the objective and the constraints.

    `parts` models the rises of the parts from `here`, and `pieces` gives the goal's pieces at some
    steps from the centre, with the parts there.
    """

    straightening = Straightening()

    def __init__(
        self, parts: QuadraticModel, here: Values, pieces: Callable[[Points, Outputs], Pieces]
    ) -> None:
        self._parts, self._here, self._pieces = parts, here, pieces
        self._origin = np.zeros(n := parts.slope.shape[1])
        self._observed = _outputs(pieces(self._origin, here))
        self._level = self._at(self._origin)  # Under noise it differs from what was observed.
        # Differences across the region give the size of each output's change, and its bends.
        axes = np.eye(n) / 2
        ahead, behind, across = (
            np.nan_to_num(self._at(steps) - self._level)
            for steps in (axes, -axes, (axes[:, None] + axes).reshape(-1, n))
        )
        self.slope = (ahead - behind).T
        self.hessian = 4 * (across.reshape(n, n, -1) - ahead - ahead[:, None]).T
        normal = np.random.default_rng(0).normal(size=(_SAMPLES, len(here)))
        self._normal = np.vstack([normal, -normal])

    def pieces(self, steps: Points) -> Pieces:
        return self._pieces(steps, self._here + self._parts.predict(steps))

    def rise(self, step: Point) -> Values:
        return self._at(step) - self._level

    def error(self, step: Point) -> tuple[Values, Values]:
        """`rise` leaves out nothing that is known, so the mean is 0."""
        samples = self._sampled(step, self._parts.error(step)[1])
        return 0 * self._level, np.nan_to_num(samples.std(axis=0))

    def noise(self) -> tuple[float, float]:
        if not (deviations := self._parts.noises()).any():
            return 0.0, 0.0
        rise = np.nan_to_num(objective(self._sampled(self._origin, deviations) - self._observed))
        return float(rise.std()), float(rise.mean())

    def _at(self, steps: Points) -> Outputs:
        return _outputs(self.pieces(steps))

    def _sampled(self, step: Point, deviations: Values) -> Outputs:
        parts = self._here + self._parts.predict(step) + deviations * self._normal
        return _outputs(self._pieces(step, parts))


Model: TypeAlias = QuadraticModel | ComposedModel


def _outputs(pieces: Pieces) -> Outputs:
    f = pieces.objectives[0].max(axis=-1).sum(axis=-1)
    return np.stack([f, *(side.max(axis=-1) for side in pieces.constraints)], axis=-1)
