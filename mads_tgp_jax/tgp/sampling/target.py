"""What the sampler asks of the device about single leaves: their scores and their information."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Packed, Program
from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.leaves.batches import Batching, Schedule
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Evaluated, Parameters

_PLACES = 32  # leaves in one call
_CONSTRAINED = 256


@dataclass(frozen=True)
class Target:
    """The posterior of a leaf's hyperparameters. It is all that the compiled code depends on."""

    parameters: Parameters
    covariance: Covariance
    batching: Batching


class LeafState(NamedTuple):
    """A leaf's rows of the table, and its unconstrained sites."""

    rows: RowNumbers
    shared: Float[np.ndarray, " shared"]
    z: Float[np.ndarray, " leaf"]


class Scored(NamedTuple):
    """Leaves, a row each."""

    prefixes: Float[np.ndarray, "leaves longest+1"]  # the log likelihood of 0, 1, 2, ... points
    log_shared: Float[np.ndarray, " leaves"]  # the prior's
    log_leaf: Float[np.ndarray, " leaves"]


def score_leaves(target: Target, table: Array, leaves: Sequence[LeafState]) -> Scored:
    values = _in_batches(score, target, table, leaves)
    longest, size = max(len(leaf.rows) for leaf in leaves), target.batching.sizes[-1]
    a, g, log_shared, log_leaf = values[:, :4].T
    terms = np.zeros((3, len(leaves), longest + 1))
    terms[:, :, 1:] = values[:, 4:].reshape(-1, 3, size)[..., :longest].swapaxes(0, 1).cumsum(2)
    # The shape and the counts are usually the same for all, and their gamma functions are dear.
    a = a[:1] if (a == a[0]).all() else a
    counts = terms[0] if target.covariance.noise == "replicates" else np.arange(longest + 1)
    prefixes = likelihood.student_t(a[:, None], g[:, None], counts, *terms[1:])
    # A singular C gives NaN.
    return Scored(np.where(prefixes < np.inf, prefixes, -np.inf), log_shared, log_leaf)


def prior_at(parameters: Parameters, vectors: Float[np.ndarray, "leaves shared+leaf"]) -> Evaluated:
    """The hyperparameters and sites that unconstrained vectors stand for."""
    parts = [
        constrain(parameters, np.resize(vectors[start:], (_CONSTRAINED, vectors.shape[1])))
        for start in range(0, len(vectors), _CONSTRAINED)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def inform_leaves(target: Target, table: Array, leaves: Sequence[LeafState]) -> np.ndarray:
    """Each leaf's average information about its unconstrained sites."""
    coarse = replace(target, batching=target.batching.coarse())
    return _in_batches(inform, coarse, table, leaves)


def _in_batches(program: Program, target: Target, table: Array, leaves: Sequence[LeafState]) -> Any:
    parameters, results = target.parameters, []
    for start in range(0, len(leaves), _PLACES):
        batch = leaves[start : start + _PLACES]
        rows, shared, z = zip(*batch, strict=True)
        vectors = np.zeros((_PLACES, parameters.shared_size + parameters.leaf_size))
        vectors[: len(batch)] = np.hstack([shared, z])
        plan = Packed.of(vectors, *target.batching.schedule(rows, _PLACES))
        results.append(program(target, table, plan)[: len(batch)])
    return np.concatenate(results)


@Program
def score(target: Target, table: Array, plan: Packed) -> Float[Array, "places 4+3*largest"]:
    """For each leaf: a, g, the log priors of the shared sites and of its own, and its pivots."""
    vectors, *parts = plan.unpack()
    prior = jax.vmap(partial(_evaluate, target.parameters))(vectors)
    largest = target.batching.sizes[-1]
    pivots = target.batching.map(
        partial(likelihood.pivots, target.covariance),
        table,
        Schedule(*parts),
        prior.hyper,
        jnp.zeros((3, largest)),
    )
    a, g = prior.hyper.variance_shape, prior.hyper.variance_scale
    return jnp.column_stack([a, g, prior.log_shared, prior.log_leaf, pivots.reshape(len(a), -1)])


@Program
def constrain(parameters: Parameters, vectors: Array) -> Evaluated:
    return jax.vmap(partial(_evaluate, parameters))(vectors)._replace(
        log_shared=None, log_leaf=None
    )


@Program
def inform(target: Target, table: Array, plan: Packed) -> Float[Array, "places leaf leaf"]:
    def flat_hyper(vector: Array) -> tuple[Array, Any]:
        hyper = _evaluate(target.parameters, vector).hyper
        return likelihood.informed(target.covariance, hyper), hyper

    vectors, *parts = plan.unpack()
    jacobian, hyper = jax.vmap(jax.jacfwd(flat_hyper, has_aux=True))(vectors)
    jacobian = jacobian[..., target.parameters.shared_size :]
    function = partial(likelihood.information, target.covariance)
    empty = jnp.zeros(2 * jacobian.shape[1:2])
    matrices = target.batching.map(function, table, Schedule(*parts), hyper, empty)
    return jacobian.mT @ matrices @ jacobian


def _evaluate(parameters: Parameters, vector: Array) -> Evaluated:
    return parameters.evaluate(*jnp.split(vector, [parameters.shared_size]))
