"""The prior and the moves on labels and on 0/1 inputs, which cannot be cut in every cell.

As in test_moves.py, a leaf's points are normal around its one hyperparameter, and the exact
answers come from a prior that is written here, apart from the library.
"""

import functools
import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.prior_draws import draw_partition
from mads_tgp_jax.tgp.trees import moves, sparsity
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.queries import Score, run_together
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Ordering, Split

FLAGS = np.array(list(itertools.product([0, 1], repeat=2)), dtype=float)
LEVELS = np.repeat([0.0, 1, 2, 3], 2)[:, None]
NOISE = 0.5  # its variance


def space(x, levels=None, weights=None):
    data = Dataset(x, np.arange(len(x), dtype=float), levels=levels, pooled=False)
    return TreeSpace(data, TreePrior(lambda depth: 0.7, 0.0, 1, math.inf, 4, weights))


def mover(trees, input_weights=None):
    birth = BirthProposal(np.zeros(1), np.ones(1))
    return moves.Mover(trees, birth, np.random.default_rng(0), input_weights)


def answer(y, queries):
    scores = []
    for _, (rows, (z,)) in queries:
        terms = np.zeros(len(rows)) if y is None else -((y[rows] - z) ** 2) / (2 * NOISE)
        scores.append(Score(np.append(0, terms.cumsum()), -(z**2 + math.log(2 * math.pi)) / 2))
    return scores


def distance_from_the_prior_of_two_flags(counts):
    """Below the root only the other flag can be cut, so the weights have no say there."""
    exact = {1: 0.3, 2: 0.7 * 0.3**2, 3: 0.7 * 2 * 0.7 * 0.3, 4: 0.7**3}
    return sum(abs(counts[leaves] / counts.total() - exact[leaves]) for leaves in exact) / 2


def test_sample_prior_draws_the_dirichlet_prior_of_two_flags():
    trees, rng = space(FLAGS, weights="dirichlet"), np.random.default_rng(0)
    counts = Counter(len(draw_partition(trees, rng)) for _ in range(4000))
    assert distance_from_the_prior_of_two_flags(counts) < 0.025


@pytest.mark.parametrize("cuts_everywhere", [False, True])
def test_the_sampler_has_that_prior_too(cuts_everywhere, monkeypatch):
    if cuts_everywhere:
        choices = sparsity._choices
        monkeypatch.setattr(
            sparsity, "_choices", lambda root: [(a, [0, 1]) for a, _ in choices(root)]
        )
    trees = space(FLAGS, weights="dirichlet")
    chain, counts = mover(trees, sparsity.InputWeights(trees)), Counter()

    def walk(root):
        for _ in range(20_000):
            root = yield from moves.move(chain, root)
            counts[root.n_leaves] += 1

    with np.errstate(divide="ignore"):
        start = trees.leaf(trees.cell(np.arange(4)), 0, np.zeros(1))
        run_together([walk(start)], functools.partial(answer, None))
    distance = distance_from_the_prior_of_two_flags(counts)
    assert distance > 0.1 if cuts_everywhere else distance < 0.06


def test_the_weights_given_a_tree_are_the_reweighted_prior():
    """The root splits input 0 of three, and below it input 1 is split where 0 cannot be."""
    x = np.array(list(itertools.product([0, 1], repeat=3)), dtype=float)
    trees, rng = space(x, weights="dirichlet"), np.random.default_rng(0)
    tree = Split(0, 0.5, Split(1, 0.5, Leaf(0), Leaf(1)), Leaf(2))
    root = trees.adopt(tree, np.zeros((3, 1)), trees.cell(np.arange(8)))
    prior = rng.dirichlet(np.full(3, 1 / 3), 200_000) + 1e-300
    chance = prior[:, 0] * prior[:, 1] / prior[:, 1:].sum(axis=1)
    weights, shares = sparsity.InputWeights(trees), []
    for _ in range(8000):
        weights.redraw(root, rng)
        shares.append(np.exp(weights.logs - np.logaddexp.reduce(weights.logs)))
    np.testing.assert_allclose(np.mean(shares, axis=0), chance @ prior / chance.sum(), atol=0.03)


@pytest.mark.parametrize("blind", [False, True])
def test_moving_a_level_keeps_the_posterior(blind, monkeypatch):
    """Given the two leaves' z, a subset of levels goes left with its prior times its likelihood."""
    y, z = np.array([0.9, 0.5, 0.2, 0.6, -0.1, -0.5, 0.0, 0.1]), np.array([[0.7], [-0.3]])
    rng, exact = np.random.default_rng(1), np.zeros(16)
    positions = rng.random((200_000, 4))
    left = positions <= rng.uniform(positions.min(axis=1), positions.max(axis=1))[:, None]
    squares = ((y - np.where(np.repeat(left, 2, axis=1), *z)) ** 2).sum(axis=1)
    np.add.at(exact, left @ 2 ** np.arange(4), np.exp(-squares / (2 * NOISE)))

    if blind:
        move_level = moves._move_level

        def without_ratio(*arguments):
            edit = yield from move_level(*arguments)
            return edit and edit._replace(log_ratio=0.0)

        monkeypatch.setattr(moves, "_move_level", without_ratio)
    # Slides let the threshold move. The tree keeps its two leaves, as no other move is offered.
    monkeypatch.setattr(moves, "_targets", lambda *_: {"turn": [()], "slide": [()]})
    monkeypatch.setitem(moves._WEIGHTS, "turn", 10)
    trees = space(LEVELS, levels={0: list("abcd")})
    trees.prior = TreePrior(lambda depth: 0.7 * (depth == 0), 0.0, 1, math.inf, 2)
    chain, counts = mover(trees), np.zeros(16)

    def walk(root):
        for _ in range(20_000):
            root = yield from moves.move(chain, root)
            counts[sum(2 ** (row // 2) for row in root.children[0].cell.rows[::2])] += 1

    start = Split(Ordering(0, (0.1, 0.4, 0.6, 0.9)), 0.5, Leaf(0), Leaf(1))
    with np.errstate(divide="ignore"):
        root = trees.adopt(start, z, trees.cell(np.arange(8)))
        run_together([walk(root)], functools.partial(answer, y))
    distance = np.abs(counts / counts.sum() - exact / exact.sum()).sum() / 2
    assert distance > 0.15 if blind else distance < 0.05
    assert stats.entropy(exact) > 1  # Several subsets matter.
