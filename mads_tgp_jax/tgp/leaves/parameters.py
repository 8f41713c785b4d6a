"""Reads a NumPyro model of one leaf as a density over flat, unconstrained vectors."""

import copy
import functools
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Float
from numpyro import distributions, handlers, sample
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy
from scipy import special

from mads_tgp_jax.tgp.device import ONE_AT_A_TIME, Effort, Program, compile_effort, on_host
from mads_tgp_jax.tgp.leaves.statements import Checked, Only
from mads_tgp_jax.tgp.leaves.trainable import ByName, Given, is_array
from mads_tgp_jax.tgp.tracing import Traced

LeafPrior: TypeAlias = Callable[[int], None]
Layout: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # the name and shape of each site

STANDARD = ("lengthscale", "nugget", "variance_shape", "variance_scale", "coefficient_variance")
_DEFAULTS = {"variance_shape": 5.0, "variance_scale": 0.1, "coefficient_variance": 10.0}
_PRIOR_SAMPLES = 512
_FACTOR_SAMPLES = 16 * _PRIOR_SAMPLES
_CONSTRAINED = 256  # vectors in one call
_VARIANCE = "sigma_squared"  # the site of σ², where it cannot be integrated out
_CERTAIN = 1e8  # an inverse gamma with this shape a is a point, at g / a


class Hyper(NamedTuple):
    """A leaf's hyperparameters: y ~ N(Fβ, σ²(K + nugget·I)), β ~ N(0, σ²τ²I), σ² ~ IG(a/2, g/2)."""

    lengthscale: Any  # (..., n); the next four have no last axis
    nugget: Any
    variance_shape: Any  # a
    variance_scale: Any  # g
    coefficient_variance: Any  # τ²
    sites: Any = np.zeros(0)  # (..., k): the others that the kernel or the mean takes, flattened

    def named(self, layout: Layout) -> dict[str, Any]:
        """One leaf's values, by the names of their sites."""
        values, start = dict(zip(STANDARD, self, strict=False)), 0
        for name, shape in layout:
            values[name] = self.sites[start : (start := start + math.prod(shape))].reshape(shape)
        return values

    def jitter(self, share: float = 1e-11) -> Any:
        """The least nugget that outweighs rounding in the covariance.

        That grows with τ², and with the squares |x/ℓ|² whose differences give the distances.
        """
        squares = (self.lengthscale**-2).sum(axis=-1)
        maximum = np.maximum if isinstance(squares, np.ndarray) else jnp.maximum
        return share * maximum(1 + self.coefficient_variance, 1e-4 * squares)


class Normal(NamedTuple):
    """A stand-in for a prior, from which to start chains and to propose new leaves."""

    centre: np.ndarray
    spread: np.ndarray


class Evaluated(NamedTuple):
    """The prior at one value of its sites. The densities are of the unconstrained vectors."""

    hyper: Hyper
    log_shared: Any
    log_leaf: Any  # given the shared sites
    sites: dict[str, Any]


class _Site(NamedTuple):
    """Where a sampled site lies in its vector."""

    shared: bool
    place: slice
    shape: tuple[int, ...]


