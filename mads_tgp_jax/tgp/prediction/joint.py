"""The joint law of a few thousand points, leaf by leaf. Call these inside `float64`."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.prediction import kriging, predictor
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.streaming import padded


def joint_draws(
    factors: Factors, points: Points, draws: RowNumbers, noise: bool, rng: np.random.Generator
) -> Float[np.ndarray, "paths points"]:
    """A path through the points for each of `draws`. Leaves are independent."""
    paths = rng.standard_normal((len(draws), len(points)))
    for draw, rows, sigma2, mean, lower in _by_leaf(factors, points, draws, True, noise):
        at = np.ix_(draws == draw, rows)
        paths[at] = mean + np.sqrt(sigma2) * paths[at] @ lower.T
    return paths


def mean_covariance(factors: Factors, points: Points, draws: RowNumbers) -> np.ndarray:
    """The function's covariance within a draw, averaged over these distinct `draws`."""
    total = np.zeros((len(points), len(points)))
    for _, rows, sigma2, _, matrix in _by_leaf(factors, points, draws, False, False):
        total[np.ix_(rows, rows)] += sigma2 / len(draws) * matrix
    return total


def _by_leaf(
    factors: Factors, points: Points, draws: RowNumbers, as_root: bool, noise: bool
) -> Iterator[tuple[int, RowNumbers, float, Values, np.ndarray]]:
    """For each leaf of the draws: its draw, its points, σ², and what `joint` gives."""
    slots = predictor.slots_of(factors, points)
    scaled = factors.draws.data.scaling.inputs(points)
    wanted = set(draws.tolist())
    for batch in factors.batches:
        uses = [
            (place, draw, slot, rows)
            for place, leaf in enumerate(batch.leaves)
            for draw, slot in leaf.uses
            if draw in wanted and len(rows := np.flatnonzero(slots[draw] == slot))
        ]
        factored = factors.of(batch) if uses else None
        for place, draw, slot, rows in uses:
            count = len(rows)
            size = max(64, 2 ** (count - 1).bit_length())
            real = np.arange(size) < count
            plan = Packed.of(np.array(place), padded(scaled[rows], size), real, np.array(noise))
            mean, matrix = joint((factors.draws.covariance, as_root), factored, plan)
            sigma2 = factors.sigma2([batch])[draw, slot]
            yield draw, rows, sigma2, mean[:count], matrix[:count, :count]


@Program
def joint(
    static: tuple[Covariance, bool], leaves: kriging.Factored, plan: Packed
) -> tuple[Array, Array]:
    """One leaf's mean at some points, and their covariance or, if asked, its Cholesky factor."""
    covariance, as_root = static
    place, points, real, noise = plan.unpack()
    leaf = kriging.pick(leaves, place)
    new = kriging.given_data(covariance, leaf, points)
    matrix = jnp.where(real[:, None] & real, kriging.between(covariance, leaf, new, new), 0.0)
    if as_root:
        added = jnp.where(noise, covariance.new_noise(leaf.data, leaf.hyper), leaf.hyper.jitter())
        matrix = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(real, added, 1.0)))
    return kriging.mean_at(covariance, leaf, points), matrix
