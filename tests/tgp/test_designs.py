"""Intervals hold where a design is blind, and stay as they were where it is not."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import mads_tgp_jax as mt
from mads_tgp_jax.tgp import stacking, unseen
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves import extra_terms
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.left_out import without_groups

NEW = np.random.default_rng(0).random((400, 2))
T = np.linspace(0, 1, 10)
CROSS = np.vstack([np.column_stack([T, 0 * T + 0.4]), np.column_stack([0 * T + 0.5, T])])


def grid(*levels):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


def growth(x):
    return (1 + x[:, 0]) * np.exp(2 * x[:, 1])


def branin(x):
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    return (b - 0.129 * a**2 + 1.592 * a - 6) ** 2 + 9.6 * np.cos(a)


def wave(x):
    return np.sin(6 * x[:, 0])


def held(posterior, function):
    low, high = posterior.quantiles(NEW, [0.05, 0.95])
    return np.mean((low < function(NEW)) & (function(NEW) < high))


def terms_at(points, x, **options):
    """The unseen terms that need no fit, at these points, for the design `x`."""
    data = Dataset(x, np.arange(len(x), dtype=float), **options)
    columns = unseen._numbers(data)
    quadratics = np.reshape(unseen._products(data, columns, 1.0), (-1, 7))
    quartics = unseen._quartics(data, [i for i in columns if len(set(x[:, i])) > 4], 1.0)
    slopes = unseen._slopes(data, columns)
    return extra_terms.at(data.scaling.inputs(points), slopes, quadratics, quartics)


@pytest.fixture(scope="module")
def crossed():
    return mt.TreedGP().fit(CROSS, growth(CROSS))


@pytest.mark.parametrize(
    ("x", "function"),
    [
        (grid(6, 5), branin),
        (CROSS, growth),
        (grid(20)[:, [0, 0]], lambda x: np.sin(5 * x[:, 0]) + x[:, 1] ** 2),
        (np.column_stack([T, 0 * T + 0.5]), growth),
        (grid(2, 4), lambda x: np.sqrt(x[:, 0]) + x[:, 1]),
        (np.vstack([CROSS, [0.55, 0.45]]), growth),
        (grid(20) ** [1, 2], lambda x: np.sin(3 * x[:, 0]) + 2 * x[:, 1]),
    ],
    ids=["grid", "lines", "equal", "constant", "two levels", "lines and a point", "a curve"],
)
@pytest.mark.filterwarnings("ignore::mads_tgp_jax.ConvergenceWarning")
def test_intervals_hold_away_from_a_regular_design(x, function):
    assert held(mt.TreedGP().fit(x, function(x)), function) > 0.8


def test_the_mean_and_the_variance_on_the_design_stay_as_they_were(crossed, monkeypatch):
    monkeypatch.setattr("mads_tgp_jax.tgp.model.with_unseen_terms", lambda draws: draws)
    bare = mt.TreedGP().fit(CROSS, growth(CROSS))
    assert held(bare, growth) < 0.5
    np.testing.assert_allclose(crossed.predict(NEW)[0], bare.predict(NEW)[0], atol=1e-4)
    along = np.column_stack([0 * NEW[:, 0] + 0.5, NEW[:, 1]])
    np.testing.assert_allclose(crossed.predict(along)[1], bare.predict(along)[1], 0.01, 1e-9)


def test_every_question_sees_the_unseen_interaction(crossed, tmp_path):
    corners = grid(2, 2)
    variance = crossed.predict(corners)[1]
    np.testing.assert_allclose(crossed.to_jax()[1].predict(corners)[1], variance, rtol=1e-3)
    assert 0.2 < np.mean(crossed.paths(32)(corners).var(axis=0) / variance) < 5
    # One corner tells the interaction, and so the other corners.
    assert crossed.variance_reduction(corners[0], corners)[0] > 0.9 * variance.mean()
    crossed.save(tmp_path / "fit")
    np.testing.assert_array_equal(mt.Posterior.load(tmp_path / "fit").predict(corners)[1], variance)


def test_the_terms_vanish_on_the_design_and_not_off_it():
    rng = np.random.default_rng(0)
    lines = np.tile([0.0, 0.3, 1.0, 0.5], (4, 10, 1))
    lines[range(4), :, range(4)] = T
    free = rng.random((30, 3))
    derived = np.column_stack([free, free @ [1, 2, -1]])
    for x, count in [(lines.reshape(-1, 4), 6), (derived, 1), (grid(2, 2, 3, 2), 3)]:
        assert np.abs(terms_at(x, x)).max() < 1e-9
        assert np.linalg.matrix_rank(terms_at(rng.random((50, 4)), x)) == count
    # Settings as they were measured, and not as they were meant.
    measured = Dataset(CROSS + 0.002 * rng.standard_normal(CROSS.shape), np.arange(20.0))
    assert len(unseen._products(measured, np.arange(2), 1.0)) == 1


@pytest.mark.parametrize("curve", [np.square, np.log, lambda t: np.exp(-3 * t)])
def test_the_terms_vanish_along_a_curve_and_not_off_it(curve):
    x, between = (
        np.column_stack([t, curve(t)]) for t in (np.linspace(0.1, 1, k) for k in (20, 99))
    )
    box = x.min(axis=0) + NEW * np.ptp(x, axis=0)
    assert np.abs(terms_at(between, x)).max() < 0.2
    assert np.median(np.linalg.norm(terms_at(box, x), axis=0)) > 1


def test_a_fit_to_a_curve_is_saved_and_differentiated(tmp_path):
    x = grid(20) ** [1, 2]
    posterior = mt.TreedGP().fit(x, growth(x))
    posterior.save(tmp_path / "fit")
    function, pytree = mt.Posterior.load(tmp_path / "fit").to_jax()
    np.testing.assert_allclose(function(pytree, NEW)[1], posterior.predict(NEW)[1], 1e-3, 1e-6)
    assert np.isfinite(posterior.mean_gradient([0.5, 0.5])).all()


@pytest.mark.parametrize(("n", "p"), [(1, 5), (2, 6), (2, 30), (10, 12), (30, 5), (30, 100)])
def test_a_hypercube_is_blind_to_nothing(n, p):
    x = qmc.LatinHypercube(n, rng=0).random(p)
    assert not len(terms_at(x, x))
    assert not unseen.lines_of(Dataset(np.tile(x, (2, 1)), np.arange(2.0 * p), pooled=False))


def test_lines_are_found_despite_holes_jitter_and_uneven_gaps():
    rng = np.random.default_rng(0)
    exact = rng.permutation(grid(6, 5))[:24] ** [1, 3]
    lines = unseen.lines_of(Dataset(exact + 1e-4 * rng.standard_normal((24, 2)), np.arange(24.0)))
    for i in (0, 1):
        np.testing.assert_array_equal(lines[i], np.unique(exact[:, i], return_inverse=True)[1])


def test_leaving_a_group_out_is_predicting_it_from_the_rest():
    x = NEW[:20]
    y = wave(x) + 0.1 * np.random.default_rng(1).standard_normal(20)
    draw = mt.TreedGP().fit(x, y)._record.at(np.array([7]))
    group, scaling = np.arange(20) % 4, draw.data.scaling
    with float64():
        errors = without_groups(Factors(draw, None), group, np.array([0]))[0, 0]
    rest = Dataset(x[group != 1], y[group != 1], scaling=scaling)
    mean = mt.Posterior(replace(draw, data=rest)).predict(x[group == 1])[0]
    np.testing.assert_allclose(scaling.spread * errors[group == 1], y[group == 1] - mean, 1e-6)


def test_a_repeated_row_does_not_vouch_for_its_twin(monkeypatch):
    seen = []
    monkeypatch.setattr(stacking, "variance_spread", lambda left_out, _: seen.append(left_out) or 0)
    x = np.vstack([NEW[:15], NEW[:5]])
    mt.TreedGP().fit(x, np.abs(x - 0.4).sum(axis=1))
    errors = np.abs(seen[0].errors).mean(axis=(0, 1))
    assert len(errors) == 15
    assert np.median(errors[:5]) > 0.1 * np.median(errors[5:])


def test_four_points_predict_no_more_surely_than_students_t():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(5):
        y = rng.standard_normal(4)
        low, high = mt.TreedGP().fit(rng.random((4, 2)), y).quantiles(NEW, [0.05, 0.95], True)
        ratios.append(np.mean(high - low) / (2 * stats.t.ppf(0.95, 3) * y.std(ddof=1) * 1.25**0.5))
    assert 0.8 < np.median(ratios) < 2


@pytest.mark.parametrize(
    "column",
    [
        [0.3, 0.3],
        [0.3, 0.1 + 0.2],
        [0, 0.1 + 0.2 - 0.3],
        np.float32([0.7, 0.1]) * np.float32([1, 7.000001]),
    ],
)
def test_a_column_that_never_varied_is_unknown_at_any_other_value(column):
    x = np.column_stack([T, np.resize(column, 10)])
    posterior = mt.TreedGP().fit(x, wave(x))
    mean, variance = posterior.predict([[0.5, value] for value in (*column, column[0] + 1e-7, 1e3)])
    np.testing.assert_allclose(mean[:3], np.sin(3), atol=0.01)
    assert variance[:3].max() < 1e-3
    assert variance[3] > 1e3
    with pytest.raises(ValueError, match=r"'x\[1\]' never varied"):
        posterior.sensitivity()


def test_a_constant_column_may_matter_over_bounds_of_ones_own():
    x = np.column_stack([T, 0 * T + 0.5])
    posterior = mt.TreedGP().fit(x, wave(x))
    assert posterior.sensitivity([None, (0, 1)], size=16).total_interval[1, 1] > 0.3
    assert posterior.sensitivity([None, (0.5, 0.5)], size=16).total[1] == 0


@pytest.mark.filterwarnings("ignore::mads_tgp_jax.ConvergenceWarning")
def test_unseen_curvature_widens_the_indices_intervals_and_moves_no_estimate():
    x = np.tile(grid(2, 2, 2), (2, 1))
    y = x @ [3, 1, 0] + 0.01 * np.random.default_rng(0).standard_normal(16)
    found = mt.TreedGP().fit(x, y).sensitivity(size=16)
    np.testing.assert_allclose([found.first_order, found.total], [[0.9, 0.1, 0]] * 2, atol=0.03)
    for low, high in found.first_order_interval[2], found.total_interval[2]:
        assert low < 1e-3 < 0.05 < high


@pytest.mark.parametrize("column", [1e-19 * T, 1.7e9 + T / 100, 2.0**24 + np.arange(10) % 2 * 2])
def test_a_small_range_is_no_rounding_error(column):
    assert Dataset(column[:, None], T).varies.all()


@pytest.mark.parametrize("scatter", [0, 1e-6])
def test_equal_readings_know_their_mean_as_well_as_their_noise_allows(scatter):
    posterior = mt.TreedGP().fit(np.ones((6, 2)), 3 + scatter * T[:6], noise_variance=1)
    posterior = pickle.loads(pickle.dumps(posterior))
    mean, variance = posterior.predict([1, 1])
    assert mean == pytest.approx(3, abs=1e-4)
    # The replicates share a nugget, which adds to the 1/6 of their mean.
    assert 0.9 / 6 < variance < 3 / 6
    assert 1 < posterior.predict([1, 1], noise=True)[1] - variance < 2
