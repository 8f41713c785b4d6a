"""Reads a NumPyro model of one leaf as a density over flat, unconstrained vectors."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from mads_tgp_jax.tgp.device import Program, optimized

LeafPrior: TypeAlias = Callable[[int], None]

_DEFAULTS = {"variance_shape": 5.0, "variance_scale": 0.1, "coefficient_variance": 10.0}
_PRIOR_SAMPLES = 512


class Hyper(NamedTuple):
    """A leaf's hyperparameters: y ~ N(Fβ, σ²(K + nugget·I)), β ~ N(0, σ²τ²I), σ² ~ IG(a/2, g/2)."""

    lengthscale: Any  # (..., n); the others have no last axis
    nugget: Any
    variance_shape: Any  # a
    variance_scale: Any  # g
    coefficient_variance: Any  # τ²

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


class Parameters:
    """A prior's sampled sites, as two unconstrained vectors: the shared ones, and one leaf's."""

    def __init__(self, prior: LeafPrior, n_inputs: int) -> None:
        self._prior, self._n_inputs = prior, n_inputs
        self._sites: dict[str, _Site] = {}
        self.shared_size = self.leaf_size = 0

        with optimized(False):  # It runs once.
            draws, usable = _sample_prior(self._sample_unconstrained)
        if np.mean(usable) < 0.9:  # A heavy tail may underflow now and then.
            raise ValueError(
                "the prior must give positive lengthscale, variance_shape and variance_scale, "
                "and nugget and coefficient_variance of at least 0"
            )
        low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0, method="nearest")
        self.shared, self.leaf = (
            Normal(median[part], (high - low)[part] / 2)
            for part in (slice(self.shared_size), slice(self.shared_size, None))
        )

    @property
    def signature(self) -> list[list[Any]]:
        """Priors with one signature can take over each other's chains."""
        return [[name, site.shared, list(site.shape)] for name, site in self._sites.items()]

    def evaluate(self, shared: Array, leaf: Array) -> Evaluated:
        log_density, values = {True: jnp.zeros(()), False: jnp.zeros(())}, {}

        def constrain(message: dict[str, Any]) -> Array | None:
            if message["type"] != "sample":
                return None
            site = self._sites[message["name"]]
            free = (shared if site.shared else leaf)[site.place].reshape(site.shape)
            transform = biject_to(message["fn"].support)
            values[message["name"]] = value = transform(free)
            log_density[site.shared] += message["fn"].log_prob(value).sum()
            log_density[site.shared] += transform.log_abs_det_jacobian(free, value).sum()
            return value

        model = handlers.substitute(self._prior, substitute_fn=constrain)
        hyper = self._read(handlers.trace(model).get_trace(self._n_inputs))
        hyper = hyper._replace(nugget=hyper.nugget + hyper.jitter())
        return Evaluated(hyper, log_density[True], log_density[False], values)

    def _sample_unconstrained(self, key: Array) -> tuple[Array, Array]:
        """One draw of the prior, and whether it is valid. Tracing this lays out the sites."""
        trace = handlers.trace(handlers.seed(self._prior, key)).get_trace(self._n_inputs)
        hyper = self._read(trace)
        parts: dict[bool, list[Array]] = {True: [], False: []}
        for name, message in trace.items():
            if message["type"] != "sample":
                continue
            if message["is_observed"] or message["fn"].support.is_discrete:
                raise ValueError(f"the prior's site {name!r} must be continuous and unobserved")
            shared = bool(message["infer"].get("shared", False))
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

    def _read(self, trace: dict[str, Any]) -> Hyper:
        values = []
        for name in Hyper._fields:
            if name not in trace and name not in _DEFAULTS:
                raise ValueError(
                    f"the prior has no site {name!r}: add numpyro.sample({name!r}, ...) or "
                    f"numpyro.deterministic({name!r}, ...). Its sites are {list(trace)}"
                )
            value = jnp.asarray(trace[name]["value"] if name in trace else _DEFAULTS[name], float)
            shape = (self._n_inputs,) if name == "lengthscale" else ()
            if value.shape not in (shape, (), (1,)):
                raise ValueError(f"the prior's {name!r} has shape {value.shape}, not {shape}")
            values.append(jnp.broadcast_to(value.squeeze(), shape))
        return Hyper(*values)


@Program
def _sample_prior(sample: Callable[[Array], Any]) -> Any:
    return jax.vmap(sample)(
        jax.random.split(jax.random.key(0, impl="threefry2x32"), _PRIOR_SAMPLES)
    )


@functools.lru_cache(maxsize=64)
def parameters_of(prior: LeafPrior, n_inputs: int) -> Parameters:
    """Cached, because jitted functions are keyed on the object."""
    return Parameters(prior, n_inputs)
