"""Which of a fit's draws its predictions use, and how often.

Chains on rough data settle in different modes, and no length of run joins them. So they are weighed
by how they predict each point from the others (stacking: Yao, Vehtari and Gelman, 2022). Chains
that start from one search for a tree are weighed as one.

Two more precautions are taken, since no real function is a draw from a model's prior.
A plain GP gets a share where the tree would extrapolate badly within its leaves. And the tails of
the predictions are made as heavy as those of the errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.draws import Draws, Stacking, search_of_each
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.greedy.jumps import at_a_missed_jump, splits_at_a_jump
from mads_tgp_jax.tgp.prediction import joint, tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.left_out import without_groups
from mads_tgp_jax.tgp.replicates import point_numbers
from mads_tgp_jax.tgp.trees.arrays import Trees
from mads_tgp_jax.tgp.trees.space import TreeSpace
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF
from mads_tgp_jax.tgp.unseen import sparse_lines

MISSED_STEP = "the tree seems to have missed a step"
_LEFT_OUT_STATES = 3  # of each search, by which its chains are judged
_ROUNDS = 3  # of expectation-maximization. Few, so chains that predict alike keep like weights.
_LEAST_EVIDENCE = 3.0  # in log density. Unequal weights that gain less are chance.
_FREEDOM = 5  # of the Student t that scores an error, so that no single point decides
_GRID_ERROR = 0.02  # of the response's range. On a grid, smaller errors tell no chain from another.
_OUTLYING_SCALE = 100  # of a point's noise variance
_PROBES = 512
_PROBED_DRAWS = 16
_CAUTION = 0.2  # It is added to the plain GP's share, for the errors that a tree does not foresee
_PRICE = 0.15  # of its squared error, which the plain GP must save for each unit of its share
_SPREADS = np.linspace(0, 2.5, 6)  # of log σ² among draws, which are tried
_DOMINANT = 0.95  # the weight of a chain that no other comes near
_MOST_COVERED = 0.945  # the share of left-out points that 90% intervals may hold


class LeftOut(NamedTuple):
    """Each point's error when the others predict it, and the variance that is expected of it."""

    errors: Float[np.ndarray, "chains states points"]
    variances: Float[np.ndarray, "chains states points"]


def stack(fit: Fit, rng: np.random.Generator) -> tuple[Draws, str | None]:
    """Call it inside `float64`."""
    data, kept = fit.space.data, fit.kept[0]
    search = search_of_each(count := len(kept.order), fit.length.chains)
    # The components of the mixture are the chains of each search, and then perhaps the plain GP.
    members = [np.flatnonzero(search == number) for number in range(search.max() + 1)]
    back = np.arange(_LEFT_OUT_STATES) / _LEFT_OUT_STATES
    judged = np.array([rows[::-1][(back * len(rows)).astype(int)] for rows in members])
    point = point_numbers(data.scaled_x)
    of_rows = _left_out(fit, kept.take(judged.ravel()), point).reshape(2, *judged.shape, -1)
    once = np.unique(point, return_index=True)[1]  # A point counts once, however many rows it has.
    left_out = LeftOut(*of_rows[..., once])
    # A point of a grid is all but given by its row and its column. So its error, when it is left
    # out, says little of the errors between the grid's lines.
    on_a_grid = len(sparse_lines(data)) >= 2
    floor = _GRID_ERROR**2 if on_a_grid else 0.0
    weights = chain_weights(left_out._replace(variances=left_out.variances + floor))
    best = int(weights.argmax())
    leaves = [r[r >= 0] % data.modelled for r in kept.take(judged[best, :1]).leaves().rows]
    # A plain GP cannot follow a jump, so there it is not worth its fit.
    needs_plain = kept.is_split.any() and not splits_at_a_jump(data, leaves, rng)
    plain = fit.plain_mode() if needs_plain else None
    (draws,) = fit.draws(plain)
    shares, of_members = weights, left_out
    if plain is not None:
        of_plain = _left_out(fit, plain, point)[:, None, :, once].repeat(_LEFT_OUT_STATES, axis=2)
        treed = np.concatenate(_chosen_rows(weights, members, _PROBED_DRAWS))
        errors = weights @ left_out.errors.mean(axis=1), of_plain[0, 0, 0]
        share = plain_share(draws.at(np.append(treed, count)), *errors, rng)
        shares, members = np.append((1 - share) * weights, share), [*members, np.array([count])]
        of_members = LeftOut(*np.concatenate([left_out, of_plain], axis=1))
    # The stand-in for a censored reading lies where the others expect it, so its error is no test.
    of_read = LeftOut(*(values[..., data.is_read[once]] for values in of_members))
    spread = variance_spread(of_read, shares) if not on_a_grid else 0.0
    chosen = _chosen_rows(shares, members, count)
    # Each member's scales have a mean of 1, so its variance stays as it is.
    scales = [rng.permutation(_lognormal_scales(spread, len(part))) for part in chosen if len(part)]
    rows = np.concatenate(chosen)
    order = rows.argsort(kind="stable")  # With equal weights, the chains take turns as they did.
    stacking = Stacking(rows[order], np.concatenate(scales)[order] * _for_few_points(data))
    warning = _warning(fit.space, weights, leaves, of_rows[0, best, 0] * data.is_read, rng)
    return replace(draws, stacking=stacking), warning


