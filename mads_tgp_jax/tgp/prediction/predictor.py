"""Each draw's predictions, leaf by leaf: the host sorts the points, and the device krigs them.

So a point costs what its own leaf costs, and a leaf that draws have in common is used once.
Points are in the user's units, and results in scaled ones. Call these inside `float64`.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Packed
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Batch, DistinctLeaf, Factors
from mads_tgp_jax.tgp.trees.tree import Coordinates

_TILES = (32, 128, 512)  # the points of a tile: the largest that the leaves mostly fill
_CALL = 2**13  # the points of one call; an accelerator takes 32 times as many if there are so many
MAX_JOINT_POINTS = 4096
PAIRED = 512  # Δσ² takes this many points, and reference points, at a time.
_PAIRED_TILE = 128

Use = tuple[int, int]  # a draw and a slot


def moments(
    factors: Factors, points: Points, tails: bool = False, noise: Values | None = None
) -> Moments:
    """`tails` adds what `log_density` needs. `noise` is each point's known variance, or NaN."""
    draws, hyper = factors.draws, factors.hyper
    result = Moments(*np.empty((5 if tails else 3, len(draws.trees), len(points)), factors.dtype))
    for batch, leaf, use, rows, values in _over_leaves(factors, points, kriging.moments_at):
        sigma2, at = factors.sigma2(batch)[use], (use[0], rows)
        result.mean[at], result.variance[at] = values[0], sigma2 * values[1]
        known: Any = draws.data.usual_noise(leaf.rows)
        known = known if noise is None else np.where(np.isnan(noise[rows]), known, noise[rows])
        result.noise[at] = sigma2 * hyper.nugget[use] + known
        if tails:
            result.freedom[at] = hyper.variance_shape[use] + draws.data.count(leaf.rows)
            result.chi_square[at] = draws.chi_squares[use]
    return result


def mean_gradient(factors: Factors, points: Points) -> Float[np.ndarray, "n points"]:
    total = np.zeros(points.shape[::-1])
    for *_, rows, slopes in _over_leaves(factors, points, kriging.slopes_at):
        total[:, rows] += slopes
    return total / len(factors.draws.trees)


def joint_draws(
    factors: Factors, points: Points, draws: RowNumbers, noise: bool, rng: np.random.Generator
) -> Float[np.ndarray, "paths points"]:
    """A path through the points for each of `draws`. Leaves are independent."""
    paths = rng.standard_normal((len(draws), len(points)))
    for draw, rows, sigma2, mean, lower in _joint(factors, points, draws, True, noise):
        at = np.ix_(draws == draw, rows)
        paths[at] = mean + np.sqrt(sigma2) * paths[at] @ lower.T
    return paths


def mean_covariance(factors: Factors, points: Points, draws: RowNumbers) -> np.ndarray:
    """The function's covariance within a draw, averaged over these distinct `draws`."""
    total = np.zeros((len(points), len(points)))
    for _, rows, sigma2, _, matrix in _joint(factors, points, draws, False, False):
        total[np.ix_(rows, rows)] += sigma2 / len(draws) * matrix
    return total


def _joint(
    factors: Factors, points: Points, draws: RowNumbers, as_root: bool, noise: bool
) -> Iterator[tuple[int, RowNumbers, float, Values, np.ndarray]]:
    """For each leaf of the draws: its draw, its points, σ², and what `kriging.joint` gives."""
    routes, scaled = _routes(factors, points), factors.draws.data.scaling.inputs(points)
    wanted = set(draws.tolist())
    for batch in factors.batches:
        uses = [(i, use) for i, leaf in enumerate(batch.leaves) for use in leaf.uses]
        uses = [(i, use) for i, use in uses if use[0] in wanted and len(routes[use])]
        factored = factors.of(batch) if uses else None
        for i, use in uses:
            count = len(rows := routes[use])
            size = max(64, 2 ** (count - 1).bit_length())
            real = np.arange(size) < count
            plan = Packed.of(np.array(i), scaled[np.resize(rows, size)], real, np.array(noise))
            mean, matrix = kriging.joint((factors.setup(1, 1), as_root), factored, plan)
            yield use[0], rows, factors.sigma2(batch)[use], mean[:count], matrix[:count, :count]


