"""The posterior of a leaf's hyperparameters, and what the host asks the device about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Evaluated, Parameters
from mads_tgp_jax.tgp.sampling.batches import Job, Table
from mads_tgp_jax.tgp.trees.queries import Expansion

_CONSTRAINED = 256  # vectors in one call


class LeafState(NamedTuple):
    """A leaf's rows of the table, and its unconstrained sites."""

    rows: RowNumbers
    shared: Float[np.ndarray, " shared"]
    z: Float[np.ndarray, " leaf"]

    @property
    def job(self) -> Job:
        return Job(np.concatenate((self.shared, self.z)), (self.rows,))


class Scored(NamedTuple):
    """A leaf's log densities."""

    prefixes: Float[np.ndarray, " points+1"]  # the likelihood of its first 0, 1, 2, ... points
    log_leaf: float  # the prior of its own sites, given the shared ones
    log_shared: float


@dataclass(frozen=True)
class Target:
    """A prior and a covariance. With a leaf's size, they are all that compiled code depends on."""

    parameters: Parameters
    covariance: Covariance

    def expect(self, table: Table, leaf: LeafState) -> None:
        """Leaves of this size will be scored and expanded soon."""
        for function in (_Score(self), _Expand(self)):
            table.expect(function, leaf.job)

    def score(self, table: Table, leaves: Sequence[LeafState]) -> list[Scored]:
        results = table.map(_Score(self), [leaf.job for leaf in leaves])
        return [
            Scored(result[2 : 3 + len(leaf.rows)], *result[:2].tolist())
            for leaf, result in zip(leaves, results, strict=True)
        ]

    def expand(self, table: Table, leaves: Sequence[LeafState]) -> list[Expansion]:
        expansions, d = [], self.parameters.leaf_size
        results = table.map(_Expand(self), [leaf.job for leaf in leaves])
        for leaf, result in zip(leaves, results, strict=True):
            end = 1 + d + d * d
            # A singular C gives NaN.
            log_density = float(result[0]) if np.isfinite(result[:end]).all() else -np.inf
            gradient, information = result[1 : 1 + d], result[1 + d : end].reshape(d, d)
            left_out = result[end:].reshape(2, -1)[:, : len(leaf.rows)]
            expansions.append(Expansion(log_density, gradient, information, *left_out))
        return expansions


@dataclass(frozen=True)
class _Score:
    """The device's side of `Target.score`."""

    target: Target

    def __call__(self, vector: Array, data: LeafData) -> Array:
        prior = _evaluate(self.target.parameters, vector)
        prefixes = likelihood.of_prefixes(self.target.covariance, data, prior.hyper)
        values = jnp.hstack([prior.log_leaf, prior.log_shared, 0.0, prefixes])
        return jnp.where(values < jnp.inf, values, -jnp.inf)  # A singular C gives NaN.


@dataclass(frozen=True)
class _Expand:
    """The device's side of `Target.expand`."""

    target: Target

    def __call__(self, vector: Array, data: LeafData) -> Array:
        shared, z = jnp.split(vector, [self.target.parameters.shared_size])
        prior = partial(self.target.parameters.evaluate, shared)
        *expansion, solved = likelihood.expansion(self.target.covariance, data, prior, z)
        return jnp.hstack([part.ravel() for part in (*expansion, solved.left_out())])


def prior_at(parameters: Parameters, vectors: Float[np.ndarray, "leaves shared+leaf"]) -> Evaluated:
    """The hyperparameters and sites that unconstrained vectors stand for."""
    parts = [
        constrain(parameters, np.resize(vectors[start:], (_CONSTRAINED, vectors.shape[1])))
        for start in range(0, len(vectors), _CONSTRAINED)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


@Program
def constrain(parameters: Parameters, vectors: Array) -> Evaluated:
    prior = jax.vmap(partial(_evaluate, parameters))(vectors)
    return prior._replace(log_shared=None, log_leaf=None)


def _evaluate(parameters: Parameters, vector: Array) -> Evaluated:
    return parameters.evaluate(*jnp.split(vector, [parameters.shared_size]))
