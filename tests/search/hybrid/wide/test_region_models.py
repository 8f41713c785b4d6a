"""The wide search's models, and the ascent on them."""

import mpmath
import numpy as np
import pytest
from dense import DenseLeaf, slot_of
from scipy.stats import norm

import mads_tgp_jax as mt
from mads_tgp_jax.search.hybrid.settings import WideSettings
from mads_tgp_jax.search.hybrid.wide import models
from mads_tgp_jax.search.hybrid.wide.responses import with_failures
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction import acquisition, conditioned, criteria

U = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def moments(output, x, kernel="matern52", mean="constant"):
    """Each draw's, by the dense reference."""
    (scaling, trees, hyper), given, y, zero = output
    result = np.zeros((2, len(trees), len(x)))
    for draw, tree in enumerate(trees):
        old, new = (np.array([slot_of(tree, p, scaling.inputs(p)) for p in a]) for a in (given, x))
        for slot in set(new):
            data = scaling.inputs(given[old == slot]), scaling.response(y[old == slot])
            leaf = DenseLeaf(*data, [values[draw, slot] for values in hyper], kernel, mean)
            parts = [leaf.predict(p) for p in np.array_split(scaling.inputs(x[new == slot]), 40)]
            squares = leaf.y @ np.linalg.solve(leaf.K + leaf.tau2 * leaf.F @ leaf.F.T, leaf.y)
            sigma2 = (leaf.g + squares) / (leaf.a + len(leaf.y))
            result[:, draw, new == slot] = np.hstack([[m, sigma2 * np.diag(c)] for m, c in parts])
    return scaling.level - zero + scaling.spread * result[0], scaling.spread**2 * result[1]


def fitted_region(y, f_min):
    region = models.RegionModels(None, 2, WideSettings())
    assert region.fit(U, U, y, f_min, np.random.default_rng(0))
    return region


def test_log_ei_and_log_cdf_hold_far_into_the_tail():
    z = np.array([-300, -30, -6.1, -5.9, -1, 0, 4])
    with float64():
        log_cdf, log_gain = map(np.asarray, criteria.log_cdf_and_gain(z))
    with mpmath.workdps(60):
        exact = [float(mpmath.log(mpmath.npdf(v) + v * mpmath.ncdf(v))) for v in z]
    np.testing.assert_allclose(log_cdf, norm.logcdf(z), atol=1e-3)
    np.testing.assert_allclose(log_gain, exact, atol=1e-3)


def test_the_cheap_model_equals_the_fit_on_its_data_and_learns_from_more():
    y = np.sin(3 * U[:, 0]) + 4 * (U[:, 1] > 0)
    posterior = mt.TreedGP(draws=4, chains=2).fit(U, y)
    draws, new = draws_of(posterior), np.array([[1.8, 0.5], [0.1, -0.4]])
    structure = conditioned.Structure.of(draws, 4)
    more = conditioned.Output(structure, np.vstack([U, new[:1]]), np.append(y, 3.0))
    shape = conditioned.Shape(draws.covariance, 3, 4, 3, 48, False)
    with float64():
        model = conditioned.condition(shape, [conditioned.Output(structure, U, y), more])
        before, after, _ = conditioned.means(shape, model, new).T
    np.testing.assert_allclose(before, posterior.predict(new)[0], atol=1e-4)
    np.testing.assert_allclose(after, moments(more, new, "separable", "linear")[0].mean(0), 1e-3)
    assert abs(after[0] - 3) < 0.1 * abs(before[0] - 3)


def test_the_ascent_does_as_well_as_a_fine_grid():
    y = np.column_stack([U.sum(axis=1), (U**2).sum(axis=1) - 0.5])
    f_min = y[y[:, 1] <= 0, 0].min()
    goal = fitted_region(y, f_min).goal(U, y, np.empty((0, 2)), f_min, 1.0)

    def score(x):
        (mean, variance), (level, spread) = (
            moments(m, x) for m in (goal.objective, *goal.constraints)
        )
        z = -mean / np.sqrt(variance)
        gain = np.sqrt(variance) * (norm.pdf(z) + z * norm.cdf(z))
        return gain.mean(axis=0) * norm.cdf(-level / np.sqrt(spread)).mean(axis=0)

    side, candidates = np.linspace(-1, 1, 100), np.random.default_rng(1).uniform(-1, 1, (128, 2))
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    found, scores = acquisition.most_promising(goal, -np.ones(2), np.ones(2), candidates)
    unit = goal.objective.structure.scaling.spread / 4  # of scaled EI, summed over 2 x 2 draws
    assert unit * np.exp(scores[0]) == pytest.approx(score(found)[0], rel=0.01)
    assert score(found)[0] > 0.97 * score(grid).max() > score(candidates).max()
    assert found[0] == pytest.approx([-0.5, -0.5], abs=0.15)


def test_a_pending_point_sends_the_next_one_elsewhere():
    y = np.sin(9 * U[:, :1]) * np.cos(7 * U[:, 1:])
    region, box = fitted_region(y, y.min()), (-np.ones(2), np.ones(2), np.tile(U, (4, 1))[:128])
    before = region.goal(U, y, np.empty((0, 2)), y.min(), 1.0)
    first = acquisition.most_promising(before, *box)[0][:1]
    after = region.goal(U, y, first, y.min(), 1.0)
    second = acquisition.most_promising(after, *box)[0][:1]

    def improvement(goal, x):
        mean, variance = moments(goal.objective, x)
        z = -mean / np.sqrt(variance)
        return np.mean(np.sqrt(variance) * (norm.pdf(z) + z * norm.cdf(z)))

    assert improvement(after, first) < improvement(before, first) / 3
    assert improvement(after, second) > 2 * improvement(after, first)


def test_the_classifier_learns_where_it_fails():
    y = with_failures(np.where(U[:, :1] > 0.2, np.nan, U[:, 1:]), [])
    goal = fitted_region(y, -1.0).goal(U, y, np.empty((0, 2)), -1.0, 1.0)
    mean, _ = moments(*goal.constraints, np.array([[0.7, 0.0], [-0.5, 0.0]]))
    assert (mean[:, 0] > 0).all()
    assert (mean[:, 1] < 0).all()
