"""Predictions of observations that a model has not seen, and their scores."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special, stats

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers, Scaling
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.replicates import points_of
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Ordering, Tree
from mads_tgp_jax.tgp.uses.grid_lines import line_folds

_COMPONENTS = 48  # of a mixture, for its CRPS
_LEAST_EFFECTIVE = 0.1  # the share of the draws that must carry a point's weights
_LEAST_DRAWS = 5


@dataclass(frozen=True, repr=False)
class HeldOut:
    """The prediction of each observation, made without it and its replicates.

    The variance includes the noise.

    Attributes:
        mean: The predictive mean.
        variance: The predictive variance.
        log_density: Of the observation; higher is better.
        crps: The continuous ranked probability score, in the units of y; lower is better.
        level: The predictive probability of a lower value. It is uniform if the model is right.
        point: The number of the observation's point, which its replicates share.
        refitted: True where the prediction is from a fit without the point.
        unreliable: True where such a fit is needed but was not made: with `refit=False`, or where
            y is constant without the point.

    Examples:
        >>> posterior.leave_one_out().log_density.shape
        (40,)
    """

    mean: Values
    variance: Values
    log_density: Values
    crps: Values
    level: Values
    point: RowNumbers
    refitted: Bool[np.ndarray, " points"]
    unreliable: Bool[np.ndarray, " points"]

    @property
    def weights(self) -> Values:
        """Each observation's part in a mean over the points, which count alike.

        Examples:
            >>> float(posterior.leave_one_out().weights.sum().round(6))
            1.0
        """
        repeats = np.bincount(self.point)
        return 1 / (len(repeats) * repeats[self.point])

    def __repr__(self) -> str:
        return (
            f"<{len(self.mean)} held-out observations: mean log density "
            f"{self.weights @ self.log_density:.3f}, {self.refitted.sum()} refitted, "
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


def leave_one_out(factors: Factors, record: Draws) -> HeldOut:
    """Leave-one-out by importance sampling, from the `factors` of the record's stacked draws.

    Given a draw, leaving a point out has a closed form. The draws have seen the point, which
    weights of 1 / the joint density of its observations undo (Gelfand, Dey and Chang, 1992).
    The weights apply within each part of a stacked mixture, and the parts keep their shares.
    """
    data, members = record.data, record.members
    y, point = data.scaling.response(data.y), points_of(data)
    means, latent, noise, freedom, log_joint = each_draw_without(factors)
    log_weights = np.empty_like(log_joint)
    for member in np.unique(members):
        rows = members == member
        log_weights[rows] = np.log(rows.mean()) + special.log_softmax(-log_joint[rows], axis=0)
    weights = np.exp(log_weights)
    # Stacking multiplies each draw's σ², and a known noise is no multiple of that.
    factor = 1.0 if record.stacking is None else record.stacking.scales[:, None]
    squared_scales = factor * latent + (1.0 if data.noise_kind == "known" else factor) * noise
    student = stats.t(freedom, means, np.sqrt(squared_scales))
    log_density = special.logsumexp(log_weights + student.logpdf(y), axis=0)
    variances = squared_scales * freedom / np.maximum(freedom - 2, 1)
    scores = scored(y, means, variances, weights, data.scaling)
    scores["level"] = (weights * student.cdf(y)).sum(axis=0)
    scores["log_density"] = log_density - np.log(data.scaling.spread)
    # The copies of a draw count as one. So a plain GP at its mode, with a large share, is too few.
    distinct = np.zeros((len(record.trees), len(y)))
    used = np.arange(len(weights)) if record.stacking is None else record.stacking.rows
    np.add.at(distinct, used, weights)
    too_few = 1 / (distinct**2).sum(axis=0) < max(_LEAST_EFFECTIVE * len(weights), _LEAST_DRAWS)
    # The closed form leaves in a replicate that the fit did not pool with the row.
    first = np.unique(point, return_index=True)[1]
    is_doubtful = too_few | (data.point_of != data.point_of[first[point]])
    is_doubtful[first] |= holds_a_split(record.stacked.trees, data.x[first], data.scaling)
    unreliable = np.isin(point, point[is_doubtful]) | (line_folds(data)[0] >= 0)
    return HeldOut(point=point, refitted=np.zeros_like(too_few), unreliable=unreliable, **scores)


def each_draw_without(factors: Factors) -> Float[np.ndarray, "5 draws observations"]:
    """Each observation's Student t by draw, without its point: the centre, the function's and the
    noise's part of the squared scale, and the freedom. Last is the log density of all the point's
    observations together, up to a constant.

    Without point i, the error of its mean observation is (C⁻¹y)ᵢ / C⁻¹ᵢᵢ, with a variance of
    σ² / C⁻¹ᵢᵢ (Dubrule, 1983). The scatter of its r replicates is σ²·nugget·χ² on r - 1 degrees.
    """
    data, hyper = factors.draws.data, factors.hyper
    result = np.empty((5, len(hyper.nugget), len(data.y)))
    # With known noise, the scatter says nothing of the hyperparameters.
    is_known = data.noise_kind == "known"
    total = data.by_point(data.weights) if is_known else data.repeats
    for batch in factors.batches:
        for leaf, (alphas, diagonals, squares) in zip(
            batch.leaves, precisions(None, factors.of(batch)), strict=False
        ):
            observed = np.flatnonzero(np.isin(data.point_of, leaf.rows))
            point = data.point_of[observed]
            order = leaf.rows.argsort()
            places = order[leaf.rows[order].searchsorted(point)]
            alpha, diagonal = alphas[places], diagonals[places]
            r, scatter = (1.0, 0.0) if is_known else (data.repeats[point], data.scatter[point])
            for use in leaf.uses:
                a, g = hyper.variance_shape[use], hyper.variance_scale[use]
                unit = a / g if is_known else hyper.nugget[use]  # of the noise
                own = alpha**2 / diagonal + scatter / unit  # the point's part of yᵀC⁻¹y
                freedom = np.full(len(point), a + data.count(leaf.rows)) - r
                rest = g + np.maximum(squares[0] - own, 0.0)
                log_joint = (
                    special.gammaln((freedom + r) / 2)
                    - special.gammaln(freedom / 2)
                    + (np.log(diagonal) - (r - 1) * np.log(unit) - r * np.log(rest)) / 2
                    - (freedom + r) / 2 * np.log1p(own / rest)
                )
                values = (
                    data.scaled_y[point] - alpha / diagonal,
                    rest / freedom * np.maximum(1 / diagonal - unit / total[point], 0.0),
                    rest / freedom * unit / data.weights[observed],
                    freedom,
                    log_joint,
                )
                inside = factors.holds(leaf, use)[places]
                result[:, use[0], observed[inside]] = np.array(values)[:, inside]
    return result


@Program
def precisions(static: None, leaves: kriging.Factored) -> Float[Array, "leaves 3 size"]:
    """C⁻¹y, the diagonal of C⁻¹, and yᵀC⁻¹y: all that leaving a point out needs."""
    squares = jnp.broadcast_to(leaves.squares[:, None], leaves.weights.shape)
    return jnp.stack([leaves.weights, (leaves.whitener**2).sum(axis=1), squares], axis=1)


def holds_a_split(trees: list[Tree], x: Points, scaling: Scaling) -> Bool[np.ndarray, " points"]:
    """The points next to a split in most draws.

    Without such a point it would be uncertain which side it lies on, but no draw has it on the
    other side, so importance weights cannot show that.
    """
    points, counts = Coordinates(x, scaling), np.zeros(len(x))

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
        visit(tree, np.arange(len(x)))
    return counts > len(trees) / 2
