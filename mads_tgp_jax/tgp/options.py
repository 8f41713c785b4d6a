"""A model's options: their checks, and their defaults for the data and the device at hand."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.checks import one_of, whole_number
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import (
    ONE_AT_A_TIME,
    DeviceChoice,
    find_device,
    float64,
    is_wide,
    padded_size,
    power_of_two,
)
from mads_tgp_jax.tgp.leaves.covariance import MEANS, UNITS, Logs
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, KernelFunction
from mads_tgp_jax.tgp.leaves.mixtures import LIKELIHOODS, Mixture, sites_of
from mads_tgp_jax.tgp.leaves.parameters import LeafPrior
from mads_tgp_jax.tgp.leaves.parts import Parts, leaf_parts
from mads_tgp_jax.tgp.leaves.priors import PRIORS, split_probability
from mads_tgp_jax.tgp.leaves.trials import on_data
from mads_tgp_jax.tgp.link import checked_limit
from mads_tgp_jax.tgp.trees import choices
from mads_tgp_jax.tgp.trees.space import TreePrior
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF
from mads_tgp_jax.variables.tables import finite_array, titles_of
from mads_tgp_jax.variables.variables import Variables

_LEAF_OF_LARGE_DATA = 256
_MAX_LEAVES = 16
_TREE_LIMITS = "min_leaf", "max_leaves", "max_leaf_points"


@dataclass(frozen=True, kw_only=True)
class TreedGPOptions:
    """The fields of `TreedGP`, which documents them, and their checks."""

    prior: str | LeafPrior = "wide"
    kernel: str | KernelFunction = "adaptive"
    mean: str | Callable[..., Any] = "linear"
    likelihood: str | Callable[..., Any] = "trimmed"
    units: str = "lengthscale"
    response: str = "auto"
    floor: float | str | None = "auto"
    ceiling: float | str | None = "auto"
    categorical: Sequence[int | str] | None = None
    tree_prior: str | Callable[..., Any] = split_probability
    input_weights: Sequence[float] | str | None = None
    min_leaf: int | None = None
    max_leaves: int | None = None
    max_leaf_points: int | None = None
    oblique: float = 0.2
    sampler: str = "hmc"
    optimizer: Any = None
    draws: int = 200
    chains: int | None = None
    burn_in: int | None = None
    thin: int | None = None
    max_thin: int | None = None
    stacking: bool = True
    device: DeviceChoice = None

    def __post_init__(self) -> None:
        if not callable(self.prior):
            one_of("prior, unless it is a NumPyro model,", self.prior, PRIORS)
        for name, known in (("kernel", KERNELS), ("mean", MEANS), ("likelihood", LIKELIHOODS)):
            if not callable(getattr(self, name)):
                one_of(f"{name}, unless it is a function,", getattr(self, name), known)
        one_of("units", self.units, UNITS)
        one_of("response", self.response, ("auto", "linear", "log"))
        for name in ("floor", "ceiling"):
            object.__setattr__(self, name, checked_limit(name, getattr(self, name)))
        object.__setattr__(self, "categorical", column_keys(self.categorical))
        object.__setattr__(self, "input_weights", _weights(self.input_weights))
        if not isinstance(self.stacking, bool | np.bool_):
            raise TypeError(f"stacking must be True or False, not {self.stacking!r}")
        one_of("sampler", self.sampler, ("hmc", "nuts", "map"))
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax transformation, such as optax.adam(0.01), not "
                f"{self.optimizer!r}"
            )
        given = [
            name
            for name in (*_TREE_LIMITS, *RunLength._fields, "max_thin")
            if getattr(self, name) is not None
        ]
        for name in ["draws", *given]:
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if (self.max_leaf_points or 0) > LARGEST_LEAF:
            raise ValueError(f"max_leaf_points must be at most {LARGEST_LEAF:,}")
        if not isinstance(self.oblique, numbers.Real) or not 0 <= self.oblique < 1:
            raise ValueError(f"oblique must be a probability under 1, not {self.oblique!r}")
        if self.device is not None:
            find_device(self.device)
        choices.check(self.tree_prior, self.max_leaves or _MAX_LEAVES)


def column_keys(given: Any, name: str = "categorical") -> tuple[int | str, ...] | None:
    """An option that lists columns, as a tuple."""
    if given is None:
        return None
    if isinstance(given, str) or not np.iterable(given):
        raise TypeError(f"{name} must be a list of columns, not {given!r}")
    return tuple(given)


def _weights(given: Any) -> tuple[float, ...] | str | None:
    """The option `input_weights`, checked, in a form that can be hashed."""
    if given is None:
        return None
    if isinstance(given, str):
        return one_of("input_weights, unless it is a list,", given, ["dirichlet"])
    if isinstance(given, dict):
        raise TypeError("input_weights must be a list, in the order of the columns, not a dict")
    names = tuple(getattr(given, "names", given.keys() if hasattr(given, "keys") else ()))
    weights = finite_array("input_weights", given)
    if weights.ndim != 1 or (weights < 0).any() or not weights.any():
        raise ValueError(f"input_weights must be a list of numbers >= 0, not all 0: {given!r}")
    return NamedWeights.of(tuple(map(float, weights)), names)


class RunLength(NamedTuple):
    """How many chains run, and for how many steps."""

    chains: int
    burn_in: int
    thin: int


NARROW_RUN = RunLength(chains=4, burn_in=12, thin=1)
# More chains give more draws, but only warm-up removes their bias, so that is longer too.
WIDE_RUN = RunLength(chains=64, burn_in=60, thin=6)
_WIDE_RUN_OF_LARGE_DATA = RunLength(chains=16, burn_in=30, thin=3)
_LARGE_DATA = 1000  # points. The leaves of more fill an accelerator with fewer chains.


def run_length_of(model: TreedGPOptions, points: int, is_refit: bool) -> RunLength:
    """The model's options, with the current device's defaults for those that are None.

    An optimizer's fits are small and many, so they keep to a CPU's defaults.
    """
    default = WIDE_RUN if points <= _LARGE_DATA else _WIDE_RUN_OF_LARGE_DATA
    if not is_wide() or is_refit or model.sampler == "map" or model.draws < default.chains:
        default = NARROW_RUN
    given = model.chains, model.burn_in, model.thin
    return RunLength(*(value or usual for value, usual in zip(given, default, strict=True)))


class NamedWeights(tuple[float, ...]):
    """The weights of the inputs, with the names that they had in a Series."""

    names: tuple[Any, ...] = ()

    @classmethod
    def of(cls, weights: tuple[float, ...], names: tuple[Any, ...]) -> "NamedWeights":
        named = cls(weights)
        named.names = names if all(isinstance(name, str) for name in names) else ()
        return named

    def in_order_of(self, variables: Variables) -> tuple[float, ...]:
        """Matched to the columns by name, if both have names."""
        if not self.names:
            return self
        if not variables.is_named or (columns := list(variables.names)) != titles_of(variables):
            raise ValueError("input_weights has names, but X has none: give them as a list")
        if sorted(self.names) != sorted(columns):
            raise ValueError(f"input_weights has the names {self.names}, but X has {columns}")
        return tuple(self[self.names.index(column)] for column in columns)


def parts_of(
    model: TreedGPOptions, n_inputs: int, data: Dataset | None = None, logs: Logs = ()
) -> Parts:
    """The prior and the covariance of a leaf, from the model's functions as they are now.

    It raises if they cannot be used together or on the data, and warns of a site that nothing
    reads. `logs` are the inputs on a log scale that the data do not know as such.
    """
    of_data = ((), "nugget") if data is None else (data.level_counts, data.noise_kind)
    likelihood = mixture_of(model)
    with float64(model.device), ONE_AT_A_TIME:
        (parameters, covariance), messages = leaf_parts(
            model.prior,
            model.kernel,
            model.mean,
            model.units,
            n_inputs,
            *of_data,
            sites_of(likelihood),
        )
        tempered = [name for name, shared in parameters.statements.tempered.items() if not shared]
        if tempered and model.max_leaves != 1:
            raise ValueError(
                f"the density of the prior's site {tempered[0]!r} is scaled or masked, so its "
                "integral is not 1, and would count for or against every split: give the site "
                "the distribution that you mean, share it, or set max_leaves=1"
            )
        if likelihood:
            _require_mixable(model, data)
            mixture = Mixture.of(likelihood, n_inputs, covariance.layout)
            covariance = replace(covariance, mixture=mixture)
        parts = Parts(parameters, covariance)
        if data is not None:
            logs += tuple((i, math.log(10), 0.0) for i in data.logs)
            covariance = replace(covariance, logs=logs if model.units == "data" else ())
            parts = on_data(Parts(parameters, covariance), data)
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=5)
    return parts


def mixture_of(model: TreedGPOptions) -> Callable[..., Any] | None:
    """The model's likelihood, if it has noise scales to sample."""
    return model.likelihood if callable(model.likelihood) else LIKELIHOODS[model.likelihood]


