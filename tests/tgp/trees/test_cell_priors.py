"""Tree priors that see the cell, against an enumeration of the trees and a quadrature of the sites.

As in test_moves.py, the leaves are toys, and exact draws of a posterior must stay such draws.
"""

import functools
import math

import exact_cells
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact_cells import PRIORS
from exact_trees import MIN_LEAF, OBLIQUE, X, Y, identify
from scipy import stats
from toy_leaves import NOISE, moved, mover

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prior_draws import draw_trees
from mads_tgp_jax.tgp.trees import choices, learning, moves
from mads_tgp_jax.tgp.trees.cells import CellPrior
from mads_tgp_jax.tgp.trees.prior import TreeArrays
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace

MILD = 0.7 * (Y - Y.mean())  # It lets a fair share of the prior's trees through.


@pytest.fixture(autouse=True)
def on_the_host():
    with np.errstate(divide="ignore", invalid="ignore"), float64():
        yield


def space_of(prior, x=X, levels=None, min_leaf=MIN_LEAF):
    by_depth, by_cell = choices.read(prior, None, x.shape[1])
    data = Dataset(x, np.arange(len(x), dtype=float), levels, pooled=False)
    return TreeSpace(data, TreePrior(by_depth, OBLIQUE, min_leaf, math.inf, 4, None, by_cell))


@functools.cache
def evidence(rows):
    return stats.multivariate_normal(cov=1 + NOISE * np.eye(len(rows))).pdf(MILD[list(rows)])


@functools.cache
def exact_draws(name, count=4000):
    """Trees from the prior, and by rejection from the posterior, with their leaves' z."""
    space, rng = space_of(PRIORS[name][0]), np.random.default_rng(0)
    trees = draw_trees(space, count, rng)
    trees = trees._replace(z=np.zeros((*trees.depth.shape, 1)))
    tree, rows, _ = trees.leaves()
    precision = 1 + (rows >= 0).sum(axis=1) / NOISE
    mean = np.where(rows >= 0, MILD[rows], 0).sum(axis=1) / (NOISE * precision)
    trees.z[trees.leaf_nodes()] = rng.normal(mean, precision**-0.5)[:, None]
    logs = np.bincount(tree, [math.log(evidence(tuple(sorted(r[r >= 0])))) for r in rows])
    return space, trees.take(np.flatnonzero(np.log(rng.random(count)) < logs - logs.max()))


def after_moves(space, trees):
    moving = mover(space, MILD)
    for _ in range(2):
        trees = moved(moving, trees, moves.SCHEDULE)
        learning.move_sites(moving.space, trees, moving.rng)
    return trees


def laid_again(space, trees):
    trees = trees.take(np.arange(len(trees.order)))
    TreeArrays([space]).lay(trees, (trees.depth == 0).nonzero())
    return trees


def drift(before, after):
    """The largest mean change in a feature, or in its product with a site, in standard errors."""

    def features(trees):
        gap = np.where(trees.is_split[:, 0], np.log(np.diff(trees.gap[:, 0]))[:, 0], 0)
        on_axis = trees.is_split[:, :1] & (trees.axis[:, :1] == np.arange(3))
        left = trees.size[np.arange(len(gap)), trees.children[:, 0, 0]]
        own = np.column_stack([1 + 0 * gap, trees.n_leaves, gap, on_axis, on_axis * left[:, None]])
        own = np.column_stack([own, on_axis[:, 0] & (left == 3)])
        return np.hstack([own, *(own * site[:, None] for site in np.tanh(trees.sites.T))])

    steps = features(after) - features(before)
    return np.max(np.abs(steps.mean(axis=0)) / (stats.sem(steps) + 1e-9))


