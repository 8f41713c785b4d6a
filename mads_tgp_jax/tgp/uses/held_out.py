"""Predictions of observations that a model has not seen, and their scores."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special, stats

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers, Scaling
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Ordering, Tree

_COMPONENTS = 48  # of a mixture, for its CRPS
_LEAST_EFFECTIVE = 0.1  # the share of the draws that must carry a point's weights
_LEAST_DRAWS = 5


@dataclass(frozen=True, repr=False)
class HeldOut:
    """The prediction of each observation, made without it. The variance includes the noise.

    Attributes:
        mean: The predictive mean.
        variance: The predictive variance.
        log_density: Of the observation; higher is better.
        crps: The continuous ranked probability score, in the units of y; lower is better.
        level: The predictive probability of a lower value. It is uniform if the model is right.
        unreliable: True where a real refit may give quite another answer.

    Examples:
        >>> posterior.leave_one_out().log_density.shape
        (40,)
    """

    mean: Values
    variance: Values
    log_density: Values
    crps: Values
    level: Values
    unreliable: Bool[np.ndarray, " points"]

    def __repr__(self) -> str:
        return (
            f"<{len(self.mean)} held-out points: mean log density {self.log_density.mean():.3f}, "
            f"{self.unreliable.sum()} unreliable>"
        )


def scored(
    y: Values, means: np.ndarray, variances: np.ndarray, weights: np.ndarray, scaling: Scaling
) -> dict[str, Values]:
    """Of a mixture of normals at each point, with a row a draw. It takes scaled units."""
    mean = (weights * means).sum(axis=0)
    variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
    level = (weights * special.ndtr((y - means) / np.sqrt(variances))).sum(axis=0)
    # CRPS is E|Y - y| - E|Y - Y'| / 2. The second term has all pairs, so it takes fewer draws.
    totals, columns = weights.cumsum(axis=0), np.arange(len(y))
    marks = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
    rows = np.array([(totals[:-1] < mark).sum(axis=0) for mark in marks])
    few, spreads = means[rows, columns], variances[rows, columns]
    pairs = [_mean_size(few - m, spreads + v).mean(0) for m, v in zip(few, spreads, strict=True)]
    crps = _mean_size(few - y, spreads).mean(axis=0) - np.mean(pairs, axis=0) / 2
    return {
        "mean": scaling.restore(mean),
        "variance": scaling.spread**2 * variance,
        "crps": scaling.spread * crps,
        "level": level,
    }


def _mean_size(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """E|Z| for a normal Z."""
    z = mean / np.sqrt(2 * variance)
    return np.sqrt(2 * variance / np.pi) * np.exp(-(z**2)) + mean * special.erf(z)


def leave_one_out(factors: Factors, members: RowNumbers) -> HeldOut:
    """Leave-one-out by importance sampling.

    Given a draw, leaving point i out has a closed form (Dubrule, 1983): the error is
    (C⁻¹y)ᵢ / C⁻¹ᵢᵢ, and the variance is σ² / C⁻¹ᵢᵢ. The draws have seen the point, which weights of
    1 / its density undo (Gelfand, Dey and Chang, 1992).

    `members` numbers the part of a stacked mixture that each draw is from. The weights apply within
    each part, and the parts keep their shares.
    """
    draws, data = factors.draws, factors.draws.data
    y = data.scaling.response(data.y)
    means, squared_scales, freedom = each_draw_without(factors)
    log_densities = stats.t.logpdf(y, freedom, means, np.sqrt(squared_scales))
    weights, parts = np.empty_like(log_densities), []
    for member in np.unique(members):
        rows = members == member
        share = rows.mean()
        weights[rows] = share * special.softmax(-log_densities[rows], axis=0)
        # Its share, times the harmonic mean of its densities.
        parts.append(np.log(share * rows.sum()) - special.logsumexp(-log_densities[rows], axis=0))
    log_density = special.logsumexp(parts, axis=0) - np.log(data.scaling.spread)
    variances = squared_scales * freedom / np.maximum(freedom - 2, 1)
    scores = scored(y, means, variances, weights, data.scaling)
    scores["level"] = (weights * special.stdtr(freedom, (y - means) / squared_scales**0.5)).sum(0)
    too_few = 1 / (weights**2).sum(axis=0) < max(_LEAST_EFFECTIVE * len(weights), _LEAST_DRAWS)
    unreliable = too_few | _holds_a_split(draws.trees, data)
    return HeldOut(log_density=log_density, unreliable=unreliable, **scores)


def each_draw_without(factors: Factors) -> np.ndarray:
    """The centre, squared scale and freedom of each observation's Student t, by draw."""
    data, hyper = factors.draws.data, factors.hyper
    y, result = data.scaling.response(data.y), np.empty((3, len(hyper.nugget), len(data.y)))
    total = data.by_point(data.weights)
    for batch in factors.batches:
        for leaf, (alpha, diagonal, squares) in zip(
            batch.leaves, precisions(None, factors.of(batch)), strict=False
        ):
            observed = np.flatnonzero(np.isin(data.point_of, leaf.rows))
            point, weight = data.point_of[observed], data.weights[observed]
            at = leaf.rows.searchsorted(point)
            others = np.where(data.repeats[point] > 1, total[point] - weight, 0.0)
            for use in leaf.uses:
                a, g = hyper.variance_shape[use], hyper.variance_scale[use]
                unit = a / g if data.noise_kind == "known" else hyper.nugget[use]  # of the noise
                # First without any observation of the point, then with its other replicates.
                mean = data.scaled_y[point] - alpha[at] / diagonal[at]
                variance = np.maximum(1 / diagonal[at] - unit / total[point], 0.0)
                gain = variance / (unit + variance * others)
                surprise = total[point] * (data.scaled_y[point] - mean) - weight * (
                    y[observed] - mean
                )
                mean = mean + (others > 0) * gain * surprise
                variance = unit * (gain + 1 / weight)
                rest = np.maximum(squares[0] - (y[observed] - mean) ** 2 / variance, 0.0)
                freedom = a + data.count(leaf.rows) - 1
                parts = mean, variance * (g + rest) / freedom, np.full(len(observed), freedom)
                result[:, use[0], observed] = parts
    return result


