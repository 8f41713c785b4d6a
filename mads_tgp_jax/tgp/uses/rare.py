"""Adaptive importance sampling of a rare event, in the space of independent standard normals.

The proposal is a mixture of normals, which is fitted in rounds to the weighted points of the last
round (the cross-entropy method: Rubinstein, 1997; Geyer, Papaioannou and Straub, 2019).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special
from scipy.cluster import vq

from mads_tgp_jax._common.arrays import Points, Values

# At each point: the event's probability, and a margin that is positive where the event is expected.
Judge: TypeAlias = Callable[[Points], Sequence[Values]]

_ROUNDS, _POINTS = 12, 4096
_ELITE = 256  # points of a round. No weight may be greater than theirs.
_COMPONENTS = 16
_WIDE = 3.0  # With this deviation, one point in 18 lies beyond a plane that one in a million pass.
_PLAIN_SHARE = 0.2  # of the final proposal. It bounds every weight by 5 (Hesterberg, 1995).


class Mixture(NamedTuple):
    """Of normals with independent coordinates. Each has a row."""

    shares: Values
    means: Points
    deviations: Points

    @classmethod
    def centred(cls, n: int, deviation: float) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, n)), np.full((1, n), deviation))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Points, Values]:
        """Points, and the logarithms of the weights that make them standard normal."""
        each = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        u, precisions = rng.normal(self.means[each], self.deviations[each]), self.deviations**-2
        squares = u**2 @ precisions.T - 2 * u @ (self.means * precisions).T
        constants = (self.means**2 * precisions - np.log(precisions)).sum(axis=1)
        logs = np.log(self.shares / self.shares.sum()) - (squares + constants) / 2
        return u, -(u**2).sum(axis=1) / 2 - special.logsumexp(logs, axis=1)


def proposal(judges: Sequence[Judge], n: int, rng: np.random.Generator) -> Mixture:
    """For the union of some events in `n` dimensions. Each event is sought in two ways.

    One follows the margin outwards from the centre, and so finds a small island. The other starts
    far out and moves in, and so finds the far side of a jump, to which no slope leads.
    """
    found = [_adapted(judge, n, by_margin, rng) for judge in judges for by_margin in (True, False)]
    found = [m._replace(shares=m.shares * (1 - _PLAIN_SHARE) / len(found)) for m in found]
    plain = Mixture.centred(n, 1.0)._replace(shares=np.array([_PLAIN_SHARE]))
    return Mixture(*map(np.concatenate, zip(plain, *found, strict=True)))


def _adapted(judge: Judge, n: int, by_margin: bool, rng: np.random.Generator) -> Mixture:
    mixture = Mixture.centred(n, 1.0 if by_margin else _WIDE)
    for _ in range(_ROUNDS):
        u, logs = mixture.sample(_POINTS, rng)
        chance, margin, *_ = judge(u)
        level = min(np.sort(margin)[-_ELITE], 0.0) if by_margin else 0.0
        target = margin >= level if by_margin else chance
        if not (has_weight := target > 0).any():
            break
        logs = logs[has_weight] + np.log(target[has_weight], dtype=float)
        # Clipping the largest weights keeps many points in play (Koblents and Míguez, 2015).
        clipped = np.minimum(logs, np.sort(logs)[-min(_ELITE, len(logs))])
        drawn = rng.choice(u[has_weight], 8 * _ELITE, p=special.softmax(clipped))
        mixture = _fitted(drawn, rng)
        lost = special.logsumexp(logs) - special.logsumexp(clipped)
        if level == 0 and len(logs) >= _ELITE and lost < np.log(2):
            break
    return mixture


def _fitted(u: Points, rng: np.random.Generator) -> Mixture:
    """Two normals on each cluster: one of twice its width, up to 1, and one of width 1.

    So neither is much narrower than its target, which would give the weights a heavy tail.
    """
    cluster = vq.vq(u, vq.kmeans(u, _COMPONENTS, iter=1, thresh=1e-2, rng=rng)[0])[0]
    groups = [u[cluster == number] for number in np.unique(cluster)]
    shares = np.sqrt(list(map(len, groups)))  # A small cluster may be a mode of its own.
    means = np.array([group.mean(axis=0) for group in groups])
    narrow = np.array([2 * group.std(axis=0) for group in groups]).clip(
        0.1 * u.std(axis=0) + 1e-4, 1
    )
    shares = np.tile(shares / shares.sum() / 2, 2)
    return Mixture(shares, np.vstack([means, means]), np.vstack([narrow, np.ones_like(narrow)]))
