"""The surrogate against a dense GP, its criteria against closed forms, and their maximizer."""

import mpmath
import numpy as np
import pytest
from dense import DenseLeaf, slot_of
from scipy.stats import norm
from searching import options_of, state_with

import mads_tgp_jax as mt
from mads_tgp_jax.search.hybrid.bayesian.criteria import improvement
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.maximizer import Maximizer
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction import conditioned, criteria
from mads_tgp_jax.variables.box import Box

BOX = Box(-np.ones(2), np.ones(2))
MODEL = mt.TreedGP(kernel="matern52", mean="constant", draws=4, chains=2, max_leaves=4, oblique=0)
U = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def moments(output, x, kernel="matern52", mean="constant"):
    """Each draw's, by the dense reference."""
    (scaling, trees, hyper), given, y = output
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
    return scaling.level + scaling.spread * result[0], scaling.spread**2 * result[1]


def fitted(fun, points=U):
    """A run's state, the surrogate of its whole box, and a maximizer there."""
    state = state_with(fun, points, box=BOX)
    region = Region.around(state.barrier.best.x, state.mesh)
    surrogate = SurrogateFitter(options_of(state, surrogate=MODEL)).surrogate(state, region)
    return state, surrogate, Maximizer(state, region, surrogate.relevance())


def dense(model, x):
    return moments(conditioned.Output(model.structure, model.x, model.warped), x)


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
    shape = conditioned.Shape(draws.covariance, 3, 48, False)
    with float64():
        model = conditioned.condition(shape, [conditioned.Output(structure, U, y), more])
        before, after = conditioned.means(shape, model, new).T
    np.testing.assert_allclose(before, posterior.predict(new)[0], atol=1e-4)
    np.testing.assert_allclose(after, moments(more, new, "separable", "linear")[0].mean(0), 1e-3)
    assert abs(after[0] - 3) < 0.1 * abs(before[0] - 3)


def test_the_criterion_is_ei_times_the_chance_and_its_maximizer_beats_a_fine_grid():
    state, surrogate, maximizer = fitted(lambda x: (x.sum(), x @ x - 0.5))

    def score(x):
        (mean, variance), (level, spread) = (dense(surrogate.outputs[j], x) for j in (0, 1))
        z = -mean / np.sqrt(variance)  # The warp takes the incumbent's value to 0.
        gain = np.sqrt(variance) * (norm.pdf(z) + z * norm.cdf(z))
        return gain.mean(axis=0) * norm.cdf(-level / np.sqrt(spread)).mean(axis=0)

    side, criterion = np.linspace(-1, 1, 100), improvement(surrogate, state, 1.0)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    found = maximizer(criterion)[:40]
    np.testing.assert_allclose(np.exp(criterion(found)), score(found), rtol=0.01)
    bests = np.array([maximizer(criterion)[0] for _ in range(9)])  # Each search is random.
    assert np.median(score(bests)) > 0.99 * score(grid).max()
    assert np.median(bests, axis=0) == pytest.approx([-0.5, -0.5], abs=0.15)


def test_a_pending_point_sends_the_next_one_elsewhere():
    state, before, maximizer = fitted(lambda x: np.sin(9 * x[0]) * np.cos(7 * x[1]))
    first = maximizer(alone := improvement(before, state, 1.0))[:1]
    state.cache.reserve(first[0])
    after = before.with_pending(first)
    second = maximizer(beside := improvement(after, state, 1.0))[:1]
    assert beside(first) < alone(first) - np.log(3)
    assert beside(second) > beside(first) + np.log(2)
    means = [each.outputs[0].predict(U).mixed()[0] for each in (before, after)]
    np.testing.assert_allclose(*means, atol=0.05)


def test_the_classifier_learns_where_it_fails():
    _, surrogate, _ = fitted(lambda x: np.nan if x[0] > 0.2 else x[1])
    failing, working = np.exp(surrogate.log_feasibility(np.array([[0.7, 0.0], [-0.5, 0.0]])))
    assert failing < 0.1 < 0.9 < working
