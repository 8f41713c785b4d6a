"""The sampler against exact answers. Each check is shown to fail on a broken ratio."""

import math
import random

import calibration
import numpy as np
import pytest
from calibration import remove
from exact_trees import MIN_LEAF, X, Y, exact, model, total_variation, tree_prior
from scipy import stats

from mads_tgp_jax.tgp.sampling.newborn import Newborn
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.space import TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, leaves


def space(x=X):
    return TreeSpace(x, MIN_LEAF, 4, tree_prior)


def test_the_tree_prior_is_the_enumerated_one():
    def tree_of(shape):
        return Split(*shape[:2], *map(tree_of, shape[2:])) if shape else Leaf(0)

    prior = exact(lambda rows: 1.0)
    got = [math.exp(space().layout(tree_of(tree)).log_prior) for tree in prior]
    np.testing.assert_allclose(got, list(prior.values()))


@pytest.mark.parametrize("term", [None, "choice of move", "grow", "prune", "change"])
def test_the_moves_alone_keep_the_tree_prior(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    trees, rng, kept = space(), random.Random(0), []
    layout = trees.layout(Leaf(0))
    for _ in range(100_000):
        proposal = moves.propose(trees, layout, rng)
        if -rng.expovariate(1) < proposal.log_ratio:
            layout = proposal.layout
        kept.append(layout.tree)
    distance = total_variation(kept, exact(lambda rows: 1.0))
    assert distance < 0.035 if term is None else distance > 0.05


@pytest.mark.parametrize("term", [None, "new leaf", "grow"])
def test_the_tree_posterior_is_the_enumerated_one(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    posterior = model(draws=32_000, chains=128, thin=2).fit(X, Y)
    distance = total_variation(posterior._fitted.trees, exact())
    assert distance < 0.06 if term is None else distance > 0.12


@pytest.mark.parametrize("term", [None, "new leaf", "choice of move"])
def test_the_prior_comes_back_with_the_likelihood_off(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    least = min(calibration.recover_prior(chains=2000, sweeps=60).values())
    assert least > 0.001 if term is None else least < 1e-5


@pytest.mark.parametrize("term", [None, "new leaf", "grow"])
def test_simulation_based_calibration(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    least = min(calibration.calibrate(problems=250, draws=7, thin=30).values())
    assert least > 0.001 if term is None else least < 1e-5


def test_a_swap_on_one_input_is_a_rotation():
    trees = space()
    a, b, c = map(Leaf, range(3))
    layout = trees.layout(Split(0, 4.5, Split(0, 1.5, a, b), c))
    rotated = moves._swap(trees, layout, layout.nodes[1], random.Random(0)).subtree
    assert rotated == Split(0, 1.5, a, Split(0, 4.5, b, c))
    np.testing.assert_array_equal(trees.layout(rotated).slot, layout.slot)


def test_the_newborn_density_is_that_of_its_draws():
    newborn, parent = Newborn(np.array([1.0]), np.array([2.0])), np.full((4000, 1), 3.0)
    grid = np.linspace(-12, 14, 4000)
    cdf = np.cumsum(np.exp(newborn.log_density(grid[:, None], parent))) * (grid[1] - grid[0])
    draws = newborn.draw(parent, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


def test_a_tree_carries_over_to_other_data():
    tree = Split(0, 3.5, Split(0, 1.5, Leaf(2), Leaf(0)), Leaf(1))
    assert space().adopt(tree) == tree
    adopted = space(X[1:] + 0.25).adopt(tree)
    assert adopted[:2] == (0, 3.75)
    assert [leaf.slot for leaf in leaves(adopted)] == [0, 1]
    assert space(X[:0]).adopt(tree) == Leaf(2)
