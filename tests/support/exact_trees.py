"""The exact posterior over the trees of a tiny problem, by enumeration and quadrature.

A tree is known here by the kind of its first split and by the points in each of its leaves. The
prior of an oblique split is averaged over many directions, drawn apart from the library's code.
"""

import functools
import itertools
from collections import Counter, defaultdict

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dense import DenseLeaf, slot_of

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.trees.tree import Leaf

MIN_LEAF, OBLIQUE = 2, 0.4
X = np.array([[0, 1, 2, 3, 4, 6, 9], [1, 0, 1, 0, 3, 2, 3], [5, 1, 0, 4, 2, 7, 3]], dtype=float).T
Y = np.array([0.1, -0.2, 1.1, 0.8, 0.3, 2.0, 1.2])
SCALED = X / np.ptp(X, axis=0) - 0.5
ALL_ROWS = tuple(range(len(Y)))


def tree_prior(depth):
    return 0.9 / (1 + depth) ** 0.5


def prior(n_inputs):
    numpyro.sample("nugget", dist.LogNormal(-1.0, 1.0))
    numpyro.deterministic("lengthscale", jnp.full(n_inputs, 0.4))
    numpyro.deterministic("variance_shape", 4.0)
    numpyro.deterministic("variance_scale", 0.1)
    numpyro.deterministic("coefficient_variance", 2.0)


def model(prior=prior, **options):
    tree = {"tree_prior": tree_prior, "min_leaf": MIN_LEAF, "oblique": OBLIQUE}
    return mt.TreedGP(prior=prior, max_thin=1, **tree | options)


def kind_of(direction):
    """An axis, or how many inputs and how many squares it weighs."""
    if isinstance(direction, int):
        return direction
    return tuple(np.count_nonzero(np.reshape(direction, (2, -1)), axis=1).tolist())


def identify(tree):
    slots = [slot_of(tree, *point) for point in zip(X, SCALED, strict=True)]
    leaves = frozenset(tuple(i for i in ALL_ROWS if slots[i] == s) for s in set(slots))
    return None if isinstance(tree, Leaf) else kind_of(tree.direction), leaves


@functools.cache
def evidence(rows):
    """A leaf's likelihood, with its nugget integrated out."""
    y = (Y - Y.mean()) / np.ptp(Y)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    hypers = [(0.4, np.exp(node - 1), 4.0, 0.1, 2.0) for node in nodes]
    logs = [DenseLeaf(SCALED[list(rows)], y[list(rows)], h).log_likelihood() for h in hypers]
    return np.exp(logs) @ weights / weights.sum()


@functools.cache
def oblique_positions():
    """For each kind: its probability, and where the points lie along many such directions."""
    rng, kinds = np.random.default_rng(0), {}
    for (count, of_count), (curved, of_curved) in itertools.product(
        [(2, 2 / 3), (3, 1 / 3)], [(0, 0.7), (1, 0.3)]
    ):
        used = rng.random((20_000, 3)).argsort(axis=1) < count
        linear, square = used * rng.standard_normal((2, *used.shape))
        positions = linear @ SCALED.T + curved * 2 * square @ SCALED.T**2
        kinds[count, curved * count] = of_count * of_curved, positions
    return kinds


@functools.cache
def rules(rows, oblique):
    """The prior probability of each kind of split with each set of rows on one side."""

    def cuts(positions):
        """Each cut's share of the allowed range, summed by the set of rows that it parts."""
        order, allowed = positions.argsort(axis=1), slice(MIN_LEAF - 1, len(rows) - MIN_LEAF)
        gaps = np.diff(np.sort(positions, axis=1), axis=1)[:, allowed]
        if not gaps.any():
            return {}
        sets = np.cumsum(2**order, axis=1)[:, allowed]
        shares = np.bincount(sets.ravel(), (gaps / gaps.sum(axis=1, keepdims=True)).ravel())
        return {bits: share / len(positions) for bits, share in enumerate(shares) if share}

    ranks = [np.unique(column, return_inverse=True)[1][None, rows] for column in X.T]
    axes = {axis: options for axis, options in enumerate(map(cuts, ranks)) if options}
    kinds = {axis: ((1 - oblique) / len(axes), options) for axis, options in axes.items()}
    for kind, (weight, positions) in oblique_positions().items() if axes and oblique else ():
        kinds[kind] = oblique * weight, cuts(positions[:, rows])
    return {
        (kind, tuple(row for i, row in enumerate(rows) if bits >> i & 1)): weight * share
        for kind, (weight, options) in kinds.items()
        for bits, share in options.items()
    }


def enumerated(at_node, likelihood):
    """Each tree's weight. `at_node(rows, depth)` gives a split's probability and its rules."""

    @functools.cache
    def weighted(rows, depth):
        split, options = at_node(rows, depth)
        trees = defaultdict(float, {(None, frozenset([rows])): (1 - split) * likelihood(rows)})
        for (kind, left), weight in options.items():
            sides = left, tuple(row for row in rows if row not in left)
            below = (weighted(side, depth + 1).items() for side in sides)
            for ((_, a), u), ((_, b), v) in itertools.product(*below):
                trees[kind, a | b] += split * weight * u * v
        return trees

    return weighted(ALL_ROWS, 0)


def exact(likelihood=evidence, oblique=OBLIQUE, max_leaf=np.inf):
    def at_node(rows, depth):
        options = rules(rows, oblique) if len(rows) >= 2 * MIN_LEAF else {}
        return (1 if len(rows) > max_leaf else tree_prior(depth) if options else 0), options

    weights = enumerated(at_node, likelihood)
    total = sum(weights.values())
    return {tree: weight / total for tree, weight in weights.items()}


def total_variation(trees, probabilities):
    """The largest over a few views, since each single tree is visited too seldom to judge."""
    views = (
        lambda kind, leaves: (kind, len(leaves)),
        lambda kind, leaves: min(leaves),
        lambda kind, leaves: max(leaves, key=max),
    )
    distances = []
    for view in views:
        difference = Counter()
        for tree, count in Counter(trees).items():
            difference[view(*tree)] += count / len(trees)
        for tree, probability in probabilities.items():
            difference[view(*tree)] -= probability
        distances.append(sum(map(abs, difference.values())) / 2)
    return max(distances)