def _require_mixable(model: TreedGPOptions, data: Dataset | None) -> None:
    if data is None:
        raise ValueError("an optimizer's surrogate has a normal likelihood: leave out `likelihood`")
    if model.sampler == "map":
        raise ValueError("this likelihood's noise scales are sampled: choose 'hmc' or 'nuts'")
    if data.noise_kind == "replicates":
        raise ValueError("with this likelihood, prior draws need distinct points")
    if data.modelled > LARGEST_LEAF:
        raise ValueError(
            f"this likelihood takes at most {LARGEST_LEAF:,} points, not {data.modelled:,}: "
            "subsample, or leave it out, since the default also withstands outliers"
        )


def tree_prior_of(
    model: TreedGPOptions, points: int, n_inputs: int, data: Dataset | None = None
) -> TreePrior:
    """The model's limits on a tree of so many points, with those that it leaves open filled in."""
    min_leaf, max_leaf = model.min_leaf or max(10, n_inputs + 2) + 1, model.max_leaf_points
    if data is not None and data.modelled < len(data.point_of):
        # The fewest distinct points that are sure to hold so many observations.
        enough = int(np.sort(data.repeats).cumsum().searchsorted(min_leaf)) + 1
        min_leaf = min(min_leaf, max(enough, n_inputs + 2))
    weights: Any = model.input_weights
    if isinstance(weights, tuple) and len(weights) != n_inputs:
        raise ValueError(f"input_weights must have one weight for each of the {n_inputs} inputs")
    if isinstance(weights, NamedWeights) and data is not None:
        weights = weights.in_order_of(data.variables)
    by_depth, by_cell = choices.read(model.tree_prior, weights, n_inputs)
    if max_leaf is None and points > LARGEST_LEAF:
        for_few_leaves = 2 * points // model.max_leaves if model.max_leaves else 0
        max_leaf = min(max(_LEAF_OF_LARGE_DATA, 4 * min_leaf, for_few_leaves), LARGEST_LEAF)
    if max_leaf is None or max_leaf >= points:
        max_leaves = model.max_leaves or _MAX_LEAVES
        return TreePrior(by_depth, model.oblique, min_leaf, math.inf, max_leaves, weights, by_cell)
    needed = power_of_two(math.ceil(3 * points / max_leaf))
    max_leaves = model.max_leaves or max(_MAX_LEAVES, needed)
    if max_leaf < 2 * min_leaf:
        raise ValueError(f"max_leaf_points must be at least twice min_leaf, which is {min_leaf}")
    if max_leaves * max_leaf < points:
        raise ValueError(
            f"{points:,} points do not fit in {max_leaves} leaves of at most {max_leaf:,} points: "
            "raise max_leaves or leave it out, or subsample"
        )
    return TreePrior(by_depth, model.oblique, min_leaf, max_leaf, max_leaves, weights, by_cell)


def most_leaves(prior: TreePrior, points: int) -> int:
    """In any data that are padded to the same size."""
    return min(max(padded_size(points) // prior.min_leaf, 1), prior.max_leaves)