@pytest.mark.parametrize("name", PRIORS)
def test_draws_and_moves_have_the_enumerated_posterior(name):
    space, before = exact_draws(name)
    arrays, after = TreeArrays([space]), after_moves(space, before)
    assert (after.sites != before.sites).any(axis=1).mean() > 0.9
    assert drift(before, after) < 4.5
    trees, sites = list(map(identify, arrays.export(after))), learning.values_of(arrays, after)[1]
    assert max(exact_cells.distances(trees, sites, name, evidence)) < 0.08
    np.testing.assert_allclose(after.log_prior, laid_again(space, after).log_prior)


@pytest.mark.parametrize("term", ["density of the sites", "weights of the cuts"])
def test_a_broken_prior_does_not(term, monkeypatch):
    space, before = exact_draws("mondrian" if term == "density of the sites" else "learned")
    if term == "density of the sites":
        monkeypatch.setattr(CellPrior, "of_sites", lambda _, sites: (np.zeros(len(sites)), {}))
    else:
        monkeypatch.setattr(CellPrior, "cut_weights", lambda *given: np.ones(len(given[1])))
        before = laid_again(space, before)
    assert drift(before, after_moves(space, before)) > 5.5


def test_a_sparse_dirichlet_keeps_its_tiny_shares():
    """Half of these are under 1e-30, where stick-breaking has long lost them."""
    concentration = 0.01

    def prior(cell):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(3, concentration)))
        return {"split": 0.5, "inputs": shares}

    space, rng = space_of(prior), np.random.default_rng(0)
    arrays, trees = TreeArrays([space]), draw_trees(space, 250, rng)
    learning.start_sites(arrays, trees, rng)
    shares = learning.values_of(arrays, trees)[1]["shares"][:, 2]
    exact = stats.beta(concentration, 2 * concentration).cdf(1e-30)
    assert np.mean(shares < 1e-30) == pytest.approx(exact, abs=0.12)


def test_the_search_has_the_samplers_rule_on_labels_and_numbers():
    x = np.column_stack([np.repeat([0.0, 1, 2], 4), np.arange(12.0) ** 2])
    space = space_of(
        lambda cell: {"split": cell.size / 20, "inputs": cell.upper - cell.lower},
        x,
        {0: list("abc")},
    )
    arrays = TreeArrays([space])
    trees = draw_trees(space, 30, np.random.default_rng(0))
    nodes = trees.cuttable.any(axis=2).nonzero()
    found = zip(trees.rows(nodes), trees.depth[nodes], *arrays.rule(trees, nodes), strict=True)
    for rows, depth, split, logs in found:
        cell = space.cell(rows[rows >= 0])
        widths = np.array([np.ptp(x[cell.rows, 0]) > 0, np.ptp(x[cell.rows, 1]) / 121])
        widths *= np.isin([0, 1], cell.axes)
        np.testing.assert_allclose(np.exp(logs), widths)
        np.testing.assert_allclose(cell.rule(depth)[1], widths / widths.sum())
        assert split == pytest.approx(len(cell.rows) / 20)
        assert space.split_probability(cell, depth) == pytest.approx(split)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("mondriaan", "tree_prior"),
        (lambda c: 0.5 / (1 + c.depth), "named `cell`"),
        (lambda cell: {"split": 0.5, "input": cell.upper}, r"keys \['split', 'input'\]"),
        (lambda cell: {"split": 0.5, "cuts": 1.0}, "a function 'cuts'"),
        (lambda cell: cell.upper, r"'split' the shape \(3,\)"),
        (lambda cell: cell.size / 5, "value 1.4 in a cell of depth 0 with 7 points"),
        (lambda cell: {"split": 0.5, "inputs": cell.lower}, "'inputs'.*at least 0"),
        (lambda cell: numpyro.sample("p", dist.Uniform(0, 1 / cell.size)), "depends on the cell"),
        (lambda depth: numpyro.param("p", 0.5), "no param"),
        (lambda depth: numpyro.sample("p", dist.Bernoulli(0.5)), "continuous"),
        (lambda cell: 0.5 if cell.size > 4 else 0.1, "jnp.where"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw_trees(space_of(mt.TreedGP(tree_prior=prior).tree_prior), 2, np.random.default_rng(0))
