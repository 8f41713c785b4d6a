"""Predictions of observations that a model has not seen, and their scores."""

from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special, stats

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers, Scaling
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import kriging
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.replicates import points_of
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Ordering, Tree
from mads_tgp_jax.tgp.uses.grid_lines import line_folds

_COMPONENTS = 48  # of a mixture, for its CRPS
_QUANTILES = 64  # of each of those, where the response is not normal
_LEAST_EFFECTIVE = 0.1  # the share of the draws that must carry a point's weights
_LEAST_DRAWS = 5


@dataclass(frozen=True, repr=False)
class HeldOut:
    """The prediction of each observation, made without it and its replicates.

    The variance includes the noise.

    Attributes:
        mean: The predictive mean.
        variance: The predictive variance.
        log_density: Of the observation; higher is better. At a limit, it is the log probability.
        crps: The continuous ranked probability score, in the units of y; lower is better.
        level: The predictive probability of a lower value. It is uniform if the model is right.
            At a limit, it counts a random part of the limit's own probability.
        at_limit: -1 for an observation at the model's floor, 1 at its ceiling, and otherwise 0.
        point: The number of the observation's point, which its replicates share.
        refitted: True where the prediction is from a fit without the point.
        unreliable: True where such a fit is needed but was not made: with `refit=False`, or where
            y is constant without the point.
        outlier: True where the fit left the observation out as wrong. The printed mean omits those.

    Examples:
        >>> posterior.leave_one_out().log_density.shape
        (40,)
    """

    mean: Values
    variance: Values
    log_density: Values
    crps: Values
    level: Values
    at_limit: Int[np.ndarray, " points"]
    point: RowNumbers
    refitted: Bool[np.ndarray, " points"]
    unreliable: Bool[np.ndarray, " points"]
    outlier: Bool[np.ndarray, " points"]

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
        sound, wrong = of_rows(self, ~self.outlier), self.outlier.sum()
        return (
            f"<{len(self.mean)} held-out observations: mean log density "
            f"{sound.weights @ sound.log_density:.3f}, {sound.refitted.sum()} refitted, "
            f"{self.unreliable.sum()} unreliable{f', {wrong} left out' if wrong else ''}>"
        )


def of_rows(held_out: HeldOut, rows: np.ndarray) -> HeldOut:
    """Some of the observations, whose points are numbered anew."""
    values = {field.name: getattr(held_out, field.name)[rows] for field in fields(HeldOut)}
    return HeldOut(**values | {"point": np.unique(values["point"], return_inverse=True)[1]})


def scored(
    y: Values, means: np.ndarray, variances: np.ndarray, weights: np.ndarray, link: Link
) -> dict[str, Values]:
    """Of a mixture of normals at each point, with a row a draw. Those are in scaled units."""
    each, within = link.moments(means, variances)
    mean = (weights * each).sum(axis=0)
    below = (weights * special.ndtr((link.scaled(y) - means) / np.sqrt(variances))).sum(axis=0)
    # CRPS has a term for each pair of draws, so it takes fewer of them.
    totals, columns = weights.cumsum(axis=0), np.arange(len(y))
    marks = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
    rows = np.array([(totals[:-1] < mark).sum(axis=0) for mark in marks])
    few, spreads = means[rows, columns], variances[rows, columns]
    return {
        "mean": mean.clip(link.floor, link.ceiling),
        "variance": (weights * (within + (each - mean) ** 2)).sum(axis=0),
        "crps": _crps(y, few, spreads, link),
        "level": _level(below, link.side(y)),
    }


def _crps(y: Values, means: np.ndarray, variances: np.ndarray, link: Link) -> Values:
    """E|Y - y| - E|Y - Y'| / 2, for equal weights. Through a link, from each part's quantiles."""
    if link.is_plain:
        parts = zip(means, variances, strict=True)
        pairs = np.mean([_mean_size(means - m, variances + v).mean(0) for m, v in parts], axis=0)
        return link.spread * (_mean_size(means - link.scaled(y), variances).mean(0) - pairs / 2)
    # The parts take turns through the levels, so parts that are alike make one fine grid.
    levels = (np.arange(count := _QUANTILES * len(means)) + 0.5) / count
    normals, crps = special.ndtri(levels).reshape(_QUANTILES, -1), np.empty(len(y))
    for i, (mean, deviation) in enumerate(zip(means.T, np.sqrt(variances.T), strict=True)):
        errors = link(np.sort(mean + deviation * normals, axis=None)) - y[i]
        crps[i] = 2 * np.mean(((errors > 0) - levels) * errors)
    return crps


