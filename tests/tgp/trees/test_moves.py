"""Each move by itself, on the host alone: from exact draws of a posterior, it must give such draws.

A leaf's points are normal around its one hyperparameter z, so the evidence has a closed form, and
trees from the prior become exact draws by rejection.
"""

import functools
import math

import exact_trees
import numpy as np
import pytest
from calibration import TERMS, remove
from dense import slot_of
from exact_trees import MIN_LEAF, OBLIQUE, SCALED, X, Y, exact, total_variation, tree_prior
from scipy import stats
from toy_leaves import NOISE, as_arrays, moved, mover

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.trees import boundaries, moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.prior import TreeArrays
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Split, rescaled

Z = np.zeros((3, 1))
KINDS = list(dict.fromkeys(moves.SCHEDULE))


@pytest.fixture(autouse=True)
def logs_of_zero():
    with np.errstate(divide="ignore", invalid="ignore"):
        yield


def space(x=X, oblique=OBLIQUE, max_leaf=math.inf):
    return TreeSpace(Dataset(x, Y[: len(x)]), TreePrior(tree_prior, oblique, MIN_LEAF, max_leaf, 4))


def laid(trees, tree):
    return trees.adopt(tree, Z, trees.cell(np.arange(len(trees.data.y))))


@functools.cache
def evidence(rows):
    return stats.multivariate_normal(cov=1 + NOISE * np.eye(len(rows))).pdf(Y[list(rows)])


def from_the_prior(rng, rows, depth, slots):
    """Written apart from the library. Gives a tree and its leaves' rows."""
    ranks = [np.unique(column, return_inverse=True)[1][rows] for column in X.T]
    ends = [np.sort(r)[[MIN_LEAF - 1, -MIN_LEAF]] for r in ranks if len(rows) >= 2 * MIN_LEAF]
    axes = [axis for axis, (low, high) in enumerate(ends) if low < high]
    if not axes or rng.random() >= tree_prior(depth):
        return Leaf(next(slots)), [tuple(rows.tolist())]
    if rng.random() < OBLIQUE:
        used = rng.permutation(3) < (2 if rng.random() < 2 / 3 else 3)
        weights = used * rng.standard_normal((2, 3)) * [[1], [2 * (rng.random() < 0.3)]]
        direction = tuple((weights.ravel() + 0.0).tolist())
        along = np.hstack([SCALED, SCALED**2])[rows] @ direction
        value = rng.uniform(*np.sort(along)[[MIN_LEAF - 1, -MIN_LEAF]])
    else:
        direction = axes[rng.integers(len(axes))]
        along, values = X[rows, direction], np.unique(X[:, direction])
        value = np.interp(rng.uniform(*ends[direction]), np.arange(len(values)), values)
    (left, a), (right, b) = (
        from_the_prior(rng, rows[side], depth + 1, slots)
        for side in (along <= value, along > value)
    )
    return Split(direction, float(value), left, right), a + b


@functools.cache
def exact_draws(count=4000):
    rng, draws = np.random.default_rng(0), []
    most = max(math.prod(map(evidence, leaves)) for _, leaves in exact(evidence))
    while len(draws) < count:
        tree, leaves = from_the_prior(rng, np.arange(len(Y)), 0, iter(range(3)))
        if rng.random() * most < math.prod(map(evidence, leaves)):
            precision = 1 + np.array([len(rows) for rows in leaves]) / NOISE
            mean = [Y[list(rows)].sum() for rows in leaves] / (NOISE * precision)
            draws.append((tree, rng.normal(mean, precision**-0.5)[:, None]))
    return draws


def features(trees):
    """With a row a tree."""
    exported = TreeArrays([space()]).export(trees)
    all_z = np.split(trees.z[trees.leaf_nodes()][:, 0], trees.n_leaves.cumsum()[:-1])
    misfits = [
        np.sum((Y - z[[slot_of(tree, *point) for point in zip(X, SCALED, strict=True)]]) ** 2)
        for tree, z in zip(exported, all_z, strict=True)
    ]
    is_oblique, weights = trees.axis < 0, trees.weights[..., 3:]
    of_splits = [
        is_oblique,
        np.count_nonzero(weights[..., :3], axis=2),
        np.count_nonzero(weights[..., 3:], axis=2),
        (weights**2).sum(axis=2),
        np.log(trees.span),
        np.log(trees.gap[..., 1] - trees.gap[..., 0]),
    ]
    sums = [np.where(trees.is_split, values, 0).sum(axis=1) for values in of_splits]
    return np.column_stack([trees.n_leaves, misfits, [z @ z for z in all_z], *sums])


