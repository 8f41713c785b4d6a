"""Each move by itself, on the host alone: from exact draws of a posterior, it must give such draws.

A leaf's points are normal around its one hyperparameter z, so the evidence has a closed form, and
trees from the prior become exact draws by rejection.
"""

import functools
import math

import exact_trees
import numpy as np
import pytest
from calibration import remove
from dense import slot_of
from exact_trees import MIN_LEAF, OBLIQUE, SCALED, X, Y, exact, total_variation, tree_prior
from scipy import stats

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.trees import boundaries, moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.queries import Score, run_together
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Split, rescaled

NOISE = 0.5  # its variance
Z = np.zeros((3, 1))


def space(x=X, oblique=OBLIQUE, max_leaf=math.inf):
    return TreeSpace(Dataset(x, Y[: len(x)]), TreePrior(tree_prior, oblique, MIN_LEAF, max_leaf, 4))


def laid(trees, tree):
    return trees.adopt(tree, Z, trees.cell(np.arange(len(trees.data.y))))


@functools.cache
def evidence(rows):
    return stats.multivariate_normal(cov=1 + NOISE * np.eye(len(rows))).pdf(Y[list(rows)])


def answer(queries):
    scores = []
    for _, (rows, (z,)) in queries:
        terms = -((Y[rows] - z) ** 2) / (2 * NOISE) - math.log(2 * math.pi * NOISE) / 2
        scores.append(Score(np.append(0, terms.cumsum()), -(z**2 + math.log(2 * math.pi)) / 2))
    return scores


def from_the_prior(rng, rows, depth, slots):
    """Written apart from the library. Gives a tree and its leaves' rows."""
    ranks = [np.unique(column, return_inverse=True)[1][rows] for column in X.T]
    ends = [np.sort(own)[[MIN_LEAF - 1, -MIN_LEAF]] for own in ranks if len(rows) >= 2 * MIN_LEAF]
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
def exact_draws(count=2000):
    rng, draws = np.random.default_rng(0), []
    most = max(math.prod(map(evidence, leaves)) for _, leaves in exact(evidence))
    while len(draws) < count:
        tree, leaves = from_the_prior(rng, np.arange(len(Y)), 0, iter(range(3)))
        if rng.random() * most < math.prod(map(evidence, leaves)):
            precision = 1 + np.array([len(rows) for rows in leaves]) / NOISE
            mean = [Y[list(rows)].sum() for rows in leaves] / (NOISE * precision)
            draws.append((tree, rng.normal(mean, precision**-0.5)[:, None]))
    return draws


def features(trees, root):
    tree, z = trees.export(root), np.array([leaf.z[0] for leaf in root.leaves()])
    slot = [slot_of(tree, *point) for point in zip(X, SCALED, strict=True)]
    splits = [node for _, node in root.walk() if node.children]
    weights = [np.array(node.direction) for node in splits if not isinstance(node.direction, int)]
    lines = [node.cell.line(node.direction) for node in splits]
    return [
        len(z),
        np.sum((Y - z[slot]) ** 2),
        z @ z,
        len(weights),
        sum(np.count_nonzero(w[:3]) for w in weights),
        sum(np.count_nonzero(w[3:]) for w in weights),
        sum(w @ w for w in weights),
        sum(math.log(line.high - line.low) for line in lines),
        sum(math.log(line.gap(node.cut)) for line, node in zip(lines, splits, strict=True)),
    ]


def drift(change, trees, max_leaf=math.inf):
    """The largest mean change in a feature of the draws, in standard errors."""
    cell = trees.cell(np.arange(len(Y)))
    before = [trees.adopt(tree, z, cell) for tree, z in exact_draws()]
    before = [root for root in before if max(len(n.cell.rows) for n in root.leaves()) <= max_leaf]
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs = zip(before, change(before), strict=True)
    steps = np.array([np.subtract(features(trees, b), features(trees, a)) for a, b in pairs])
    assert steps.any(axis=1).mean() > 0.05
    return np.max(np.abs(steps.mean(axis=0)) / (stats.sem(steps) + 1e-9))


def moved(trees, names, monkeypatch):
    for name in names:
        monkeypatch.setitem(moves._WEIGHTS, name, 40)
    mover = moves.Mover(trees, BirthProposal(np.zeros(1), np.ones(1)), np.random.default_rng(1))

    def chain(root):
        for _ in range(3):
            root = yield from moves.move(mover, root)
        return root

    return lambda roots: run_together(list(map(chain, roots)), answer)


def test_the_exact_draws_are_the_enumerated_posterior():
    trees = [exact_trees.identify(tree) for tree, _ in exact_draws()]
    assert total_variation(trees, exact(evidence)) < 0.08
    assert total_variation(trees, exact(lambda rows: 1.0)) > 0.12


@pytest.mark.parametrize("names", ["grow prune", "change", "slide", "turn", "swap"])
def test_each_move_keeps_the_posterior(names, monkeypatch):
    trees = space()
    assert drift(moved(trees, names.split(), monkeypatch), trees) < 3.5


def test_the_moves_keep_the_posterior_under_a_cap_on_leaves(monkeypatch):
    trees = space(max_leaf=6)  # Only the root is forced to split, which scales all weights alike.
    assert drift(moved(trees, [], monkeypatch), trees, max_leaf=6) < 3.5


@pytest.mark.parametrize(
    ("term", "names"),
    [(name, name) for name in ("change", "slide", "turn", "swap")]
    + [(term, "grow prune") for term in ("grow", "prune", "new leaf")]
    + [("choice of move", "grow")],
)
def test_a_broken_move_does_not(term, names, monkeypatch):
    remove(monkeypatch.setattr, term)
    trees = space()
    assert drift(moved(trees, names.split(), monkeypatch), trees) > 4.5


def test_fresh_boundaries_keep_the_posterior_and_the_partition():
    def redrawn(roots):
        new = boundaries.redrawn(trees, roots, np.random.default_rng(0))
        for pair in zip(roots, new, strict=True):
            assert len({exact_trees.identify(trees.export(root)) for root in pair}) == 1
        return new

    trees = space()
    assert drift(redrawn, trees) < 3.5


def test_the_prior_of_a_tree_along_axes_is_the_enumerated_one():
    prior = exact(lambda rows: 1.0, oblique=0)
    tree = Split(2, 2.5, Leaf(0), Leaf(1))
    assert math.exp(laid(space(oblique=0), tree).log_prior) == pytest.approx(
        prior[exact_trees.identify(tree)]
    )


def test_a_swap_on_one_input_is_a_rotation():
    trees = space()
    root = laid(trees, Split(0, 3.5, Split(0, 1.5, Leaf(0), Leaf(1)), Leaf(2)))
    (edit,) = run_together([moves._swap(moves.Mover(trees, None, None), root, False)], answer)
    assert trees.export(edit.node) == Split(0, 1.5, Leaf(0), Split(0, 3.5, Leaf(1), Leaf(2)))
    assert edit.log_ratio == 0


def test_the_birth_density_is_that_of_its_draws():
    birth, parent = BirthProposal(np.array([1.0]), np.array([2.0])), np.array([3.0])
    grid, rng = np.linspace(-12, 14, 2000), np.random.default_rng(0)
    cdf = np.cumsum(np.exp([birth.log_density(z, parent) for z in grid])) * (grid[1] - grid[0])
    draws = [birth.draw(parent, rng)[0] for _ in range(4000)]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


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
