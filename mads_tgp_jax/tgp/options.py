"""A model's options, completed for the data at hand: its leaves' parts, and its trees' limits."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64, is_wide, padded_size, power_of_two
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.leaves.parts import leaf_parts
from mads_tgp_jax.tgp.trees.space import TreePrior

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

LARGEST_LEAF = 2000  # Its gradient takes a second, and a fit takes hundreds.
_LEAF_OF_LARGE_DATA = 256
_MAX_LEAVES = 16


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


def run_length_of(model: "TreedGP", points: int, is_refit: bool) -> RunLength:
    """The model's own, with what it leaves open filled in for the current device.

    An optimizer's fits are small and many, so they keep to a CPU's.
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

    def in_order_of(self, columns: list[str] | None) -> tuple[float, ...]:
        if not self.names:
            return self
        if columns is None:
            message = "input_weights has names, but X has none: they are taken in their order"
            warnings.warn(message, UserWarning, stacklevel=2)
            return self
        if sorted(self.names) != sorted(columns):
            raise ValueError(f"input_weights has the names {self.names}, but X has {columns}")
        return tuple(self[self.names.index(column)] for column in columns)


def parts_of(
    model: "TreedGP", n_inputs: int, data: Dataset | None = None
) -> tuple[Parameters, Covariance]:
    """Raises if the model's prior, kernel or mean is not usable."""
    of_data: Any = () if data is None else (data.level_counts, data.noise_kind)
    with float64(model.device):
        return leaf_parts(model.prior, model.kernel, model.mean, model.units, n_inputs, *of_data)


def tree_prior_of(
    model: "TreedGP", points: int, n_inputs: int, data: Dataset | None = None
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
        weights = weights.in_order_of(data.titles)
    if max_leaf is None and points > LARGEST_LEAF:
        for_few_leaves = 2 * points // model.max_leaves if model.max_leaves else 0
        max_leaf = min(max(_LEAF_OF_LARGE_DATA, 4 * min_leaf, for_few_leaves), LARGEST_LEAF)
    if max_leaf is None or max_leaf >= points:
        max_leaves = model.max_leaves or _MAX_LEAVES
        return TreePrior(model.tree_prior, model.oblique, min_leaf, math.inf, max_leaves, weights)
    needed = power_of_two(math.ceil(3 * points / max_leaf))
    max_leaves = model.max_leaves or max(_MAX_LEAVES, needed)
    if max_leaf < 2 * min_leaf:
        raise ValueError(f"max_leaf_points must be at least twice min_leaf, which is {min_leaf}")
    if max_leaves * max_leaf < points:
        raise ValueError(
            f"{points:,} points do not fit in {max_leaves} leaves of at most {max_leaf:,} points: "
            "raise max_leaves or leave it out, or subsample"
        )
    return TreePrior(model.tree_prior, model.oblique, min_leaf, max_leaf, max_leaves, weights)


def most_leaves(prior: TreePrior, points: int) -> int:
    """In any data that are padded to the same size."""
    return min(max(padded_size(points) // prior.min_leaf, 1), prior.max_leaves)