@dataclass(init=False, unsafe_hash=True)
class Parameters:
    """A prior's sampled sites, as two unconstrained vectors: the shared ones, and one leaf's.

    It holds the prior as it is now. Two are equal if they have the same density.
    """

    evaluate: Traced  # from the two vectors to their `Evaluated`

    def __init__(
        self,
        prior: LeafPrior,
        n_inputs: int,
        layout: Layout,
        known_noise: bool,
        divides: bool,
        params: Mapping[str, Any] = {},
    ) -> None:
        """`layout` lists the sites that the kernel and the mean take. A kernel that `divides` its
        points needs a lengthscale. `params` are the first values of those that the prior declares.
        """
        self._prior = _with_variance(prior) if known_noise else prior
        self.params = list(params)
        self._n_inputs, self._layout, self._known_noise = n_inputs, layout, known_noise
        self._defaults = _DEFAULTS if divides else _DEFAULTS | {"lengthscale": 1.0}
        self._sites: dict[str, _Site] = {}
        self.shared_size = self.leaf_size = 0
        self.statements = Checked(Given(self._prior, params))
        sampler = Traced(self._sample_unconstrained, np.zeros((), int))
        examples = np.zeros(self.shared_size), np.zeros(self.leaf_size), params
        self._weigh_factors(sampler, *examples)
        self.evaluate = Traced(self._evaluate, *examples).given(params)
        if 1 in self.evaluate.sources().log_shared:
            raise ValueError(
                "the distribution of a shared site depends on a site that each leaf has for "
                'itself: give that one infer={"shared": True} too'
            )
        self.shared, self.leaf = _normals(sampler, self.evaluate, self.shared_size)

    @property
    def signature(self) -> list[list[Any]]:
        """Priors with one signature can take over each other's chains.

        A shared site that was reparameterized is listed too, and takes no room in the vector.
        """
        sampled = [[name, site.shared, list(site.shape)] for name, site in self._sites.items()]
        replaced = [name for name in self.statements.replaced if name not in self._sites]
        return sampled + [[name, True, [0]] for name in replaced]

    def given(self, params: ByName) -> "Parameters":
        """With other values of the model's params."""
        other = copy.copy(self)
        other.evaluate = self.evaluate.given({name: params[name] for name in self.params})
        return other

    def constrained(self, vectors: Float[np.ndarray, "leaves shared+leaf"]) -> Evaluated:
        """The hyperparameters and the sites that unconstrained vectors stand for, then padding."""
        return in_batches(_OfVector(self.evaluate, self.shared_size), _CONSTRAINED, vectors)

    def draw(self, seeds: np.ndarray) -> Float[np.ndarray, "leaves shared+leaf"]:
        """An unconstrained vector from each row of two seeds: the shared sites', and the leaf's."""
        if tempered := list(self.statements.tempered):
            raise ValueError(
                f"the density of the prior's site {tempered[0]!r} is scaled or masked, so it "
                "cannot be drawn from: give the site the distribution that you mean"
            )
        if self._of_sites:
            raise ValueError(
                f"the prior's factor {self._of_sites[0]!r} changes the distribution of its sites, "
                "so they cannot be drawn: give them the distribution that you mean"
            )
        with compile_effort(Effort.LEAST):
            vectors = in_batches(Traced(self._sample_leaf, seeds[0]), _PRIOR_SAMPLES, seeds)
        return vectors[: len(seeds)]

    def _evaluate(self, shared: Array, leaf: Array, params: ByName) -> Evaluated:
        """The prior at unconstrained vectors, with the density that NumPyro's samplers give it."""
        prior = Given(self._prior, params)
        (log_shared, _), (log_leaf, trace) = (
            self._run(Only(prior, part, self._of_leaf), shared, leaf) for part in (True, False)
        )
        sites = _values({name: site for name, site in trace.items() if name not in params})
        hyper = self.read(trace)
        hyper = hyper._replace(nugget=hyper.nugget + hyper.jitter())
        return Evaluated(hyper, log_shared, log_leaf - self._log_integral, sites)

    def _run(self, prior: LeafPrior, shared: Array, leaf: Array) -> tuple[Array, dict[str, Any]]:
        """Its log density and its trace."""
        free = {
            name: (shared if site.shared else leaf)[site.place].reshape(site.shape)
            for name, site in self._sites.items()
        }
        with ONE_AT_A_TIME, handlers.trace() as trace:
            energy = potential_energy(prior, (self._n_inputs,), {}, free)
        return -jnp.asarray(energy, float), trace

    def _weigh_factors(self, sampler: Traced, shared: Any, leaf: Any, params: ByName) -> None:
        """Finds the factors that rest on a leaf's sites. Any other counts once for a whole tree.

        A leaf's density must have an integral of 1, or it would count for or against every split.
        So it is divided by the mean of those factors over draws of the sites.
        """

        def factors(shared: Array, leaf: Array) -> dict[str, Array]:
            trace = self._run(Given(self._prior, params), shared, leaf)[1]
            return {name: log_density(trace[name]) for name in self.statements.factors}

        def at_a_draw(seed: Array) -> Array:
            found = traced(*jnp.split(sampler(seed)[0], [self.shared_size]))
            return jnp.stack([found[name] for name in self._of_leaf]).sum()

        sources, self._log_integral = {}, 0.0
        if self.statements.factors:
            sources = (traced := Traced(factors, shared, leaf)).sources()
        self._of_sites = [name for name in sources if sources[name]]
        self._of_leaf = [name for name in sources if 1 in sources[name]]
        if self._of_leaf:
            seeds = np.arange(_FACTOR_SAMPLES)
            with compile_effort(Effort.LEAST):
                logs = in_batches(Traced(at_a_draw, seeds[0]), _PRIOR_SAMPLES, seeds)
            if not np.isfinite(logs).any():
                raise ValueError(
                    f"the prior's factor {self._of_leaf[0]!r} is not finite at any of "
                    f"{len(seeds):,} draws of its sites: move their distributions to where it is"
                )
            self._log_integral = float(special.logsumexp(logs[logs < np.inf]) - np.log(len(logs)))

    def _sample_leaf(self, seeds: Array) -> Array:
        first = _trace(self.statements, self._n_inputs, seeds[0])
        shared = {name: first[name]["value"] for name, site in self._sites.items() if site.shared}
        return self._sample_unconstrained(seeds[1], shared)[0]

    def _sample_unconstrained(self, seed: Array, given: Any = None) -> tuple[Array, Array]:
        """One draw of the prior, and whether it is valid. Tracing this lays out the sites."""
        trace = _trace(handlers.substitute(self.statements, given or {}), self._n_inputs, seed)
        hyper = self.read(trace)
        parts: dict[bool, list[Array]] = {True: [], False: []}
        for name, message in trace.items():
            if message["type"] != "sample" or message["is_observed"]:
                continue
            shared = message["infer"]["shared"]
            free = biject_to(message["fn"].support).inv(message["value"])
            start = sum(part.size for part in parts[shared])
            place = slice(start, start + math.prod(free.shape))
            self._sites[name] = _Site(shared, place, free.shape)
            parts[shared].append(free.ravel())
        if not parts[False]:
            raise ValueError("the prior must sample at least one site that is not shared")
        self.shared_size, self.leaf_size = (sum(p.size for p in parts[s]) for s in (True, False))
        usable = (
            (hyper.lengthscale > 0).all()
            & (jnp.minimum(hyper.variance_shape, hyper.variance_scale) > 0)
            & (jnp.minimum(hyper.nugget, hyper.coefficient_variance) >= 0)
        )
        return jnp.concatenate(parts[True] + parts[False]), usable

    def read(self, trace: dict[str, Any]) -> Hyper:
        """The hyperparameters in a trace of the prior, with defaults for those that it lacks."""
        values, given = [], self._defaults | _values(trace)
        if self._known_noise and _VARIANCE in given:
            given |= {"variance_shape": _CERTAIN, "variance_scale": _CERTAIN * given[_VARIANCE]}
        for name in STANDARD:
            if name not in given:
                raise ValueError(
                    f"the prior has no site {name!r}: add numpyro.sample({name!r}, ...) or "
                    f"numpyro.deterministic({name!r}, ...). Its sites are {list(trace)}"
                )
            value = jnp.asarray(given[name], float)
            shape = (self._n_inputs,) if name == "lengthscale" else ()
            if value.shape not in (shape, (), (1,)):
                raise ValueError(f"the prior's {name!r} has shape {value.shape}, not {shape}")
            values.append(jnp.broadcast_to(value.squeeze(), shape))
        sites = [jnp.asarray(given[name], float).ravel() for name, _ in self._layout]
        return Hyper(*values, sites=jnp.concatenate([jnp.zeros(0), *sites]))  # type: ignore[misc]


