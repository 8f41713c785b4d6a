"""The posterior of a leaf's hyperparameters, and what the host asks the device about it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.greedy.queries import Expansion
from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.leaves.trainable import ByName, Params
from mads_tgp_jax.tgp.sampling.batches import DeviceTable
from mads_tgp_jax.tgp.trees.arrays import Leaves
from mads_tgp_jax.tgp.trees.moves import Scores

Shared = Float[np.ndarray, "trees shared"]  # the unconstrained sites that a tree's leaves share

_SHARED_REACH = 3.0  # of a step towards the shared sites' mode, in posterior deviations


@dataclass(frozen=True)
class Target:
    """A prior and a covariance. With a leaf's size, they are all that compiled code depends on."""

    parameters: Parameters
    covariance: Covariance

    def given(self, params: ByName) -> "Target":
        """With other values of the model's params, which may be traced."""
        return Target(*Parts(self.parameters, self.covariance).given(Params(params)))


@dataclass(frozen=True)
class _Job:
    """A function with its target. Equal ones share compiled code."""

    function: Callable[[Target, Array, LeafData], Array]
    target: Target

    def __call__(self, vector: Array, data: LeafData) -> Array:
        return self.function(self.target, vector, data)


class Density(NamedTuple):
    """A target, given the data in a table. Each method is one round trip, for any many leaves."""

    target: Target
    table: DeviceTable

    def expect(self, points: int) -> None:
        """Leaves of this size will be scored and expanded soon."""
        parameters = self.target.parameters
        numbers = parameters.shared_size + parameters.leaf_size
        for function in (_score, _expand):
            self.table.expect(_Job(function, self.target), numbers, points, function is _expand)

    def score(self, leaves: Leaves, shared: Shared) -> Scores:
        values = self._map(_score, leaves, shared, 4 + leaves.rows.shape[1])
        return Scores(values[:, 3:], *values[:, :3].T)

    def expand(self, leaves: Leaves, shared: Shared) -> Expansion:
        """Each field has a row a leaf."""
        (count, points), d = leaves.rows.shape, leaves.z.shape[1]
        end = 1 + d + d * d
        values = self._map(_expand, leaves, shared, end + 2 * points)
        is_finite = np.isfinite(values[:, :end]).all(axis=1)  # A singular C gives NaN.
        return Expansion(
            np.where(is_finite, values[:, 0], -np.inf),
            values[:, 1 : 1 + d],
            values[:, 1 + d : end].reshape(count, d, d),
            values[:, end::2],
            values[:, end + 1 :: 2],
        )

    def given_trees(self, leaves: Leaves, shared: Shared) -> Values:
        """For each row of `shared`, the log density of the data and the sites, given the tree."""
        scores = self.score(leaves, shared)
        totals = np.zeros(len(shared))
        totals[leaves.tree] = scores.log_shared
        return totals + np.bincount(
            leaves.tree, scores.log_likelihood + scores.log_prior, len(shared)
        )

    def fit_shared(
        self, leaves: Leaves, shared: Shared, curvature: Shared
    ) -> tuple[Shared, Shared]:
        """The shared sites after a step towards their mode, and the curvature along each.

        A parabola through three points gives both.
        """
        (count, size), spread = shared.shape, self.target.parameters.shared.spread
        if not size:
            return shared, curvature
        width = 1 / np.sqrt(curvature)
        cases = shared + np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])[:, None] * width
        copies = Leaves(
            (count * np.arange(len(cases))[:, None] + leaves.tree).ravel(),
            *(np.tile(array, (len(cases), 1)) for array in leaves[1:]),
        )
        densities = self.given_trees(copies, cases.reshape(-1, size)).reshape(-1, count).T
        is_finite = np.isfinite(densities).all(axis=1, keepdims=True)
        here, up, down = np.hsplit(np.where(is_finite, densities, 0.0), [1, 1 + size])
        measured = np.maximum((2 * here - up - down) / width**2, spread**-2)
        reach = _SHARED_REACH * np.minimum(width, spread / 2)
        trial = shared + ((up - down) / (2 * width) / measured).clip(-reach, reach)
        is_higher = self.given_trees(leaves, trial)[:, None] > here
        return np.where(is_higher, trial, shared), np.where(is_finite, measured, curvature)

    def _map(self, function: Any, leaves: Leaves, shared: Shared, length: int) -> np.ndarray:
        vectors = np.concatenate([shared[leaves.tree], leaves.z], axis=1)
        job, rows = _Job(function, self.target), leaves.rows[:, None]
        return self.table.map(job, vectors, rows, length, few=function is _expand)


def _score(target: Target, vector: Array, data: LeafData) -> Array:
    """The device's side of `Density.score`."""
    prior = target.parameters.evaluate(*jnp.split(vector, [target.parameters.shared_size]))
    prefixes = likelihood.of_prefixes(target.covariance, data, prior.hyper)
    values = jnp.hstack([prefixes[-1], prior.log_leaf, prior.log_shared, 0.0, prefixes])
    return jnp.where(values < jnp.inf, values, -jnp.inf)  # A singular C gives NaN.


def _expand(target: Target, vector: Array, data: LeafData) -> Array:
    """The device's side of `Density.expand`."""
    shared, z = jnp.split(vector, [target.parameters.shared_size])
    prior = partial(target.parameters.evaluate, shared)
    *expansion, solved = likelihood.expansion(target.covariance, data, prior, z)
    return jnp.hstack([part.ravel() for part in (*expansion, solved.left_out().T)])
