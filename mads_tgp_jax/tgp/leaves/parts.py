"""Joins a prior to the kernel and the mean that read its sites, and checks that they fit."""

import difflib
import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.leaves.covariance import COMMON, Covariance, LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites, sites_taken, with_params_of
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import (
    STANDARD,
    LeafPrior,
    Parameters,
    log_density,
    site_shapes,
)
from mads_tgp_jax.tgp.leaves.priors import KERNEL_SITES, PRIORS
from mads_tgp_jax.tgp.leaves.trainable import Given, Params, declared, filled, outline
from mads_tgp_jax.tgp.tracing import Traced
from mads_tgp_jax.variables.levels import LevelCounts


class Parts(NamedTuple):
    """A leaf's prior and covariance, as the user's functions were when they were traced."""

    parameters: Parameters
    covariance: Covariance

    def given(self, params: Params) -> "Parts":
        """With other values of its params."""
        own = {role: f.given(params.values) for role, f in self.covariance.functions.items()}
        kernel = Pointwise(own["kernel"]) if "kernel" in own else self.covariance.kernel
        mean = own.get("mean", self.covariance.mean)
        covariance = replace(self.covariance, kernel=kernel, mean=mean, params=params)
        return Parts(self.parameters.given(params.values), covariance)

    def held(self, params: Params | None = None) -> "Parts":
        """For a fit that leaves the params as they are, or takes these. They reach its programs as
        arguments, so the traces stay the same, and so does the compiled code.
        """
        values = (params or self.covariance.params).values
        return self._replace(covariance=replace(self.covariance, params=Params(values)))


def leaf_parts(
    prior: Any,
    kernel: Any,
    mean: Any,
    units: str,
    n: int,
    levels: LevelCounts,
    noise: str,
    also: Collection[str] = (),
) -> tuple[Parts, list[str]]:
    """With a warning for each site that is not fitted as it seems to be.

    The likelihood takes the sites that are `also` named.
    """
    model = prior if callable(prior) else PRIORS[prior]
    own = {role: f for role, f in {"kernel": kernel, "mean": mean}.items() if callable(f)}
    params = declared(lambda: prior(n)) if callable(prior) else Params()
    of_prior = params.values
    shapes = site_shapes(Given(model, of_prior), n) if callable(prior) or own or also else {}
    absent = {*STANDARD, *KERNEL_SITES} - set(shapes)  # They get their defaults.
    takes = () if callable(kernel) else KERNELS[kernel].takes
    for name in takes:
        if name not in shapes:
            model = _with_site(model, name)
        if shapes.setdefault(name, ()):
            raise ValueError(f"the prior's {name!r} has shape {shapes[name]}, not ()")
    for name in set(also) - {*shapes, *STANDARD}:
        raise ValueError(
            f"the likelihood takes {name!r}, but the prior has no such site: add "
            f"numpyro.sample({name!r}, ...) to a prior of your own. It has {list(shapes)}"
        )
    takes = (*takes, *also)
    known = list({**shapes, **of_prior})
    taken = {role: sites_taken(role, function, known) for role, function in own.items()}
    names = set(takes).union(*taken.values())
    # The user's functions get their params directly, and so no draw has a copy of them.
    direct = set(of_prior) - set(takes)
    layout = tuple((name, shapes[name]) for name in sorted(names - set(STANDARD) - direct))
    for name in names & direct:
        _require_plain(name, of_prior[name])
    for role, function in own.items():
        params = with_params_of(role, function, taken[role], params, n, levels, layout)
    divides = not callable(kernel) or units == "lengthscale"
    read = functools.partial(Parameters, params=of_prior) if callable(prior) else _built_in
    parameters = read(model, n, layout, noise == "known", divides)
    functions = {
        role: OfSites.of(role, function, taken[role], n, levels, layout, params=params.values)
        for role, function in own.items()
    }
    correlation = Pointwise(functions["kernel"]) if callable(kernel) else KERNELS[kernel]
    covariance = Covariance(correlation, functions.get("mean", mean), units, layout, levels, noise)
    covariance = replace(covariance, params=params)
    unread = (
        _unread_sites(Parts(parameters, covariance), model, n, divides, also)
        if callable(prior)
        else []
    )
    for name in unread:
        if meant := _meant(name, absent & {*STANDARD, *takes}):
            raise ValueError(
                f"the prior's site {name!r} does not reach the likelihood, and it has no "
                f"{meant[0]!r}: correct the spelling, or choose a name less like that"
            )
    return Parts(parameters, covariance), [_advice(name, names) for name in unread]


def _require_plain(name: str, value: Any) -> None:
    """`Posterior.load` has no prior, so it cannot rebuild a class of the user's."""
    rebuilt = filled(outline(value), iter(jax.tree.leaves(value)))
    if len({jax.tree.structure(tree) for tree in (rebuilt, value)}) > 1:
        raise TypeError(
            f"the param {name!r} is taken by name, so it must be made of dicts, lists and tuples "
            "of arrays: call numpyro.param in the function that uses it"
        )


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
        if message["type"] == "sample" and not message["is_observed"]:
            message["value"] = self._marks[message["name"]]
        elif message["type"] == "deterministic" and jnp.result_type(message["value"]).kind == "f":
            message["value"] = message["value"] + self._marks[message["name"]]


def _unread_sites(
    parts: Parts, prior: LeafPrior, n: int, divides: bool, also: Collection[str]
) -> list[str]:
    """Those with no path to the likelihood or to a factor, by value or through the density of
    another site. The prior's params count as sites.
    """
    parameters, first = parts.parameters, parts.covariance.params.values
    data = LeafData.of(np.zeros((2, (4 + COMMON) * n + 6)), np.ones(2, dtype=bool), n)
    sampled = {name for name, _, shape in parameters.signature if shape != [0]}

    def flows(marks: dict[str, Any]) -> Any:
        marked = {k: jax.tree.map(marks[k].sum().__add__, first[k]) for k in parameters.params}
        params = Params({**first, **marked})
        with handlers.trace() as trace, _Marked(marks):
            Given(prior, params.values)(n)
        hyper = parameters.read(trace)
        # The standard sites count as read, since one prior may serve many kernels.
        likelihood = (
            parts.given(params).covariance.of_data(jax.tree.map(jnp.asarray, data), hyper),
            hyper[not divides : len(STANDARD)],
            [log_density(trace[name]) for name in parameters.statements.factors],
        )
        values = {name: trace[name]["value"] for name in marks if trace[name]["type"] != "param"}
        values |= {name: marks[name] for name in marked}
        densities = {k: trace[k]["fn"].log_prob(values[k]) for k in marks if k in sampled}
        return likelihood, densities, jax.tree.map(jnp.asarray, values)

    shapes = site_shapes(Given(prior, first), n) | dict.fromkeys(parameters.params, ())
    marks = {name: np.zeros(shape) for name, shape in shapes.items()}
    names, sources = sorted(marks), Traced(flows, marks).sources()
    likelihood, densities, values = jax.tree.map(lambda some: {names[i] for i in some}, sources)
    read = set().union(*jax.tree.leaves(likelihood), *(values.get(name, ()) for name in also))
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