def drift(change, trees):
    """The largest mean change in a feature of the draws, in standard errors."""
    before = as_arrays(trees, exact_draws())
    before = before.take(np.flatnonzero(before.log_prior > -np.inf))
    steps = features(change(before)) - features(before)
    assert steps.any(axis=1).mean() > 0.02
    return np.max(np.abs(steps.mean(axis=0)) / (stats.sem(steps) + 1e-9))


def drift_of_moves(kinds, trees, **options):
    return drift(lambda before: moved(mover(trees, Y, **options), before, kinds), trees)


def test_the_exact_draws_are_the_enumerated_posterior():
    trees = [exact_trees.identify(tree) for tree, _ in exact_draws()]
    assert total_variation(trees, exact(evidence)) < 0.08
    assert total_variation(trees, exact(lambda rows: 1.0)) > 0.12


@pytest.mark.parametrize("kind", KINDS)
def test_each_move_keeps_the_posterior(kind):
    assert drift_of_moves([kind] * 3, space()) < 4


def test_the_moves_keep_the_posterior_under_a_cap_on_leaves():
    # Only the root is forced to split, which scales all weights alike.
    assert drift_of_moves(moves.SCHEDULE, space(max_leaf=6)) < 4


def test_skipping_large_cells_keeps_the_posterior():
    assert drift_of_moves(moves.SCHEDULE, space(), cheap_cell=4) < 4


@pytest.mark.parametrize("term", TERMS)
def test_a_broken_move_does_not(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    assert drift_of_moves([term if term in KINDS else "grow or prune"] * 3, space()) > 5


def test_the_moves_keep_what_follows_from_a_tree_up_to_date():
    trees = space()
    after = moved(mover(trees, Y), as_arrays(trees, exact_draws()[:300]), moves.SCHEDULE * 2)
    afresh = as_arrays(trees, [(tree, Z) for tree in TreeArrays([trees]).export(after)])
    np.testing.assert_allclose(after.log_prior, afresh.log_prior)
    np.testing.assert_array_equal(*(np.sort(t.leaves().rows) for t in (after, afresh)))


def test_fresh_boundaries_keep_the_posterior_and_the_partition():
    def redrawn(before):
        after = before.take(np.arange(len(before.order)))
        boundaries.redraw(arrays, after, np.random.default_rng(0))
        old, new = ([exact_trees.identify(t) for t in arrays.export(a)] for a in (before, after))
        assert old == new
        arrays.lay(after, np.nonzero(after.depth == 0))
        return after

    arrays = TreeArrays([space()])
    assert drift(redrawn, space()) < 4


def test_the_prior_of_a_tree_along_axes_is_the_enumerated_one():
    prior, tree = exact(lambda rows: 1.0, oblique=0), Split(2, 2.5, Leaf(0), Leaf(1))
    (log_prior,) = as_arrays(space(oblique=0), [(tree, Z)]).log_prior
    assert math.exp(log_prior) == pytest.approx(prior[exact_trees.identify(tree)])


def test_a_swap_on_one_input_is_a_rotation():
    trees = as_arrays(space(), [(Split(0, 3.5, Split(0, 1.5, Leaf(0), Leaf(1)), Leaf(2)), Z)])
    moving = mover(space(), Y)
    assert moves._swap(moving, trees, np.nonzero(trees.is_split & (trees.depth == 1))) == 0
    assert moving.space.export(trees) == [Split(0, 1.5, Leaf(0), Split(0, 3.5, Leaf(1), Leaf(2)))]


def test_the_birth_density_is_that_of_its_draws():
    birth, parent = BirthProposal(np.array([1.0]), np.array([2.0])), np.full((4000, 1), 3.0)
    grid = np.linspace(-12, 14, len(parent))
    cdf = np.exp(birth.log_density(grid[:, None], parent)).cumsum() * (grid[1] - grid[0])
    draws = birth.draw(parent, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


def test_a_tree_carries_over_to_other_data():
    tree = Split(0, 3.5, Split(0, 1.5, Leaf(0), Leaf(1)), Leaf(2))
    assert space().export(laid(space(), tree)) == tree
    fewer = space(X[1:])
    assert fewer.export(laid(fewer, tree)) == Split(0, 3.5, Leaf(0), Leaf(1))
    assert laid(space(X[:0]), tree).n_leaves == 1


def test_an_oblique_split_keeps_its_place_when_the_scaling_changes():
    tree = Split((1.0, -0.7, 0.0, 2.0, 0.5, 0.0), 0.0, Leaf(0), Leaf(1))
    old, new = Dataset(X, Y).scaling, Dataset(3 * X - 2, Y).scaling
    points = np.random.default_rng(0).uniform(0, 6, (200, 3))
    (_, before), _ = Coordinates(points, old).route(tree)
    (_, after), _ = Coordinates(points, new).route(rescaled(tree, old, new))
    assert 20 < len(before) < 180
    np.testing.assert_array_equal(after, before)
