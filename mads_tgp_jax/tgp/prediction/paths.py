"""Functions from the posterior that can be called anywhere (Wilson and others, 2020).

A path is a function from a leaf's prior, plus the kriging of what it leaves of the data. The prior
function is a sum of waves, which needs the kernel's spectrum. Without that, a path is drawn jointly
at some anchors and kriged between them. A path keeps only a seed, so each call builds it again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import stats

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.batches import fill
from mads_tgp_jax.tgp.leaves.covariance import Covariance, Placed
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.trees.tree import Coordinates

_WAVES = 256
_RAREST = 1e-14  # the share of the spectrum beyond the fastest wave
_ANCHORS = 256
_TILES, _TILE = 64, 128  # of points, in one call


class Paths(Sequence[Callable[..., Values]]):
    """What `Posterior.paths` returns. Call it for all the functions, or `paths[i]` for one."""

    def __init__(self, sweeper: Sweeper, draws: RowNumbers, seeds: RowNumbers) -> None:
        self._sweeper, self._draws, self._seeds = sweeper, draws, seeds

    def __len__(self) -> int:
        return len(self._draws)

    @overload
    def __getitem__(self, index: int) -> Callable[..., Values]: ...
    @overload
    def __getitem__(self, index: slice) -> "Paths": ...

    def __getitem__(self, index: int | slice) -> Any:
        own = Paths(self._sweeper, *(np.atleast_1d(a[index]) for a in (self._draws, self._seeds)))
        return own if isinstance(index, slice) else lambda X_new, **how: own(X_new, **how)[0]

    def __call__(
        self, X_new: ArrayLike, *, progress: bool = False, executor: Any = None
    ) -> Float[np.ndarray, "paths points"]:
        """Each function at each point."""
        data, draws, seeds = self._sweeper.factors.draws.data, self._draws, self._seeds

        def task(sweeper: Sweeper, points: Points) -> np.ndarray:
            return path_values(sweeper.factors.exact, draws, seeds, points)

        points = data.check_points("X_new", X_new)
        return data.scaling.restore(self._sweeper.run(task, points, len(self), progress, executor))


def path_values(
    factors: Factors, draws: RowNumbers, seeds: RowNumbers, points: Points
) -> Float[np.ndarray, "paths points"]:
    """In scaled units. Call it inside `float64`."""
    data, covariance, trees = factors.draws.data, factors.draws.covariance, factors.draws.trees
    coordinates, scaled = Coordinates(points, data.scaling), data.scaling.inputs(points)
    routes = {draw: dict(coordinates.route(trees[draw])) for draw in set(draws.tolist())}
    dimension = points.shape[1] + sum(count for _, count in covariance.levels)
    spectrum = _spectrum(covariance.kernel.smoothness or math.inf, dimension)
    values = np.empty((len(draws), len(points)))
    for batch in factors.batches:
        uses = [(i, use) for i, leaf in enumerate(batch.leaves) for use in leaf.uses]
        uses = [(i, (d, slot)) for i, (d, slot) in uses if d in routes and len(routes[d][slot])]
        factored = factors.of(batch) if uses else None
        for i, (draw, slot) in uses:
            rows, sigma = routes[draw][slot], math.sqrt(factors.sigma2(batch)[draw, slot])
            for path in np.flatnonzero(draws == draw):
                rng = np.random.default_rng([seeds[path], slot])
                random = [*_waves(*spectrum, dimension, rng), rng.normal(size=2 * batch.size + 512)]
                random.append(_anchors(factors, draw, slot, rng))
                for start in range(0, len(rows), _TILES * _TILE):
                    own = rows[start : start + _TILES * _TILE]
                    tiles = np.zeros((_TILES * _TILE, points.shape[1]))
                    tiles[: len(own)] = scaled[own]
                    numbers = np.array([i, -(-len(own) // _TILE)]), np.array(sigma)
                    plan = Packed.of(*numbers, tiles.reshape(_TILES, _TILE, -1), *random)
                    values[path, own] = along_path(covariance, factored, plan)[: len(own)]
    return values


def _spectrum(smoothness: float, dimension: int) -> tuple[Values, Values]:
    """The waves' speeds, and their shares of the variance.

    Between close data, all the doubt lies in the far tail of the spectrum. So half of the waves are
    spread over its logarithm, and weighed down to match.
    """
    middles = (np.arange(_WAVES // 2) + 0.5) / (_WAVES // 2)
    beyond = np.append(middles, _RAREST**middles)
    shares = 1 / (1 - 1 / (beyond * math.log(_RAREST)))
    if smoothness == math.inf:
        squares = stats.chi2.isf(beyond, dimension)
    else:  # Matérn's spectrum is a Student t with 2ν degrees of freedom.
        squares = 2 * smoothness * (1 / stats.beta.ppf(beyond, smoothness, dimension / 2) - 1)
    return np.sqrt(squares).clip(max=1e6), shares / shares.sum()


def _waves(
    speeds: Values, shares: Values, dimension: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Frequencies, phases and amplitudes. With Rayleigh's amplitudes, their sum is Gaussian."""
    frequencies = rng.normal(size=(_WAVES, dimension))
    frequencies *= (speeds / np.linalg.norm(frequencies, axis=1))[:, None]
    return [frequencies, rng.uniform(0, 2 * math.pi, _WAVES), rng.rayleigh(np.sqrt(shares))]


