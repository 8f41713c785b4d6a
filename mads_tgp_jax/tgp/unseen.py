"""The terms of a function that its design cannot see, and the variance that they add.

A function that is 0 at every point of the data can be added to the truth without changing any
observation. So no likelihood and no cross-validation can rule it out, yet a kernel that has learnt
that the data are smooth all but does. On a regular design some such functions are very plain:

| design | is blind to |
|---|---|
| a constant column; columns that depend on each other | a slope across the data |
| one factor at a time | the interaction (xᵢ - a)(xⱼ - b) |
| two levels of an input | its curvature |
| a grid | a bulge between two neighbouring lines |
| two inputs tied by a curve; lines and a few points off them | a polynomial of the two inputs |

Each becomes one more regressor of every leaf, with a normal prior on its coefficient. That leaves
the likelihood, the draws and the predictive mean as they are, and adds variance only away from the
design. A term that is only nearly 0 at the data is conditioned on them, like any regressor.
"""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.device import power_of_two
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import extra_terms
from mads_tgp_jax.tgp.leaves.extra_terms import POWERS, Quadratic
from mads_tgp_jax.tgp.leaves.kernels import TwoFidelities
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.left_out import without_groups
from mads_tgp_jax.tgp.replicates import point_numbers

# The standard deviations of x, of xᵢxⱼ and of x² on [-½, ½].
_LINEAR, _PRODUCT, _SQUARE = 12**-0.5, 1 / 12, 180**-0.5
_NEARLY = 0.25  # of that deviation. What stays below it at all the data is nearly 0.
_EXACTLY = 1e-6  # the same, for data so few that a term may be nearly 0 by chance
_SPARE_POINTS = 8  # beyond twice a term's coefficients, which rule that chance out
_BULGE = 1 / 3  # Halving a gap halves a straight line's error at a kink, and quarters it elsewhere.
_STEEP = 2  # times the slopes that are seen, as those of confounded inputs may partly cancel
_JUDGES = 8  # the draws that predict each line of a grid
_MOST_LINES = 64  # of an input
_MOST_TERMS = 96  # of each kind
_LEAST_QUADRATICS = 16  # that the terms are padded to
_ON_CURVE = 0.003  # of its deviation. A polynomial whose RMS at the data is below this is 0 there.
_CURVE_POINTS = 256  # that polynomials are sought on
_BY_DEGREE = np.array([8, 4, 1, 1 / 2, 1 / 4])  # A product has 1. Slopes may cancel along a curve.
_MOST_QUARTICS = 32
_CONDITION = 1e12  # the most that the terms may outweigh the nugget, before rounding would


