"""A batch of points to learn from."""

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prediction import joint, tasks
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper

_POOL = 1024  # the candidates whose covariance is taken
_DRAWS = 16  # for the covariance within a draw, which differs little among them


def next_rows(
    sweeper: Sweeper, candidates: Points, variance: Values, k: int, rng: np.random.Generator
) -> RowNumbers:
    """Greedily, each point that most lowers the variance summed over the candidates (Cohn, 1996).

    Observing x lowers the variance at y by cov(x, y)² / (var(x) + noise). The covariance is the
    whole posterior's, so it includes the disagreement between draws about where a split lies. Each
    choice updates it as if it were Gaussian.
    """
    pool, weights = _pool(variance, max(_POOL, 2 * k), rng)
    factors = sweeper.factors.exact
    points = candidates[pool]
    with float64(sweeper.device):
        means, _, noises = tasks.scaled_moments(factors, points)
        weights = weights * tasks.stretch(factors, points)
        draws = rng.permutation(len(means))[:_DRAWS]
        covariance = joint.mean_covariance(sweeper.draws, points, draws)
    apart = means - means.mean(axis=0)
    covariance += apart.T @ apart / len(apart)
    noise = noises.mean(axis=0) + 1e-9 * covariance.diagonal().max() + 1e-300
    chosen: list[int] = []
    for _ in range(k):
        observed = covariance.diagonal().clip(0) + noise
        gains = weights @ covariance**2 / observed
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        covariance -= np.outer(covariance[best], covariance[best] / observed[best])
    return pool[chosen]


def _pool(variance: Values, count: int, rng: np.random.Generator) -> tuple[RowNumbers, Values]:
    """Rows drawn by their deviation, and weights that make sums over them unbiased.

    This is priority sampling (Duffield, Lund and Thorup, 2007).
    """
    if len(variance) <= count:
        return np.arange(len(variance)), np.ones(len(variance))
    sizes = np.sqrt(variance) + 0.1 * np.sqrt(variance).mean() + 1e-100
    priorities = sizes / (1 - rng.random(len(sizes)))
    order = np.argpartition(-priorities, count)
    return order[:count], np.maximum(1, priorities[order[count]] / sizes[order[:count]])
