"""Joins a prior to the kernel and the mean that read its sites, and checks that they fit."""

import difflib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.leaves.covariance import COMMON, Covariance, LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites, sites_taken
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import STANDARD, LeafPrior, Parameters, site_shapes
from mads_tgp_jax.tgp.leaves.priors import KERNEL_SITES, PRIORS
from mads_tgp_jax.tgp.tracing import Traced
from mads_tgp_jax.variables.levels import LevelCounts


class Parts(NamedTuple):
    """A leaf's prior and covariance, as the user's functions were when they were traced."""

    parameters: Parameters
    covariance: Covariance


def leaf_parts(
    prior: Any, kernel: Any, mean: Any, units: str, n: int, levels: LevelCounts, noise: str
) -> tuple[Parts, list[str]]:
    """With a warning for each site that is not fitted as it seems to be."""
    model = prior if callable(prior) else PRIORS[prior]
    own = {role: f for role, f in {"kernel": kernel, "mean": mean}.items() if callable(f)}
    shapes = site_shapes(model, n) if callable(prior) or own else {}
    absent = {*STANDARD, *KERNEL_SITES} - set(shapes)  # They get their defaults.
    takes = () if callable(kernel) else KERNELS[kernel].takes
    for name in takes:
        if name not in shapes:
            model = _with_site(model, name)
        if shapes.setdefault(name, ()):
            raise ValueError(f"the prior's {name!r} has shape {shapes[name]}, not ()")
    taken = {role: sites_taken(role, function, shapes) for role, function in own.items()}
    names = set(takes).union(*taken.values())
    layout = tuple((name, shapes[name]) for name in sorted(names - set(STANDARD)))
    divides = not callable(kernel) or units == "lengthscale"
    read = Parameters if callable(prior) else _built_in
    parameters = read(model, n, layout, noise == "known", divides)
    functions = {role: OfSites.of(role, own[role], taken[role], n, levels, layout) for role in own}
    correlation = Pointwise(functions["kernel"]) if callable(kernel) else KERNELS[kernel]
    covariance = Covariance(correlation, functions.get("mean", mean), units, layout, levels, noise)
    unread = _unread_sites(parameters, covariance, model, n, divides) if callable(prior) else []
    for name in unread:
        if meant := _meant(name, absent & {*STANDARD, *takes}):
            raise ValueError(
                f"the prior's site {name!r} does not reach the likelihood, and it has no "
                f"{meant[0]!r}: correct the spelling, or choose a name less like that"
            )
    return Parts(parameters, covariance), [_advice(name, names) for name in unread]


# A built-in prior never changes, so it is read once.
_built_in = functools.lru_cache(maxsize=64)(Parameters)


@functools.lru_cache(maxsize=64)
def _with_site(prior: LeafPrior, name: str) -> LeafPrior:
    """The prior, with the default distribution of one more site that a built-in kernel takes."""

    def model(n_inputs: int) -> None:
        prior(n_inputs)
        numpyro.sample(name, KERNEL_SITES[name]())

    return model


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
    data = LeafData.of(np.zeros((2, (4 + COMMON) * n + 6)), np.ones(2, dtype=bool), n)
    sampled = {name for name, _, shape in parameters.signature if shape != [0]}

    def flows(marks: dict[str, Any]) -> Any:
        with handlers.trace() as trace, _Marked(marks):
            prior(n)
        hyper = parameters.read(trace)
        # The standard sites count as read, since one prior may serve many kernels.
        likelihood = covariance.of_data(data, hyper), hyper[not divides : len(STANDARD)]
        values = {name: trace[name]["value"] for name in marks if trace[name]["type"] != "param"}
        densities = {k: trace[k]["fn"].log_prob(values[k]) for k in marks if k in sampled}
        return likelihood, densities, jax.tree.map(jnp.asarray, values)

    marks = {name: np.zeros(shape) for name, shape in site_shapes(prior, n).items()}
    names, sources = sorted(marks), Traced(flows, marks).sources()
    likelihood, densities, values = jax.tree.map(lambda some: {names[i] for i in some}, sources)
    read = set().union(*jax.tree.leaves(likelihood))
    for _ in densities:
        read = read.union(*(parents for name, parents in densities.items() if name in read))
    # A value that is derived from the draws is there to be reported, unless it is a misspelling.
    reported = {name for name in values if name not in sampled and values[name] & sampled}
    return [
        name
        for name in values
        if name not in read and (name not in reported or _meant(name, set(STANDARD) - set(marks)))
    ]


def _meant(name: str, names: set[str]) -> list[str]:
    return difflib.get_close_matches(name, sorted(names - {name}), n=1, cutoff=0.8)


def _advice(name: str, taken: set[str]) -> str:
    remedy = f"take it by name, as in def kernel(u, v, {name}), or remove it"
    if meant := _meant(name, {*STANDARD, *taken}):
        remedy = f"did you mean {meant[0]!r}?"
    return f"the prior's site {name!r} does not reach the likelihood: {remedy}"