def _anchors(factors: Factors, draw: int, slot: int, rng: np.random.Generator) -> Points:
    """Scaled points in and just around the data's box, first those in the leaf."""
    data, count = (
        factors.draws.data,
        _ANCHORS * (factors.draws.covariance.kernel.smoothness is None),
    )
    points = data.from_unit(rng.uniform(-0.1, 1.1, (4 * count, data.x.shape[1])))
    inside = dict(Coordinates(points, data.scaling).route(factors.draws.trees[draw]))[slot]
    order = np.argsort(~np.isin(np.arange(len(points)), inside), kind="stable")
    return data.scaling.inputs(points[order[:count]])


@Program
def along_path(covariance: Covariance, leaves: kriging.Factored, plan: Packed) -> Array:
    (index, count), sigma, tiles, frequencies, phases, amplitudes, normals, anchors = plan.unpack()
    leaf = leaves.at(index)

    def waves(scaled: Array) -> Array:
        return amplitudes @ jnp.cos(frequencies @ scaled + phases[:, None])

    if len(anchors):
        deviation = _by_anchors(covariance, leaf, waves, normals, anchors)
    else:
        deviation = _by_waves(covariance, leaf, waves, normals)

    def of_tile(i: Array) -> Array:
        return kriging.mean_at(covariance, leaf, tiles[i]) + sigma * deviation(tiles[i])

    return fill(jnp.zeros(tiles.shape[:2]), of_tile, 0, count, 1).ravel()


def _by_waves(
    covariance: Covariance, leaf: kriging.Factored, waves: Callable[..., Array], normals: Array
) -> Callable[[Array], Array]:
    """Matheron's rule: the prior function, less its own kriging from noisy values at the data."""
    data, hyper, size = leaf.data, leaf.hyper, len(leaf.weights)

    def prior(placed: Placed) -> Array:
        return (
            waves(placed.scaled) + jnp.resize(normals[size:], placed.basis.shape[:1]) @ placed.basis
        )

    noise = jnp.sqrt(covariance.noise_of(data, hyper)) * normals[:size]
    observed = jnp.where(data.real, prior(covariance.place(data.x, hyper, data)) + noise, 0.0)
    weights = leaf.whitener @ observed @ leaf.whitener

    def deviation(points: Array) -> Array:
        placed = covariance.place(points, hyper, data)
        return prior(placed) - weights @ kriging.cross_with_data(covariance, leaf, placed)

    return deviation


def _by_anchors(
    covariance: Covariance,
    leaf: kriging.Factored,
    waves: Callable[..., Array],
    normals: Array,
    anchors: Array,
) -> Callable[[Array], Array]:
    """The variance that the anchors leave is filled in by waves as short as their spacing."""
    fixed, (count, n) = kriging.given_data(covariance, leaf, anchors), anchors.shape
    jitter = 10 * leaf.hyper.jitter() * jnp.eye(count)
    whitener = factoring.whitener(kriging.between(covariance, leaf, fixed, fixed) + jitter)

    def deviation(points: Array) -> Array:
        new = kriging.given_data(covariance, leaf, points)
        white = whitener @ kriging.between(covariance, leaf, fixed, new)
        rest = jnp.sqrt(jnp.maximum(new.variance - (white**2).sum(axis=0), 0.0))
        spaced = jnp.pad(2 * count ** (1 / n) * points.T, ((0, len(new.scaled) - n), (0, 0)))
        return normals[:count] @ white + rest * waves(spaced)

    return deviation