def site_shapes(prior: LeafPrior, n_inputs: int) -> dict[str, tuple[int, ...]]:
    """Of the sites, and of the params that are arrays."""
    shapes = jax.eval_shape(lambda: _values(_trace(Checked(prior), n_inputs, 0)))
    return {name: value.shape for name, value in shapes.items()}


def log_density(site: dict[str, Any]) -> Array:
    """Of a sampled site or a factor in a trace."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def _trace(prior: LeafPrior, n_inputs: int, seed: Any) -> dict[str, Any]:
    key = jax.random.key(seed, impl="threefry2x32")
    with ONE_AT_A_TIME:
        return handlers.trace(handlers.seed(prior, key)).get_trace(n_inputs)


def _values(trace: dict[str, Any]) -> dict[str, Array]:
    """Without the factors, and without the params that are pytrees."""
    return {
        name: jnp.asarray(site["value"])
        for name, site in trace.items()
        if (site["type"] in ("sample", "deterministic") and not site.get("is_observed"))
        or (site["type"] == "param" and is_array(site["value"]))
    }


def _with_variance(prior: LeafPrior) -> LeafPrior:
    """Known noise is no multiple of σ², which must then be sampled."""

    def model(n_inputs: int) -> None:
        with handlers.trace() as trace:
            prior(n_inputs)
        given = _DEFAULTS | _values(trace)
        a, g = jnp.squeeze(given["variance_shape"]), jnp.squeeze(given["variance_scale"])
        sample(_VARIANCE, distributions.InverseGamma(a / 2, g / 2))

    return model


@functools.lru_cache(maxsize=64)
def _normals(sampler: Traced, density: Traced, shared_size: int) -> tuple[Normal, Normal]:
    """For the shared sites and for a leaf's, from draws of the prior, which are checked."""
    with compile_effort(Effort.LEAST):  # It runs once.
        draws, usable = in_batches(sampler, _PRIOR_SAMPLES, np.arange(_PRIOR_SAMPLES))
        if density.operations & {"dynamic_slice", "gather", "scatter", "scatter-add"}:
            checked = IndexErrors(_OfVector(density, shared_size))
            refuse_index(in_batches(checked, 1, draws[:1])[0], "prior")
    if np.mean(usable) < 0.9:  # A heavy tail may underflow now and then.
        raise ValueError(
            "the prior must give positive lengthscale, variance_shape and variance_scale, "
            "and nugget and coefficient_variance of at least 0"
        )
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0, method="nearest")
    shared, leaf = slice(shared_size), slice(shared_size, None)
    spread = (high - low) / 2
    return Normal(median[shared], spread[shared]), Normal(median[leaf], spread[leaf])