def _warning(
    space: TreeSpace,
    weights: Values,
    leaves: list[RowNumbers],
    errors: Values,
    rng: np.random.Generator,
) -> str | None:
    """What the user should act on, given the `leaves` and the `errors` of the best chain.

    Chains that merely differ get no warning, as their weights settle it.
    """
    may_split = space.prior.max_leaves > 1  # Whoever asks for one leaf knows that it has no steps.
    point = at_a_missed_jump(space, leaves, errors, rng) if may_split else None
    if point is not None:
        row = int(np.argmax(space.data.point_of == point))
        return (
            f"{MISSED_STEP} near row {row} of X, or a peak too narrow for the data. "
            "Predictions there are smeared: "
            f"add points there, lower min_leaf (now {space.prior.min_leaf}) or raise chains"
        )
    if len(weights) > 2 and weights.max() > _DOMINANT:
        return (
            f"the chains disagree: one of {len(weights)} predicts far better than the others, and "
            "has all their weight. A still better tree may have been missed: raise chains"
        )
    return None


def _left_out(fit: Fit, trees: Trees, point: RowNumbers) -> Float[np.ndarray, "2 trees points"]:
    """`Fit.left_out`, where a row is left out with the others of its `point`, or in a patch."""
    # The fit's table has only the latest noise scales.
    if point.max() + 1 == len(point) and fit.capped is None and not trees.scales.size:
        return fit.left_out(trees)
    found = without_groups(Factors(fit.record(trees), None), point, np.arange(len(trees.order)))[:2]
    if trees.scales.size:  # An outlier's error says nothing of the model.
        found[0] *= trees.scales < _OUTLYING_SCALE
    return found


def _for_few_points(data: Dataset) -> float:
    """A factor on σ², where p points are too few to tell what the inputs do.

    The prediction is then much like Student's, from the mean of y and its scatter. But the priors
    are centred on that mean as if it were known. It has an error of σ²/p, and it takes the same
    share out of the scatter.
    """
    p, n = data.modelled, data.varies.sum()
    return (p + 1) / (p - 1) if 1 < p <= 2 * n else 1.0


def chain_weights(left_out: LeftOut) -> Float[np.ndarray, " chains"]:
    """From equal weights towards those whose mixture gives the points the highest density."""
    squares = left_out.errors**2 / left_out.variances
    logs = -(np.log(left_out.variances) + (_FREEDOM + 1) * np.log1p(squares / _FREEDOM)) / 2
    densities = np.exp(logs - logs.max(axis=(0, 1))).mean(axis=1)
    weights = equal = np.full(len(densities), 1 / len(densities))
    for _ in range(_ROUNDS):
        weights = weights * (densities / (weights @ densities)).mean(axis=1)
    gain = np.log((weights @ densities) / (equal @ densities)).sum()
    return weights if gain > _LEAST_EVIDENCE else equal