def _level(below: Values, side: np.ndarray) -> Values:
    """From the probability that the latent variable is below a reading, or below its threshold."""
    part = np.random.default_rng(0).random(len(side))
    return np.where(side == 0, below, part * below + (1 - part) * (side > 0))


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
    link, readings, point = data.link, data.readings.y, points_of(data)
    y, side = link.scaled(readings), link.side(readings)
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
    variances = squared_scales * freedom / np.maximum(freedom - 2, 1)
    scores = scored(readings, means, variances, weights, link) | {"at_limit": side}
    scores["level"] = _level((weights * student.cdf(y)).sum(axis=0), side)
    scores["log_density"] = special.logsumexp(log_weights + log_densities(student, data), axis=0)
    # The copies of a draw count as one. So a plain GP at its mode, with a large share, is too few.
    distinct = np.zeros((len(record.trees), len(y)))
    used = np.arange(len(weights)) if record.stacking is None else record.stacking.rows
    np.add.at(distinct, used, weights)
    too_few = 1 / (distinct**2).sum(axis=0) < max(_LEAST_EFFECTIVE * len(weights), _LEAST_DRAWS)
    # The closed form leaves in a replicate that the fit did not pool with the row.
    first = np.unique(point, return_index=True)[1]
    is_doubtful = too_few | (data.point_of != data.point_of[first[point]])
    is_doubtful[first] |= holds_a_split(record.stacked.trees, data.x[first], data.scaling)
    is_doubtful |= record.covariance.params.excess.any()  # The params have overfitted every point.
    unreliable = np.isin(point, point[is_doubtful]) | (line_folds(data)[0] >= 0)
    flags = {name: np.zeros_like(unreliable) for name in ("refitted", "outlier")}
    return HeldOut(point=point, unreliable=unreliable, **flags, **scores)


def log_densities(latent: Any, data: Dataset) -> np.ndarray:
    """Of the readings in the user's units, given SciPy's distribution of the scaled latent values.

    At a limit, it is the log probability.
    """
    link, readings = data.link, data.readings.y
    y, side = link.scaled(readings), link.side(readings)
    logs = latent.logpdf(y) - link.log_slope(readings)
    return np.choose(side + 1, [latent.logcdf(y), logs, latent.logsf(y)]) if side.any() else logs


def each_draw_without(
    factors: Factors, own_scale: bool = False
) -> Float[np.ndarray, "5 draws observations"]:
    """Each observation's Student t by draw, without its point: the centre, the function's and the
    noise's part of the squared scale, and the freedom. Last is the log density of all the point's
    observations together, up to a constant.

    Without point i, the error of its mean observation is (C⁻¹y)ᵢ / C⁻¹ᵢᵢ, with a variance of
    σ² / C⁻¹ᵢᵢ (Dubrule, 1983). The scatter of its r replicates is σ²·nugget·χ² on r - 1 degrees.

    Under a scale mixture, the noise is that of a new observation, unless it has its `own_scale`.
    """
    data, hyper = factors.draws.data, factors.hyper
    result = np.empty((5, len(hyper.nugget), len(data.y)))
    # With known noise, the scatter says nothing of the hyperparameters.
    is_known = data.noise_kind == "known"
    is_rescaled = factors.draws.covariance.has_ratios and not own_scale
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
                excess = hyper.nugget[use] * (hyper.sites[use][point] - 1) if is_rescaled else 0.0
                values = (
                    data.scaled_y[point] - alpha / diagonal,
                    rest / freedom * np.maximum(1 / diagonal - unit / total[point] - excess, 0.0),
                    rest / freedom * unit * (data.known[observed] if is_known else 1.0),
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
