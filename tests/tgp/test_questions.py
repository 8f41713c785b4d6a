"""Leave-one-out, comparisons, paths, the best points, sensitivity and the next points."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.uses.held_out import scored

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((3000, 2))
SMOOTH = np.sin(4 * X[:, 0]) + X[:, 1] ** 2
NOISY, STEPPED = SMOOTH + RNG.normal(0, 0.15, 30), SMOOTH + 3 * (X[:, 1] > 0.5)


@pytest.fixture(scope="module")
def posterior():
    return mt.TreedGP().fit(X, STEPPED)


def test_leave_one_out_is_near_real_refits():
    models = {"gp": mt.TreedGP(max_leaves=1, max_thin=1)}
    fast, refits = mt.compare(models, X, NOISY), mt.compare(models, X, NOISY, folds=30)
    for name, tolerance in [("log_density", 0.1), ("rmse", 0.02), ("crps", 0.01)]:
        assert fast["gp"][name] == pytest.approx(refits["gp"][name], abs=tolerance)
    fast, refits = fast.held_out["gp"], refits.held_out["gp"]
    assert np.median(np.abs(fast.mean - refits.mean)) < 0.02
    assert np.median(fast.variance / refits.variance) == pytest.approx(1, abs=0.1)


def test_the_points_that_place_a_step_are_refitted(posterior):
    beside = np.argsort(X[:, 1])[(X[:, 1] <= 0.5).sum() + np.array([-1, 0])]
    assert posterior.leave_one_out(refit=False).unreliable[beside].all()
    scores = pickle.loads(pickle.dumps(posterior)).leave_one_out()
    assert scores.refitted[beside].all()
    assert not scores.unreliable.any()
    # Without a point, the step of 3 is anywhere between that point's neighbours.
    below, low, high, above = np.sort(X[:, 1])[(X[:, 1] <= 0.5).sum() + np.arange(-2, 2)]
    errors = 3 * (low - below) / (high - below), -3 * (above - high) / (above - low)
    np.testing.assert_allclose((scores.mean - STEPPED)[beside], errors, atol=0.3)


def test_a_refit_has_the_users_functions_as_they_were_at_the_fit():
    slope, split = [2.0], [0.0]
    options = {"kernel": "none", "units": "data", "sampler": "map", "chains": 1}
    model = mt.TreedGP(mean=lambda x: slope[0] * x[1], tree_prior=lambda _: split[0], **options)
    posterior = model.fit(X[:24], STEPPED[:24])
    slope[0], split[0] = -5.0, 0.9
    np.testing.assert_allclose(posterior.leave_one_out().mean, 2 * X[:24, 1], atol=1e-9)


def test_a_posterior_without_its_model_says_how_to_refit(posterior):
    with pytest.raises(ValueError, match=r"stored without its model.*mt\.compare.*log and noise"):
        mt.Posterior(replace(posterior._record, model=None)).leave_one_out()


@pytest.mark.parametrize(("repeated", "folds"), [(24, None), (24, 4), (3, None)])
def test_a_point_is_held_out_with_its_replicates(repeated, folds):
    """Nothing but its twin predicts a row of pure noise. A fit does not pool so few as 3."""
    rows = np.append(np.arange(24), np.arange(repeated))
    rng = np.random.default_rng(0)
    y = rng.normal(size=24)[rows] + rng.normal(0, 1e-3, len(rows))
    table = mt.compare({"": mt.TreedGP(max_leaves=1)}, X[rows], y, folds=folds)
    assert table[""]["rmse"] > 0.7 * y.std()
    scores = table.held_out[""]
    assert np.abs(scores.mean - y)[24:].mean() > 0.01
    np.testing.assert_allclose(scores.mean[24:], scores.mean[:repeated])
    error = stats.sem([scores.log_density[rows == row].mean() for row in range(24)])
    assert table[""]["standard_error"] == pytest.approx(error)


def test_a_table_given_twice_is_fitted_and_scored_as_if_given_once():
    once, twice = (mt.TreedGP().fit(np.vstack([X] * k), np.tile(NOISY, k)) for k in (1, 2))
    twice = pickle.loads(pickle.dumps(twice))
    assert np.abs(twice.predict(NEW)[0] - once.predict(NEW)[0]).mean() < 0.03
    ours, theirs = (fit.leave_one_out(refit=False).log_density.mean() for fit in (twice, once))
    assert ours == pytest.approx(theirs, abs=0.2)


def test_on_a_grid_the_scores_are_no_better_than_at_new_points():
    def wave(x):
        return np.sin(8 * x[:, 0]) + x[:, 1]

    x = np.indices((5, 5)).reshape(2, -1).T / 4
    posterior = mt.TreedGP(max_leaves=1).fit(x, wave(x))
    scores = posterior.leave_one_out()
    assert scores.refitted[~np.isin(x, [0, 1]).all(axis=1)].all()
    assert np.std(scores.mean - wave(x)) > np.std(posterior.predict(NEW)[0] - wave(NEW))


def test_a_mode_is_never_scored_on_the_points_that_chose_it():
    posterior = mt.TreedGP(max_leaves=1, sampler="map").fit(X, NOISY)
    assert posterior.leave_one_out(refit=False).unreliable.all()


def test_the_scores_of_a_mixture_by_quadrature():
    means, deviations, weights = np.array([[-1, 2], [0.5, 1], [0.25, 0.75]])[..., None]

    def cdf(t):
        return float((weights * stats.norm.cdf(t, means, deviations)).sum())

    scores = scored(np.array([0.7]), means, deviations**2, weights, Link())
    crps = integrate.quad(lambda t: (cdf(t) - (t > 0.7)) ** 2, -9, 12, points=[0.7])[0]
    assert [scores["crps"], scores["level"]] == pytest.approx([crps, cdf(0.7)])


def test_a_comparison_puts_the_better_model_first():
    table = mt.compare({"<plain>": mt.TreedGP(max_leaves=1), "treed": mt.TreedGP()}, X, STEPPED)
    assert list(table) == list(table.to_pandas().index) == ["treed", "<plain>"]
    assert table["<plain>"]["behind_best"] > 2 * table["<plain>"]["behind_error"] > 0
    assert "&lt;plain&gt;" in table._repr_html_()
    ax = mt.plot.calibration(table, ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[90] == pytest.approx(table["treed"]["coverage"])


def test_folds_that_cannot_be_fitted_are_refused_at_once():
    with pytest.raises(ValueError, match="without one of the folds, y is constant"):
        mt.compare({"": mt.TreedGP()}, X, np.arange(30) // 29, folds=3)


def test_a_fold_predicts_a_label_that_only_it_holds():
    model = mt.TreedGP(categorical=[2], sampler="map", max_leaves=1)
    table = mt.compare({"": model}, np.c_[X, np.arange(30) // 29], SMOOTH, folds=3)
    assert np.isfinite(table.held_out[""].log_density).all()


def test_paths_have_the_joint_law_of_exact_draws(posterior):
    points = np.vstack([NEW[:12], [[1.3, 0.2], [1.4, 0.1]]])
    values, (mean, variance) = posterior.paths(600)(points), posterior.predict(points)
    assert np.abs((values.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.2
    exact = posterior.sample(points, 3000)
    np.testing.assert_allclose(stats.iqr(values, axis=0), stats.iqr(exact, axis=0), rtol=0.25)
    np.testing.assert_allclose(stats.spearmanr(values)[0], stats.spearmanr(exact)[0], atol=0.2)


def test_a_path_is_the_same_function_on_every_call(posterior):
    paths, many = posterior.paths(3, seed=5), np.tile(NEW, (7, 1))
    whole = paths(many)
    np.testing.assert_allclose(paths[1](NEW[17]), whole[1, 17], atol=1e-8)
    np.testing.assert_allclose(posterior.paths(3, seed=5)(NEW), whole[:, -3000:], atol=1e-8)
    assert not np.allclose(whole[0], whole[1])


def test_the_best_points_of_an_array_or_of_chunks(posterior):
    def chunks():
        buffer = np.empty((1000, 2))
        for buffer[:] in np.split(NEW, 3):
            yield buffer

    (mean, variance), gain = posterior.predict(NEW), posterior.expected_improvement(NEW)
    for by, key in [
        ("expected_improvement", -gain),
        ("lower_bound", mean - 2 * np.sqrt(variance)),
        (lambda mean, deviation: -np.abs(mean - 1), np.abs(mean - 1)),
    ]:
        for given in (NEW, chunks()):
            points, scores = best = posterior.best(given, 5, by)
            np.testing.assert_array_equal(best.indices, np.argsort(key)[:5])
            np.testing.assert_array_equal(points, NEW[best.indices])
            np.testing.assert_allclose(np.abs(scores), np.abs(key[best.indices]), 1e-6)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(posterior.best(chunks(), 5, by, executor=pool).points, points)


def test_sweeps_spread_over_dask(posterior):
    from dask.distributed import Client

    options = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        for sweep in (posterior.predict, posterior.paths(2)):
            np.testing.assert_allclose(sweep(NEW, executor=client), sweep(NEW), atol=1e-8)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_sobols_indices_of_a_product():
    """For x0·x1 on the unit square, they are 3/7 and 4/7."""
    analysis = mt.TreedGP().fit(X, X[:, 0] * X[:, 1]).sensitivity([(0, 1)] * 2, size=16)
    np.testing.assert_allclose(
        [analysis.first_order, analysis.total], np.outer([3, 4], [1, 1]) / 7, atol=0.01
    )
    assert (np.diff(analysis.total_interval) > 0).all()
    np.testing.assert_allclose(analysis.main_effects, np.divide(analysis.grid, 2), atol=0.01)
    ax = mt.plot.sensitivity(analysis, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), analysis.main_effects[1])
    ax = mt.plot.sensitivity(analysis, "indices", ax=Figure().subplots())
    assert ax.patches[0].get_height() == analysis.first_order[0]


def test_sensitivity_answers_for_a_mixture_only_within_bounds():
    parts = np.column_stack([X[:, 0], 1 - X[:, 0]])
    posterior = mt.TreedGP(max_leaves=1).fit(parts, X[:, 0] ** 2)
    for bounds in (None, {"x[0]": (0, 1)}):
        with pytest.raises(ValueError, match=r"\['x\[0\]', 'x\[1\]'\] depend on each other"):
            posterior.sensitivity(bounds)
    assert posterior.sensitivity([(0, 1)] * 2, size=2).total.sum() > 0.9


def test_the_next_points_narrow_a_step_down(posterior):
    low, high = X[X[:, 1] <= 0.5, 1].max(), X[X[:, 1] > 0.5, 1].min()
    chosen = (posterior.next_points(NEW, 3)[:, 1] - low) / (high - low)
    assert ((chosen > 0) & (chosen < 1)).all()
    assert np.diff(np.sort(chosen)).min() > 0.05
