"""The exact posterior over the trees of a tiny problem, by enumeration and quadrature."""

import functools
import itertools
import math
from collections import Counter

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dense import DenseLeaf

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.trees.tree import Leaf

MIN_LEAF = 2
X = np.array([[0, 1, 2, 3, 4, 5, 6, 7], [1, 0, 1, 0, 2, 3, 2, 3]], dtype=float).T
Y = np.array([0.1, -0.2, 1.1, 0.8, 0.3, 0.5, 2.0, 1.2])
ALL_ROWS = tuple(range(len(Y)))


def tree_prior(depth):
    return 0.9 / (1 + depth) ** 0.5


def prior(n_inputs):
    numpyro.sample("nugget", dist.LogNormal(-1.0, 1.0))
    numpyro.deterministic("lengthscale", jnp.full(n_inputs, 0.4))
    numpyro.deterministic("variance_shape", 4.0)
    numpyro.deterministic("variance_scale", 0.1)
    numpyro.deterministic("coefficient_variance", 2.0)


def model(**options):
    return mt.TreedGP(prior=prior, tree_prior=tree_prior, min_leaf=MIN_LEAF, **options)


def shape(tree):
    """A tree without its slot numbers, each split in the middle of its gap."""
    if isinstance(tree, Leaf):
        return ()
    return tree.axis, math.floor(tree.value) + 0.5, shape(tree.left), shape(tree.right)


@functools.cache
def evidence(rows):
    """A leaf's likelihood, with its nugget integrated out."""
    x, y = X / np.ptp(X, axis=0) - 0.5, (Y - Y.mean()) / np.ptp(Y)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    hypers = [(0.4, np.exp(node - 1), 4.0, 0.1, 2.0) for node in nodes]
    logs = [DenseLeaf(x[list(rows)], y[list(rows)], hyper).log_likelihood() for hyper in hypers]
    return np.exp(logs) @ weights / weights.sum()


def weighted_trees(likelihood, rows=ALL_ROWS, depth=0):
    rules = {}
    for axis, column in enumerate(X.T):
        for value in np.unique(column)[:-1] + 0.5:
            left = tuple(i for i in rows if column[i] <= value)
            right = tuple(i for i in rows if column[i] > value)
            if min(len(left), len(right)) >= MIN_LEAF:
                rules.setdefault(axis, []).append((value, left, right))
    splits = tree_prior(depth) if rules else 0
    yield (), (1 - splits) * likelihood(rows)
    for axis, cuts in rules.items():
        for value, *sides in cuts:
            below = (weighted_trees(likelihood, side, depth + 1) for side in sides)
            for (left, a), (right, b) in itertools.product(*below):
                yield (axis, value, left, right), splits / len(rules) / len(cuts) * a * b


def exact(likelihood=evidence):
    weights = dict(weighted_trees(likelihood))
    return {tree: weight / sum(weights.values()) for tree, weight in weights.items()}


def total_variation(trees, probabilities):
    counts = Counter(map(shape, trees))
    every = {*counts, *probabilities}
    return sum(abs(counts[t] / len(trees) - probabilities.get(t, 0)) for t in every) / 2