def variance_reduction(factors: Factors, points: Points, reference: Points | None) -> Values:
    """Σ_y cov(x, y)² / var(x) over the `reference` points y, averaged over the draws.

    None stands for the points themselves, if they are at most `PAIRED`. The covariance is zero
    between leaves, so each leaf meets only its own points.
    """
    scaling, total = factors.draws.data.scaling, np.zeros(len(points))
    parts = [
        [
            (
                start,
                _routes(factors, part),
                np.resize(scaling.inputs(part), (PAIRED, part.shape[1])),
            )
            for start in range(0, len(own), PAIRED)
            for part in [own[start : start + PAIRED]]
        ]
        for own in ([points] if reference is None else [points, reference])
    ]
    for batch in factors.batches:
        factored, sigma2 = factors.of(batch), factors.sigma2(batch)
        static = factors.setup(PAIRED * max(batch.size, PAIRED), batch.places), reference is None
        for (start, routes, new), (_, references, old) in itertools.product(parts[0], parts[-1]):
            jobs: dict[Any, list[Any]] = {}
            for i, leaf in enumerate(batch.leaves):
                for use in leaf.uses:
                    if len(rows := routes[use]) and len(others := references[use]):
                        key = i, rows.tobytes(), others.tobytes()
                        jobs.setdefault(key, [i, rows, others, 0.0])[3] += sigma2[use]
            for group in _groups(list(jobs.values()), batch.places):
                leaves, counts = np.zeros(batch.places, int), np.zeros((batch.places, 2), int)
                chosen = np.zeros((2, batch.places, PAIRED), np.int32)
                for j, (i, rows, others, _) in enumerate(group):
                    leaves[j], counts[j] = i, (len(rows), len(others))
                    chosen[0, j, : len(rows)], chosen[1, j, : len(others)] = rows, others
                tiled = chosen.reshape(2, batch.places, -1, _PAIRED_TILE)
                plan = Packed.of(np.array(len(group)), leaves, counts, new, old, *tiled)
                values = kriging.variance_reduction(static, factored, plan)
                for (_, rows, _, weight), own in zip(group, values, strict=False):
                    total[start + rows] += weight * own[: len(rows)]
    return total / len(factors.draws.trees)


def _routes(factors: Factors, points: Points) -> dict[Use, RowNumbers]:
    """The points in each leaf of each draw."""
    coordinates, every = Coordinates(points, factors.draws.data.scaling), np.arange(len(points))
    return {
        (draw, slot): rows
        for draw, tree in enumerate(factors.draws.trees)
        for slot, rows in coordinates.route(tree, every)
    }


def _over_leaves(
    factors: Factors, points: Points, function: Any
) -> Iterator[tuple[Batch, DistinctLeaf, Use, Any, np.ndarray]]:
    """For each leaf of each draw: which of the points it holds, and the function's values there."""
    routes, scaled = _routes(factors, points), factors.draws.data.scaling.inputs(points)
    usual = len(points) * len(factors.draws.trees) / len(routes)
    tile = max(size for size in _TILES if size == _TILES[0] or size <= usual / 3)
    for batch in factors.batches:
        needed = [_union([routes[use] for use in leaf.uses], len(points)) for leaf in batch.leaves]
        tiles = np.array([-(-len(rows) // tile) for rows in needed])
        if not tiles.any():
            continue
        starts, chosen = tile * (tiles.cumsum() - tiles), np.zeros(tile * tiles.sum(), dtype=int)
        for start, rows in zip(starts, needed, strict=True):
            chosen[start : start + len(rows)] = rows
        leaf_of = np.repeat(np.arange(len(tiles)), tiles)
        values = _krige(factors, batch, function, leaf_of, scaled, chosen.reshape(-1, tile))
        for leaf, start, union in zip(batch.leaves, starts, needed, strict=True):
            own = values[:, start : start + len(union)]
            for use in leaf.uses:
                rows = routes[use]
                part = own if len(rows) == len(union) else own[:, union.searchsorted(rows)]
                yield batch, leaf, use, slice(None) if len(rows) == len(points) else rows, part


def _krige(
    factors: Factors,
    batch: Batch,
    function: Any,
    leaf_of: RowNumbers,
    scaled: Points,
    tiles: np.ndarray,
) -> Float[np.ndarray, "values points"]:
    factored, tile, parts = factors.of(batch), tiles.shape[1], []
    places = _CALL // tile * (32 if factors.side_by_side and tiles.size > 4 * _CALL else 1)
    static = factors.setup(batch.size * max(batch.size, tile), places), function
    for leaves, rows in zip(_groups(leaf_of, places), _groups(tiles, places), strict=True):
        points = np.zeros((places, tile, scaled.shape[1]))
        scaled.take(rows, axis=0, out=points[: len(rows)], mode="clip")
        plan = Packed.of(np.array(len(rows)), np.resize(leaves, places), points)
        parts.append(kriging.krige(static, factored, plan)[: len(rows)].swapaxes(0, 1))
    return np.concatenate(parts, axis=1).reshape(len(parts[0]), -1)


def _union(sets: list[RowNumbers], count: int) -> RowNumbers:
    if all(rows is sets[0] for rows in sets):
        return sets[0]
    chosen = np.zeros(count, dtype=bool)
    for rows in sets:
        chosen[rows] = True
    return np.flatnonzero(chosen)


def _groups(items: Any, size: int) -> list[Any]:
    return [items[start : start + size] for start in range(0, len(items), size)]
