"""What a cheap simulator adds to the belief about one output.

The truth is ρ times the cheap output, plus a *discrepancy* (Kennedy and O'Hagan, 2000). Each of
the two is a treed GP. So a regime where the cheap simulator is wrong becomes a leaf of the
discrepancy, with a large variance of its own. An output with ρ = 0 gets no assistant.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp

if TYPE_CHECKING:
    from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate

LEAST_PAIRS = 3
PRICE = 1.5  # in log likelihood: what any trust must earn. A fitted ρ must earn more.
_JITTERS = (1e-4, 1e-2, 1.0, 100.0)  # the white parts that are tried, beside a smooth one of 1


class Assistant(NamedTuple):
    cheap: "OutputSurrogate"
    discrepancy: "OutputSurrogate"
    rho: float
    cheap_boldness: float = 1.0  # multiplies the deviation of the cheap part

    def expecting(self, true: Points) -> "Assistant":
        """A true value leaves no doubt about either part."""
        return self._replace(
            cheap=self.cheap.expecting(true), discrepancy=self.discrepancy.expecting(true)
        )

    def predict(self, points: Points, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of each draw, on the scale of `warp`."""
        (cheap, *of_cheap), (rest, *of_rest) = self._parts(points)
        centre, (down, up) = (
            cheap + rest,
            np.hypot(np.multiply(self.cheap_boldness, of_cheap), of_rest),
        )
        return warp(centre), (warp(centre + up) - warp(centre - down)) / 2 + 1e-12

    def cheap_share(self, points: Points) -> Values:
        """Of the variance at each point, the share that a cheap evaluation would remove."""
        cheap, rest = (np.square(part[1]).mean(axis=0) for part in self._parts(points))
        return cheap / (cheap + rest + 1e-300)

    def _parts(self, points: Points) -> list[np.ndarray]:
        """Of each, in plain units: the median, and a deviation's length downward and upward."""
        parts = []
        for own, weight in ((self.cheap, self.rho), (self.discrepancy, 1.0)):
            mean, deviation, _ = own.predict(points)
            low, middle, high = (own.warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
            parts.append(weight * np.array([middle, middle - low, high - middle]))
        return parts


def scale_factor(cheap: Values, true: Values, u: Points) -> float:
    """ρ, from pairs of values at the points `u`: 0, 1, or what a regression gives.

    It is the one that leaves the smallest or smoothest discrepancy, by the marginal likelihood of
    a few plain GPs.
    """
    if (count := len(true)) < LEAST_PAIRS or not (np.ptp(cheap) and np.ptp(true)):
        return 0.0
    u = (u - u.mean(axis=0)) / (np.sqrt(u.var(axis=0).sum()) + 1e-100)
    smooth = u @ u.T + np.exp(-cdist(u, u, "sqeuclidean") / 4)
    contrasts = np.linalg.svd(np.ones((1, count)))[2][1:]  # A constant offset costs nothing.
    scores = {}
    for jitter in _JITTERS:
        root = np.linalg.cholesky(contrasts @ smooth @ contrasts.T + jitter * np.eye(count - 1))
        z, y = np.linalg.solve(root, contrasts @ np.column_stack([cheap, true])).T
        for rho, price in (
            (0.0, 0.0),
            (1.0, PRICE),
            (max(z @ y / (z @ z), 0.0), PRICE + np.log(count)),
        ):
            misfit = np.sum((y - rho * z) ** 2) + 1e-24 * (y @ y)
            score = -(count - 1) / 2 * np.log(misfit) - np.log(root.diagonal()).sum() - price
            scores[score] = float(rho)
    return scores[max(scores)]