def plain_share(
    draws: Draws, treed_errors: Values, plain_errors: Values, rng: np.random.Generator
) -> float:
    """The plain GP's weight in the mixture that is expected to have the least squared error.

    The last of the `draws` is the plain GP's, and the others are the tree's.

    A model's error has two estimates: the errors of leaving each point out, and its predictive
    variance at new points. A plain GP gets their geometric mean. Both flatter a tree, which was
    drawn around the points and errs between them, so it gets the larger.
    """
    x = draws.data.x
    # Each input is drawn from its column of the data, which respects labels, grids and skew.
    probes = np.take_along_axis(x, rng.integers(len(x), size=(_PROBES, x.shape[1])), axis=0)
    if draws.data.modelled > LARGEST_LEAF:  # A sweep compiles more, but its draws share factors.
        means, variances, noise = tasks.scaled_moments(Factors(draws, None), probes)
        moments = np.array([means, variances + noise])
    else:
        moments = np.array(joint.moments(draws, probes).observed()[:2])
    # The user's functions may have no value at such a point, as outside the simplex of a mixture.
    if not (has_value := np.isfinite(moments).all(axis=(0, 1))).any():
        return 0.0
    means, variances = moments[..., has_value]
    treed_variance = variances[:-1].mean(axis=0) + means[:-1].var(axis=0)
    of_tree = max(treed_variance.mean(), np.mean(treed_errors**2))
    of_plain = np.sqrt(variances[-1].mean() * np.mean(plain_errors**2))
    apart = np.mean((means[:-1].mean(axis=0) - means[-1]) ** 2) + 1e-300
    # With a share w, the squared error is (1 - w)·of_tree + w·of_plain - w(1 - w)·apart.
    caution = _CAUTION * min(of_tree / (of_plain + 1e-300), 1.0)  # less, if the tree is far ahead
    best = min(0.5 + (of_tree - of_plain) / (2 * apart) + caution, 1.0)
    # A tree knows better where it is unsure, so the plain GP pays a price for each unit of weight.
    return float(max(best - _PRICE * of_plain / (2 * apart), 0.0))


def variance_spread(left_out: LeftOut, shares: Float[np.ndarray, " chains"]) -> float:
    """The least deviation of log σ² among draws at which 90% intervals are not too wide.

    A GP expects errors of a like size everywhere. Where nearly all the error lies at a few kinks,
    its intervals are too wide at most points, and too narrow at those. Spreading σ² around its
    mean mends both, and leaves the predictive variance as it is.
    """
    scores = left_out.errors[:, 0] / np.sqrt(left_out.variances[:, 0])
    # Among few points a higher share is chance, up to two standard errors.
    most = max(_MOST_COVERED, 0.9 + 2 * np.sqrt(0.9 * 0.1 / scores.shape[1]))
    for spread in _SPREADS:
        scales = _lognormal_scales(spread, 24)[:, None, None]
        levels = shares @ special.ndtr(scores / np.sqrt(scales)).mean(axis=0)
        if np.mean(np.abs(levels - 0.5) < 0.45) <= most:
            break
    return float(spread)


def _lognormal_scales(spread: float, count: int) -> Values:
    """Evenly spaced quantiles, with a mean of 1."""
    scales = np.exp(spread * special.ndtri((np.arange(count) + 0.5) / count))
    return scales / scales.mean()


def _chosen_rows(shares: Values, members: list[RowNumbers], count: int) -> list[RowNumbers]:
    """For each member, its share of `count` rows, evenly spaced among those that it has."""
    if count == sum(map(len, members)) and not np.ptp(shares):
        return members
    taken = np.diff(np.rint(count * shares.cumsum()).astype(int), prepend=0)
    return [
        rows[((np.arange(number) + 0.5) / number * len(rows)).astype(int)]
        for rows, number in zip(members, taken, strict=True)
    ]
