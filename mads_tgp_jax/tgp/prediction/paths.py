"""Functions from the posterior that can be evaluated anywhere (Wilson and others, 2020).

By Matheron's rule, a path is a function f from a leaf's prior, plus the kriging of its residuals:

    f(x) + k(x)ᵀC⁻¹(y - f(X) - noise).

f is a sum of random Fourier features, which needs the kernel's spectrum. Without that, a path is
drawn jointly at some inducing points and kriged between them. A draw and a seed define a path.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import RowNumbers, Scaling
from mads_tgp_jax.tgp.device import DeviceChoice, Program, find_device, float64, power_of_two
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import factoring, kriging
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.leaves.spectra import FREQUENCIES, spectrum
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.prediction import dense, predictor, pure, routing
from mads_tgp_jax.tgp.prediction.chunks import streamed
from mads_tgp_jax.tgp.prediction.factors import Batch, DistinctLeaf, Factors
from mads_tgp_jax.tgp.prediction.loops import collect
from mads_tgp_jax.tgp.prediction.streaming import padded
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.storage import Stored
from mads_tgp_jax.tgp.trees.tree import Coordinates

_INDUCING = 256
_PROBES = 32  # points at which to measure what the inducing points leave
_PLACES = 16  # in a batch, on a CPU
_NO_BATCH: tuple[Any, Any, int] = None, None, 0
_LEAST_SLOTS = 4  # of a pure function's trees. Each slot costs what a leaf costs.


class Paths(Sequence[Callable[..., Values]]):
    """Functions from the posterior, as `Posterior.paths` returns them.

    Call it to evaluate them all. `paths[i]` is one function, and a slice is another `Paths`.

    Examples:
        >>> paths = posterior.paths(size=3)
        >>> paths[0]([0.25, 0.5]).round(1)
        array([1.5])
    """

    def __init__(
        self,
        draws: Draws,
        rows: RowNumbers,
        seeds: RowNumbers,
        sizes: Sequence[int],
        device: DeviceChoice = None,
    ) -> None:
        self._rows = rows
        self._seeds = seeds
        self._sizes = sizes
        self._sweeper = Sweeper(draws, functools.partial(_PathLeaves, rows, seeds, sizes), device)

    def __reduce__(self) -> tuple[Any, ...]:
        """Like a posterior's copy, it computes on the default device of its process."""
        return type(self), (Stored(self._sweeper.draws), self._rows, self._seeds, self._sizes)

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Callable[..., Values]: ...
    @overload
    def __getitem__(self, index: slice) -> "Paths": ...

    def __getitem__(self, index: int | slice) -> Any:
        rows, seeds = (np.atleast_1d(values[index]) for values in (self._rows, self._seeds))
        some = Paths(self._sweeper.draws, rows, seeds, self._sizes, self._sweeper.device)
        return some if isinstance(index, slice) else functools.partial(_only, some)

    @streamed
    def __call__(
        self, X_new: ArrayLike, *, progress: bool = False, executor: Any = None
    ) -> Float[np.ndarray, "paths points"]:
        """Each function at each point, with shape `(paths, points)`."""
        points = self._sweeper.draws.data.check_points("X_new", X_new)
        if not len(self):
            return np.empty((0, len(points)))
        return self._sweeper.run(_task, points, len(self), progress, executor)

    def to_jax(self) -> tuple[Callable[..., Array], "PathArrays"]:
        """The paths as a pure function and a pytree, so that an optimizer can use their gradients.

        `function(pytree, x)` gives the values, with a row a path.

        Examples:
            >>> function, pytree = posterior.paths(size=3).to_jax()
            >>> function(pytree, posterior.X).shape
            (3, 40)
        """
        draws, device = self._sweeper.draws, self._sweeper.device
        inputs, covariance = pure.Inputs.of(draws.data), draws.covariance
        leaves = _PathLeaves(self._rows, self._seeds, [dense.shape_of(draws).size], draws, device)
        slots = max(power_of_two(leaves.most_leaves), _LEAST_SLOTS)
        forest = routing.Forest.of(leaves.draws.trees, inputs.n, covariance.levels, slots - 1)
        with float64(device):
            # All batches but the last are full, so a leaf's number is its row.
            batches = jax.device_get([leaves.prepare(batch) for batch in leaves.batches])
            rows = leaves.numbers[:, :slots]
            each = jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *batches)
            units = jax.tree.map(np.asarray, (draws.data.scaling, draws.data.link))
            arrays = jax.device_put((*units, forest, each))
        return _call_pure, PathArrays(covariance, inputs, *arrays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class PathArrays:
    """The pytree of `Paths.to_jax`."""

    covariance: Covariance = field(metadata={"static": True})
    inputs: pure.Inputs = field(metadata={"static": True})
    scaling: Scaling
    link: Link
    forest: routing.Forest
    leaves: "_Path"  # by path and slot


def _call_pure(pytree: PathArrays, x: jax.typing.ArrayLike) -> Array:
    return pure.shaped(pytree.inputs.call(_pure_values, pytree, x), x)


def _pure_values(pytree: PathArrays, x: Array) -> Float[Array, "paths points"]:
    """Every leaf is evaluated at all the points, and each point takes its leaf's value."""
    covariance, scaling = pytree.covariance, pytree.scaling

    def of_chunk(x: Array) -> Array:
        slot = routing.route(pytree.forest, scaling, covariance.levels, x, fixed=True)
        of_leaf = functools.partial(_path_at, covariance, points=scaling.inputs(x))
        values = jax.vmap(jax.vmap(of_leaf))(pytree.leaves)[:, :, 0]
        return jnp.take_along_axis(values, slot[:, None], axis=1)[:, 0]

    return pytree.link(pure.in_chunks(of_chunk, x)) + pytree.inputs.unknown(x)


def _only(paths: Paths, X_new: ArrayLike, **options: Any) -> Any:
    values = paths(X_new, **options)
    return (chunk[0] for chunk in values) if isinstance(values, Iterator) else values[0]


def _task(leaves: Factors, points: Points) -> np.ndarray:
    return leaves.draws.data.link(predictor.gathered(leaves, points, _path_at, 1, mean=False))


class _Random(NamedTuple):
    """All that is random in one leaf of one path."""

    sigma: Any
    frequencies: Any
    phases: Any
    amplitudes: Any  # They have Rayleigh's distribution, which makes the sum Gaussian.
    normals: Any  # for the mean's coefficients, or for the inducing points
    noise: Any  # a normal for each data point
    inducing: Any  # the points, and then the probes; None where the spectrum is known

    def fourier_sum(self, scaled: Array) -> Array:
        return self.amplitudes @ jnp.cos(self.frequencies @ scaled + self.phases[:, None])


class _Inducing(NamedTuple):
    """The inducing points of one leaf of one path."""

    points: kriging.GivenData
    whitener: Any  # of their covariance, given the data
    lengthscale: Any  # of the variation that they leave


class _Path(NamedTuple):
    """One leaf of one path, ready to be called."""

    leaf: kriging.Factored
    random: _Random
    inducing: _Inducing | None


class _PathLeaves(Factors):
    """Each path counts as a draw, which shares no leaf with another."""

    def __init__(
        self,
        rows: RowNumbers,
        seeds: RowNumbers,
        sizes: Sequence[int],
        draws: Draws,
        device: DeviceChoice,
    ) -> None:
        self._seeds = seeds
        self._last = _NO_BATCH
        self._has_spectrum = draws.covariance.kernel.smoothness is not None
        self._dimension = draws.data.x.shape[1] + sum(count for _, count in draws.covariance.levels)
        super().__init__(draws.at(rows), device, sizes=sizes)

    def prepare(self, batch: Batch) -> _Path:
        # Many paths have the same leaf. A large one fills a batch, whose factor then serves again.
        sources = [self._sources[leaf.uses[0]] for leaf in batch.leaves]
        key, (last_key, factored, first) = (find_device(None), sources), self._last
        if key == last_key:
            self.squares[batch.first] = self.squares[first]
        else:
            factored = super().prepare(batch)
            self._last = (key, factored, batch.first) if len(sources) == 1 else _NO_BATCH
        parts = [self._random(*leaf.uses[0], batch.size) for leaf in batch.leaves]
        random = jax.tree.map(lambda *values: padded(np.array(values), batch.places), *parts)
        return build_paths.on_device(self.draws.covariance, factored, random, np.int32(len(parts)))

    def _leaves(self) -> list[DistinctLeaf]:
        shared = super()._leaves()
        self._sources = {use: number for number, leaf in enumerate(shared) for use in leaf.uses}
        return [DistinctLeaf(leaf.rows, [use]) for leaf in shared for use in leaf.uses]

    def _places(self, size: int, leaves: int) -> int:
        places = super()._places(max(size, _INDUCING) if self.is_wide else size, leaves)
        return places if self.is_wide else min(places, _PLACES)

    def _leaf_bytes(self, size: int) -> int:
        numbers = (size + 2 * FREQUENCIES) * (self._dimension + 5)
        return 8 * (numbers if self._has_spectrum else numbers + (size + _INDUCING) ** 2)

    def _random(self, path: int, slot: int, size: int) -> _Random:
        """It depends on the path's seed and on the slot alone, so a path is always the same."""
        covariance = self.draws.covariance
        rng = np.random.default_rng([self._seeds[path], slot])
        sites = Hyper(*(values[path, slot] for values in self.hyper)).named(covariance.layout)
        norms, shares = spectrum(covariance.kernel, sites, self._dimension)
        frequencies = rng.normal(size=(FREQUENCIES, self._dimension))
        frequencies *= (norms / np.linalg.norm(frequencies, axis=1))[:, None]
        total = self.hyper.variance_scale[path, slot] + self.squares[self.numbers[path, slot]]
        return _Random(
            sigma=math.sqrt(total / self.chi_squares[path, slot]),
            frequencies=frequencies,
            phases=rng.uniform(0, 2 * math.pi, FREQUENCIES),
            amplitudes=rng.rayleigh(np.sqrt(shares)),
            normals=rng.normal(size=_INDUCING + self._dimension),
            inducing=None if self._has_spectrum else self._inducing_points(path, slot, rng),
            noise=rng.normal(size=size),  # Last, so that the padding changes nothing else.
        )

    def _inducing_points(self, path: int, slot: int, rng: np.random.Generator) -> Points:
        """Scaled points in and just around the data's box, first those in the leaf.

        A function that may depend on where a point lies, such as √x, is not asked beyond the box.
        """
        data, covariance = self.draws.data, self.draws.covariance
        margin = 0.1 * (covariance.units == "lengthscale" and "mean" not in covariance.functions)
        points = data.from_unit(rng.uniform(-margin, 1 + margin, (4 * _INDUCING, data.x.shape[1])))
        outside = Coordinates(points, data.scaling).slots(self.draws.trees[path]) != slot
        order = np.argsort(outside, kind="stable")
        return data.scaling.inputs(points[order[: _INDUCING + _PROBES]])


@Program
def build_paths(
    covariance: Covariance, leaves: kriging.Factored, random: _Random, count: Array
) -> _Path:
    build = _by_features if random.inducing is None else _by_inducing_points

    def one(i: Array) -> _Path:
        return build(covariance, *kriging.pick((leaves, random), i))

    return collect(one, count, len(random.sigma))


def _path_at(covariance: Covariance, path: _Path, points: Array) -> Float[Array, "1 points"]:
    """The kriging mean, plus σ times the path's deviation from it."""
    leaf, random, inducing = path
    if inducing is None:
        deviation = _prior_at(covariance, leaf, random, points)
    else:
        _, white, variance = _given_inducing(covariance, leaf, inducing, points)
        hyper = leaf.hyper._replace(lengthscale=inducing.lengthscale)
        scaled = replace(covariance, units="lengthscale").place(points, hyper, leaf.data).scaled
        deviation = random.normals[:_INDUCING] @ white + jnp.sqrt(variance) * random.fourier_sum(
            scaled
        )
    return (kriging.mean_at(covariance, leaf, points) + random.sigma * deviation)[None]


def _prior_at(covariance: Covariance, leaf: kriging.Factored, random: _Random, x: Array) -> Array:
    """The prior function: the Fourier features, plus the mean with random coefficients."""
    placed = covariance.place(x, leaf.hyper, leaf.data)
    coefficients = jnp.resize(random.normals, placed.basis.shape[:1])
    return random.fourier_sum(placed.scaled) + coefficients @ placed.basis


def _by_features(covariance: Covariance, leaf: kriging.Factored, random: _Random) -> _Path:
    """Matheron's rule. The kriging of the prior function goes into the leaf's weights."""
    noise = jnp.sqrt(covariance.noise_of(leaf.data, leaf.hyper)) * random.noise
    observed = _prior_at(covariance, leaf, random, leaf.data.x) + noise
    of_prior = leaf.whitener @ jnp.where(leaf.data.real, observed, 0.0) @ leaf.whitener
    weights = leaf.weights - random.sigma * of_prior
    return _Path(leaf._replace(weights=weights, whitener=None), random, None)


def _by_inducing_points(covariance: Covariance, leaf: kriging.Factored, random: _Random) -> _Path:
    """Fourier features fill in the variance that the inducing points leave.

    Along each input, they get the correlation that this remainder has over one short step. So they
    follow the kernel's lengthscales, in whichever way it takes them.
    """
    fixed = kriging.given_data(covariance, leaf, random.inducing[:_INDUCING])
    jitter = 10 * leaf.hyper.jitter() * jnp.eye(_INDUCING)
    whitener = factoring.whitener(kriging.between(covariance, fixed, fixed) + jitter)
    inducing = _Inducing(fixed, whitener, None)
    probes = random.inducing[_INDUCING:]
    n = probes.shape[1]
    steps = np.full(n, _INDUCING ** (-1 / n) / 2)  # half of the inducing points' spacing
    steps[[axis for axis, _ in covariance.levels]] = 1
    here, here_white, here_variance = _given_inducing(covariance, leaf, inducing, probes)

    def correlation(step: Array) -> Array:
        moved = probes + jnp.where(probes > 0, -step, step)  # towards the centre
        for axis, count in covariance.levels:
            moved = moved.at[:, axis].set(moved[:, axis] % count)
        there, white, variance = _given_inducing(covariance, leaf, inducing, moved)
        shared = kriging.between(covariance, here, there).trace() - (here_white * white).sum()
        return shared / (jnp.sqrt(here_variance * variance).sum() + 1e-300)

    # A Gaussian correlation is exp(-(step / lengthscale)² / 2).
    correlations = jax.lax.map(correlation, jnp.diag(steps)).clip(0.01, 1 - 1e-12)
    lengthscale = steps / jnp.sqrt(-2 * jnp.log(correlations))
    return _Path(leaf, random, inducing._replace(lengthscale=lengthscale))


def _given_inducing(
    covariance: Covariance, leaf: kriging.Factored, inducing: _Inducing, points: Array
) -> tuple[kriging.GivenData, Array, Array]:
    """The points given the data, their whitened covariance with the inducing points, and the
    variance that is left.
    """
    new = kriging.given_data(covariance, leaf, points)
    white = inducing.whitener @ kriging.between(covariance, inducing.points, new)
    return new, white, jnp.maximum(new.variance - (white**2).sum(axis=0), 0.0)
