"""Leaves whose points are normal around one hyperparameter z, so that moves need no device."""

import math

import numpy as np

from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.prior import TreeArrays

NOISE = 0.5  # its variance; z is a standard normal


def mover(space, y=None, seed=1, **options):
    """Without `y`, there is no likelihood."""

    def score(leaves, shared):
        rows, z = leaves.rows, leaves.z[:, 0]
        terms = np.zeros(rows.shape)
        if y is not None:
            terms -= (y[rows] - z[:, None]) ** 2 / (2 * NOISE) + math.log(2 * math.pi * NOISE) / 2
        prefixes = np.pad(terms * (rows >= 0), ((0, 0), (1, 0))).cumsum(axis=1)
        return moves.Scores(prefixes, prefixes[:, -1], -(z**2 + math.log(2 * math.pi)) / 2, 0 * z)

    birth, rng = BirthProposal(np.zeros(1), np.ones(1)), np.random.default_rng(seed)
    return moves.Mover(TreeArrays([space]), birth, rng, score, **options)


def as_arrays(space, pairs):
    """Of trees, each with its leaves' z."""
    cell = space.cell(np.arange(space.data.modelled))
    roots = [space.adopt(tree, z, cell) for tree, z in pairs]
    return TreeArrays([space]).of([0] * len(roots), roots, np.empty((len(roots), 0)))


def moved(mover, trees, kinds):
    trees = trees.take(np.arange(len(trees.order)))
    for kind in kinds:
        trees = moves.move(mover, trees, kind)
    return trees
