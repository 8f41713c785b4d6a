"""Joins a prior to the kernel and the mean that read its sites, and checks that they fit."""

import difflib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import STANDARD, LeafPrior, Parameters, site_shapes
from mads_tgp_jax.tgp.leaves.priors import KERNEL_SITES, PRIORS
from mads_tgp_jax.variables.levels import LevelCounts


@functools.lru_cache(maxsize=64)
def leaf_parts(
    prior: Any, kernel: Any, mean: Any, units: str, n: int, levels: LevelCounts, noise: str
) -> tuple[Parameters, Covariance, list[str]]:
    """A leaf's prior and covariance, and a warning for each site that nothing reads."""
    model = prior if callable(prior) else PRIORS[prior]
    is_custom = any(map(callable, (prior, kernel, mean)))
    shapes = site_shapes(model, n) if is_custom else {}
    for name in () if callable(kernel) else KERNELS[kernel].takes:
        if name not in shapes:
            model = _with_site(model, name)
        if shapes.setdefault(name, ()):
            raise ValueError(f"the prior's {name!r} has shape {shapes[name]}, not ()")
    functions = {
        role: OfSites.of(role, function, shapes)
        for role, function in {"kernel": kernel, "mean": mean}.items()
        if callable(function)
    }
    correlation = Pointwise(functions["kernel"]) if callable(kernel) else KERNELS[kernel]
    names = {name for function in functions.values() for name in function.names}
    names |= set(getattr(correlation, "takes", ()))
    layout = tuple((name, shapes[name]) for name in sorted(names - set(STANDARD)))
    divides = not callable(kernel) or units == "lengthscale"
    parameters = _parameters(model, n, layout, noise == "known", divides)
    covariance = Covariance(correlation, functions.get("mean", mean), units, layout, levels, noise)
    if not is_custom:
        return parameters, covariance, []
    unread = _unread_sites(parameters, covariance, model, n, divides)
    return parameters, covariance, [_advice(name, names) for name in unread if callable(prior)]


@functools.lru_cache(maxsize=64)
def _with_site(prior: LeafPrior, name: str) -> LeafPrior:
    """The prior, with the default distribution of one more site that a built-in kernel takes."""

    def model(n_inputs: int) -> None:
        prior(n_inputs)
        numpyro.sample(name, KERNEL_SITES[name]())

    return model


# Cached apart, because jitted functions are keyed on the object, and kernels can share it.
_parameters = functools.lru_cache(maxsize=64)(Parameters)


class _Marked(Messenger):
    """Makes each site's value depend on the input that has the site's name."""

    def __init__(self, marks: dict[str, Any]) -> None:
        super().__init__()
        self._marks = marks

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample":
            message["value"] = self._marks[message["name"]]
        elif message["type"] == "deterministic" and jnp.result_type(message["value"]).kind == "f":
            message["value"] = message["value"] + self._marks[message["name"]]


def _unread_sites(
    parameters: Parameters, covariance: Covariance, prior: LeafPrior, n: int, divides: bool
) -> list[str]:
    """Those with no path to the likelihood, by value or through the density of another site."""
    data = LeafData.of(np.zeros((2, 3 * n + 6)), np.ones(2, dtype=bool), n)
    sampled = {name for name, *_ in parameters.signature}

    def flows(marks: dict[str, Any]) -> Any:
        with handlers.trace() as trace, _Marked(marks):
            prior(n)
        hyper = parameters.read(trace)
        # The standard sites count as read, since one prior may serve many kernels.
        likelihood = covariance.of_data(data, hyper), hyper[not divides : len(STANDARD)]
        values = {name: trace[name]["value"] for name in marks}
        densities = {k: trace[k]["fn"].log_prob(values[k]) for k in marks if k in sampled}
        return likelihood, densities, jax.tree.map(jnp.asarray, values)

    marks = {name: np.zeros(shape) for name, shape in site_shapes(prior, n).items()}
    likelihood, densities, values = _sources(flows, marks)
    read = set().union(*jax.tree.leaves(likelihood))
    for _ in densities:
        read = read.union(*(parents for name, parents in densities.items() if name in read))
    # A value that is derived from the draws is there to be reported, unless it is a misspelling.
    reported = {name for name in marks if name not in sampled and values[name] & sampled}
    return [
        name
        for name in marks
        if name not in read and (name not in reported or _meant(name, set(STANDARD) - set(marks)))
    ]


def _sources(function: Callable[..., Any], inputs: dict[str, Any]) -> Any:
    """The function's result, with each array replaced by the names of the inputs that it rests on.

    A nested call counts as reading all its arguments, which can lose a warning but adds none.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    jaxpr = traced.jaxpr
    # The keys are identities, since a literal operand has no hash.
    names = {id(var): {name} for var, name in zip(jaxpr.invars, sorted(inputs), strict=True)}
    for equation in jaxpr.eqns:
        read = set().union(*(names.get(id(var), ()) for var in equation.invars))
        names |= dict.fromkeys(map(id, equation.outvars), read)
    outputs = [names.get(id(var), set()) for var in jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _meant(name: str, names: set[str]) -> list[str]:
    return difflib.get_close_matches(name, sorted(names - {name}), n=1, cutoff=0.8)


def _advice(name: str, taken: set[str]) -> str:
    remedy = f"take it by name, as in def kernel(u, v, {name}), or remove it"
    if meant := _meant(name, {*STANDARD, *taken}):
        remedy = f"did you mean {meant[0]!r}?"
    return f"the prior's site {name!r} does not reach the likelihood: {remedy}"