@Program
def precisions(static: None, leaves: kriging.Factored) -> Float[Array, "leaves 3 size"]:
    """C⁻¹y, the diagonal of C⁻¹, and yᵀC⁻¹y: all that leaving a point out needs."""
    squares = jnp.broadcast_to(leaves.squares[:, None], leaves.weights.shape)
    return jnp.stack([leaves.weights, (leaves.whitener**2).sum(axis=1), squares], axis=1)


def _holds_a_split(trees: list[Tree], data: Dataset) -> Bool[np.ndarray, " points"]:
    """The points next to a split in most draws.

    Without such a point it would be uncertain which side it lies on, but no draw has it on the
    other side, so importance weights cannot show that.
    """
    points, counts = Coordinates(data.x, data.scaling), np.zeros(len(data.y))

    def visit(node: Tree, rows: RowNumbers) -> None:
        if isinstance(node, Leaf):
            return
        distance = points.along(node.direction, rows) - node.value
        # As many points hold a boundary in place as it has weights.
        held = np.count_nonzero(node.direction) if isinstance(node.direction, tuple) else 1
        for child, side in ((node.left, distance <= 0), (node.right, distance > 0)):
            gaps = np.abs(distance[side])
            if not isinstance(node.direction, Ordering) and len(gaps) > held:
                counts[rows[side][gaps < np.partition(gaps, held)[held]]] += 1
            visit(child, rows[side])

    for tree in trees:
        visit(tree, np.arange(len(data.y)))
    return counts > len(trees) / 2
