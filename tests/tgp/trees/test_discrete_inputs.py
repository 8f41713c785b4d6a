"""The prior and the moves on labels and on 0/1 inputs, which cannot be cut in every cell.

As in test_moves.py, a leaf's points are normal around its one hyperparameter, and the exact
answers come from a prior that is written here, apart from the library.
"""

import itertools
import math

import numpy as np
import pytest
from calibration import remove
from scipy import stats
from toy_leaves import NOISE, as_arrays, moved, mover

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prior_draws import draw_trees
from mads_tgp_jax.tgp.trees import choices, moves
from mads_tgp_jax.tgp.trees.learning import move_sites, values_of
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Ordering, Split

FLAGS = np.array(list(itertools.product([0, 1], repeat=2)), dtype=float)
LEVELS = np.repeat([0.0, 1, 2, 3], 2)[:, None]


@pytest.fixture(autouse=True)
def logs_of_zero():
    with np.errstate(divide="ignore", invalid="ignore"), float64():
        yield


def space(x, levels=None, weights=None, split_probability=lambda depth: 0.7):
    data = Dataset(x, np.arange(len(x), dtype=float), levels=levels, pooled=False)
    by_depth, by_cell = choices.read(split_probability, weights, x.shape[1])
    return TreeSpace(data, TreePrior(by_depth, 0.0, 1, math.inf, 4, weights, by_cell))


def distance_from_the_prior_of_two_flags(trees):
    """Below the root only the other flag can be cut, so the weights have no say there."""
    exact = [0, 0.3, 0.7 * 0.3**2, 0.7 * 2 * 0.7 * 0.3, 0.7**3]
    return np.abs(np.bincount(trees.n_leaves, minlength=5) / len(trees.order) - exact).sum() / 2


def test_sample_prior_draws_the_dirichlet_prior_of_two_flags():
    trees = draw_trees(space(FLAGS, weights="dirichlet"), 8000, np.random.default_rng(0))
    assert distance_from_the_prior_of_two_flags(trees) < 0.025


@pytest.mark.parametrize("term", [None, "choice of node"])
def test_the_sampler_has_that_prior_too(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    flags = space(FLAGS, weights="dirichlet")
    starts = np.random.default_rng(0).standard_normal((2000, 1, 1))
    moving, trees = mover(flags), as_arrays(flags, [(Leaf(0), z) for z in starts])
    for _ in range(8):
        move_sites(moving.space, trees, moving.rng)
        trees = moved(moving, trees, moves.SCHEDULE * 2)
        trees.z[:] = moving.rng.standard_normal(
            trees.z.shape
        )  # Without data, that is a Gibbs step.
    distance = distance_from_the_prior_of_two_flags(trees)
    assert distance > 0.06 if term else distance < 0.05


def test_the_weights_given_a_tree_are_the_reweighted_prior():
    """The root splits input 0 of three, and below it input 1 is split where 0 cannot be."""
    cube = space(np.array(list(itertools.product([0.0, 1], repeat=3))), weights="dirichlet")
    tree, moving = Split(0, 0.5, Split(1, 0.5, Leaf(0), Leaf(1)), Leaf(2)), mover(cube)
    prior = moving.rng.dirichlet(np.full(3, 1 / 3), 200_000) + 1e-300
    chance = prior[:, 0] * prior[:, 1] / prior[:, 1:].sum(axis=1)
    trees = as_arrays(cube, [(tree, np.zeros((3, 1)))] * 1500)
    for _ in range(12):
        move_sites(moving.space, trees, moving.rng)
    shares = values_of(moving.space, trees)[1]["input_weights"].mean(axis=0)
    np.testing.assert_allclose(shares, chance @ prior / chance.sum(), atol=0.035)


@pytest.mark.parametrize("term", [None, "turn"])
def test_moving_a_level_keeps_the_posterior(term, monkeypatch):
    """Given the two leaves' z, a subset of levels goes left with its prior times its likelihood."""
    y, z = np.array([0.9, 0.5, 0.2, 0.6, -0.1, -0.5, 0.0, 0.1]), np.array([[0.7], [-0.3]])
    rng, exact = np.random.default_rng(1), np.zeros(16)
    positions = rng.random((200_000, 4))
    left = positions <= rng.uniform(positions.min(axis=1), positions.max(axis=1))[:, None]
    squares = ((y - np.where(np.repeat(left, 2, axis=1), *z)) ** 2).sum(axis=1)
    np.add.at(exact, left @ 2 ** np.arange(4), np.exp(-squares / (2 * NOISE)))

    remove(monkeypatch.setattr, term)
    labels = space(LEVELS, {0: list("abcd")}, split_probability=lambda depth: 0.7 * (depth == 0))
    start = Split(Ordering(0, (0.1, 0.4, 0.6, 0.9)), 0.5, Leaf(0), Leaf(1))
    # Slides let the threshold move. The tree keeps its two leaves, as no other move is offered.
    trees = as_arrays(labels, [(start, z)] * 4000)
    trees = moved(mover(labels, y), trees, ["turn", "turn", "turn", "slide"] * 40)
    is_left = trees.weights[:, 0, 3:] <= trees.threshold[:, :1]
    counts = np.bincount(is_left @ 2 ** np.arange(4), minlength=16)
    distance = np.abs(counts / counts.sum() - exact / exact.sum()).sum() / 2
    assert distance > 0.15 if term else distance < 0.05
    assert stats.entropy(exact) > 1  # Several subsets matter.