def lines_of(data: Dataset) -> dict[int, RowNumbers]:
    """For each numeric input that takes only a few values, the number of each point's line.

    A line is the points that share a value, or whose values lie close beside the gaps to others.
    """
    first = np.unique(point_numbers(data.scaled_x), return_index=True)[1]
    lines = {}
    for i in _numbers(data):
        values = np.sort(data.scaled_x[first, i])
        widest = np.argsort(-np.diff(values), kind="stable")
        widths = np.append(np.diff(values)[widest], 0.0)
        for count in range(min(_MOST_LINES, len(values) * 2 // 3), 1, -1):
            if widths[count - 1] >= _NEARLY * widths[count - 2]:  # A line would be too wide.
                continue
            starts = np.sort(widest[: count - 1]) + 1
            low, high = values[np.append(0, starts)], values[np.append(starts - 1, -1)]
            gaps, sizes = low[1:] - high[:-1], np.diff(starts, prepend=0, append=len(values))
            if max(high - low) + _EXACTLY < _NEARLY * gaps.min() and np.median(sizes) >= 2:
                lines[i] = (low[1:] - gaps / 2).searchsorted(data.scaled_x[:, i])
                break
    return lines


def sparse_lines(data: Dataset) -> list[RowNumbers]:
    """Those of `lines_of` between which new points often lie. Between adjacent integers none do."""

    def mean_gap(i: int, line: RowNumbers) -> float:
        return np.ptp(10 ** data.x[:, i] if i in data.logs else data.x[:, i]) / line.max()

    lines = lines_of(data).items()
    return [line for i, line in lines if mean_gap(i, line) > 1.5 * data.steps.get(i, 0)]


def with_unseen_terms(draws: Draws) -> Draws:
    """The same draws, if the design is blind to none. Call it inside `float64`."""
    data, columns = draws.data, _numbers(draws.data)
    if isinstance(draws.covariance.kernel, TwoFidelities):
        columns = columns[columns > 0]  # The fidelity has nothing between its two values.
    n, x = data.x.shape[1], data.scaled_x[:, columns]
    # The function's deviation over the box, were it linear with equal slopes. Each kind of term
    # may add as much again, and its terms share that.
    variance = data.scaled_y.var() * _LINEAR**2 / x.var(axis=0).mean() if x.size else 0.0
    each = np.sqrt((variance or data.scaled_y.var()) / max(len(columns), 1))
    slopes = _STEEP * each * _slopes(data, columns)
    terms = [
        Quadratic(i, i, 0.0, _STEEP * each / _LINEAR, 0.0, 0.0)
        for i in range(n)
        if i not in data.levels and not data.varies[i]
    ]
    terms += _products(data, columns, each)
    if data.readings.noise_variance is not None and data.scaling.spread > np.ptp(data.y):
        # The priors are centred on the mean of y, which under so much noise is itself uncertain.
        terms.append(Quadratic(0, 0, 0.0, 0.0, 0.0, 1.0))
    lines = lines_of(data)
    quartics = _quartics(data, [i for i in columns if i not in lines or lines[i].max() > 3], each)
    lines = {i: line for i, line in lines.items() if i in columns and line.max() > 1}
    if not (terms or len(slopes) or len(quartics) or lines):
        return draws
    factors = Factors(draws, None)
    terms += _bulges(factors, lines)
    quadratics = np.reshape(terms, (-1, len(Quadratic._fields))).astype(float)
    return _with_terms(draws, factors, slopes, quadratics, quartics)


def without_unseen_terms(draws: Draws) -> Draws:
    """The same draws if they have none. Otherwise their factor is 0, so compiled code serves on."""
    if extra_terms.SITES[0] not in dict(draws.covariance.layout):
        return draws
    numbers = draws.hyper._replace(sites=np.arange(draws.hyper.sites.shape[-1]))
    sites = draws.hyper.sites.copy()
    sites[..., numbers.named(draws.covariance.layout)[extra_terms.SITES[0]]] = 0
    return replace(draws, hyper=draws.hyper._replace(sites=sites))


def _numbers(data: Dataset) -> RowNumbers:
    """The numeric inputs that vary."""
    return np.setdiff1d(np.flatnonzero(data.varies), list(data.levels))


def _tolerance(points: int, coefficients: int) -> float:
    """How small a term must be at the data. So few points can make any term 0, and none counts."""
    if points <= coefficients:
        return 0.0
    return _NEARLY if points >= 2 * coefficients + _SPARE_POINTS else _EXACTLY


def _slopes(data: Dataset, columns: RowNumbers) -> Float[np.ndarray, "terms 1+n"]:
    """The linear functions that are 0 at the data, each with a deviation of 1 over the box."""
    x = data.scaled_x[:, columns]
    centred = x - x.mean(axis=0)
    directions = np.linalg.svd(centred, full_matrices=False)[2] / _LINEAR
    sizes = np.abs(centred @ directions.T).max(axis=0)
    unseen = directions[sizes < _tolerance(len(x), len(columns))][-_MOST_TERMS:]
    slopes = np.zeros((len(unseen), 1 + data.x.shape[1]))
    slopes[:, 0], slopes[:, 1 + columns] = -unseen @ x.mean(axis=0), unseen
    return slopes


def _products(data: Dataset, columns: RowNumbers, each: float) -> list[Quadratic]:
    """The xᵢxⱼ and xᵢ² that a linear function of the same inputs matches at the data, less that.

    `each` is the deviation that they may add for each input.
    """
    x, terms = data.scaled_x[:, columns], []
    centre, tolerance = x.mean(axis=0), _tolerance(len(x), 3)
    centred = x - centre
    for k, i in enumerate(columns):
        # Least squares by Gram and Schmidt, for all the later inputs at once.
        u, others, products = centred[:, k], centred[:, k:], x[:, k, None] * x[:, k:]
        along = u @ others / (u @ u)
        rest = others - np.outer(u, along)
        of_j = (rest * products).sum(axis=0) / ((rest**2).sum(axis=0) + 1e-14)
        of_i = u @ products / (u @ u) - of_j * along
        residuals = products - x[:, k, None] * of_i - x[:, k:] * of_j
        level = residuals.mean(axis=0)
        deviation = np.where(columns[k:] == i, _SQUARE, _PRODUCT)
        for m in np.flatnonzero(np.abs(residuals - level).max(axis=0) < tolerance * deviation):
            size = each / deviation[m] / (np.sqrt(len(columns) - 1) if m else 1)
            weights = size * np.array([1, -of_i[m], -of_j[m], -level[m]])
            if m or _has_room(data, i, 1.0):
                terms.append(Quadratic(i, columns[k + m], *weights))
    # Of very many, a few stand for all, with as much variance.
    some = np.random.default_rng(0).permutation(len(terms))[:_MOST_TERMS]
    return [terms[k].times(np.sqrt(len(terms) / len(some))) for k in np.sort(some)]


def _quartics(data: Dataset, columns: list[int], each: float) -> Points:
    """The polynomials of two inputs, up to the fourth degree, that are 0 at the data.

    Their prior is that of all polynomials, given that they are 0 there. In a basis that is
    orthonormal over the box, a coefficient's deviation is `each` times that of its degree.
    """
    rng, powers = np.random.default_rng(0), np.array(POWERS)
    x = rng.permutation(np.unique(data.scaled_x, axis=0))[:_CURVE_POINTS].T
    count = max((k for k in (10, 15) if k < x.shape[1]), default=6)  # Fewer points, lower degree.
    if (spare := x.shape[1] - count) < 1:
        return np.empty((0, 2 + len(POWERS)))
    a, b = powers[:count].T
    sums = powers[:count, None] + powers[:count]
    moments = ((sums % 2 == 0) * 0.5**sums / (sums + 1)).prod(axis=2)
    basis = np.linalg.inv(np.linalg.cholesky(moments))  # Legendre's, as rows of coefficients
    least = _ON_CURVE ** (2 + 2 / spare)  # With few points to spare, chance comes closer.
    raised, terms, pairs = x[:, None] ** np.arange(5)[:, None], [], 0
    for i, j in itertools.combinations(columns, 2):
        values = basis @ (raised[i, a] * raised[j, b])
        gram = values @ values.T / x.shape[1]
        squares, directions = np.linalg.eigh(gram)
        bilinear = np.ix_(*[np.maximum(a, b) < 2] * 2)  # Those are the slopes and the products.
        if squares[0] < least < np.linalg.eigvalsh(gram[bilinear])[0]:
            null = directions[:, squares < least]
            precisions, axes = np.linalg.eigh(null.T / _BY_DEGREE[a + b] ** 2 @ null)
            largest = (null @ axes / np.sqrt(precisions)).T[:3] @ basis
            terms += [np.pad([i, j, *row], (0, len(POWERS) - count)) for row in largest]
            pairs += 1
    some = rng.permutation(np.reshape(terms, (-1, 2 + len(POWERS))))[:_MOST_QUARTICS]
    if pairs:  # An input's pairs share its variance, and of very many terms a few stand for all.
        some[:, 2:] *= each * np.sqrt(len(terms) / len(some) / max(2 * pairs / len(columns), 1))
    return some


def _bulges(factors: Factors, lines: dict[int, RowNumbers]) -> list[Quadratic]:
    """A parabola over each gap of a grid, as high as the errors of leaving its lines out suggest.

    A single point of a grid is all but given by its row and its column, but a whole line is not.
    The kernel would shrink that error far more than `_BULGE` for a gap half as wide. It is too sure
    of that, since it counts each row as new evidence of smoothness, though all may be alike.
    """
    data, stacking, found = factors.draws.data, factors.draws.stacking, []
    used = np.arange(len(factors.draws.trees)) if stacking is None else stacking.rows
    judged = np.random.default_rng(0).permutation(used)[:_JUDGES]
    for i, line in lines.items():
        errors, _, noise = without_groups(factors, line, judged).mean(axis=1)
        squares = np.maximum(np.bincount(line, errors**2 - noise) / np.bincount(line), 0.0)
        squares[[0, -1]] /= 2**2  # At one curvature, extrapolating errs twice as much.
        values = [data.scaled_x[line == number, i] for number in range(len(squares))]
        low, high = np.array(list(map(max, values[:-1]))), np.array(list(map(min, values[1:])))
        gaps = high - low
        # Each line's error is shared out over the gaps beside it, by their widths.
        rates = squares / np.convolve(np.pad(gaps, 1, mode="edge"), [0.5, 0.5], "valid") ** 2
        heights = _BULGE * gaps * np.sqrt((rates[:-1] + rates[1:]) / 2)
        for a, b, height in zip(low, high, heights, strict=True):
            if _has_room(data, i, b - a):
                parabola = Quadratic(i, i, 1.0, -a, -b, a * b, is_clipped=True)
                found.append((height, parabola.times(4 * height / (b - a) ** 2)))
    return [term for _, term in sorted(found, reverse=True)[:_MOST_TERMS]]


def _has_room(data: Dataset, i: int, gap: float) -> bool:
    """Whether an input can take a value within a gap of this scaled width."""
    return i in data.logs or gap > 1.5 * data.steps.get(i, 0) * data.scaling.factor[i]


def _with_terms(draws: Draws, factors: Factors, *kinds: Points) -> Draws:
    """The terms are in units of the response, and a leaf's regressors in those of its σ."""
    hyper = draws.hyper
    if not any(map(len, kinds)):
        return draws
    terms = list(map(_padded, kinds if len(kinds[2]) else kinds[:2], (1, _LEAST_QUADRATICS, 4)))
    sigma2, scale = factors.sigma2(), np.zeros(hyper.nugget.shape)
    squares: Values = (extra_terms.at(draws.data.scaled_x, *terms) ** 2).sum(axis=0)
    for leaf in factors.leaves:  # Draws that share a leaf go on sharing it.
        uses = tuple(np.transpose(leaf.uses))
        least = squares[leaf.rows].sum() / (_CONDITION * factors.hyper.nugget[uses].min())
        scale[uses[0], factors.origins[uses]] = max(sigma2[uses].mean(), least) ** -0.5
    fixed = np.tile(np.concatenate(terms, axis=None), (*scale.shape, 1))
    layout = zip(extra_terms.SITES, [(), *map(np.shape, terms)], strict=False)
    return replace(
        draws,
        covariance=replace(draws.covariance, layout=(*draws.covariance.layout, *layout)),
        hyper=hyper._replace(sites=np.dstack([hyper.sites, scale, fixed])),
    )


def _padded(terms: Points, least: int) -> Points:
    """With terms that are 0, so that fits to like data share their compiled code."""
    return np.pad(terms, ((0, power_of_two(max(len(terms), least)) - len(terms)), (0, 0)))