@dataclass(frozen=True)
class _OfVector:
    """A prior's density at its two vectors, which are joined so that they take one transfer."""

    density: Traced
    shared_size: int

    def __call__(self, vector: Array) -> Evaluated:
        return self.density(*jnp.split(vector, [self.shared_size]))


@dataclass(frozen=True)
class IndexErrors:
    """Gives a function's indices that are out of range, which JAX would clamp, and its result."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return checkify.checkify(self.function, checkify.index_checks)(*arguments)


def refuse_index(errors: checkify.Error, role: str) -> None:
    """Raises the first of a batch's errors, if it has any."""
    if message := errors.get():
        found = re.search(r"index (-?\d+) is out of bounds .*? size (\d+)", message)
        cause = f"index {found[1]} of {found[2]} entries" if found else f"an index ({message})"
        raise ValueError(f"the {role} reads {cause}, which is out of range: indices count from 0")


def in_batches(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """The function of each row, padded to whole batches of one `size`, so that it compiles once."""
    count = len(jax.tree.leaves(arrays)[0])
    with on_host():
        parts = [
            over_rows(function, *jax.tree.map(operator.itemgetter(rows), arrays))
            for rows in np.resize(np.arange(count), (-(-count // size), size))
        ]
    return jax.tree.map(lambda *results: np.concatenate(results), *parts)


@Program
def over_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    return jax.vmap(function)(*arrays)
