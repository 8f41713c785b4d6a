"""Outliers under the default likelihood, and scale mixtures of normals."""

import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.stats import qmc

import mads_tgp_jax as mt

X, NEW = qmc.LatinHypercube(2, rng=0).random(60), np.random.default_rng(0).random((500, 2))
INNER = np.abs(X - 0.5).max(axis=1).argsort()


def smooth(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


def rmse(posterior, function=smooth):
    return np.sqrt(np.mean((posterior.predict(NEW)[0] - function(NEW)) ** 2))


def spoilt(y, errors):
    y = y.copy()
    y[list(errors)] += list(errors.values())
    return y


@pytest.mark.parametrize("sizes", [[0.7], [1e20, -0.5, 2.0]])
def test_wrong_rows_are_named_and_the_fit_is_that_of_the_others(sizes, tmp_path):
    rows = np.sort(INNER[[3, 20, 35][: len(sizes)]])
    y = spoilt(smooth(X), dict(zip(rows, sizes, strict=True)))
    with pytest.warns(UserWarning, match=f"rows? {', '.join(map(str, rows))}, which") as caught:
        posterior = mt.TreedGP().fit(X, y)
    assert len(caught) == 1
    others = mt.TreedGP(likelihood="normal").fit(np.delete(X, rows, 0), np.delete(y, rows))
    posterior.save(tmp_path / "fit.npz")
    for found in (posterior, mt.Posterior.load(tmp_path / "fit.npz")):
        np.testing.assert_array_equal(found.predict(NEW), others.predict(NEW))
        np.testing.assert_array_equal(found.outliers, rows)
        np.testing.assert_array_equal(np.column_stack([found.X, found.y]), np.column_stack([X, y]))
        assert found.samples["nugget"].shape == (200, 60)
    assert np.abs(posterior.leave_one_out(refit=False).mean - smooth(X))[rows].max() < 0.02


def cliff(x):
    return smooth(x) + 2 * (x[:, 0] + 0.6 * x[:, 1] > 0.8)


def peak(x):
    return smooth(x) + 3 * np.exp(-((x - X[INNER[0]]) ** 2).sum(axis=1) / 0.09**2)


@pytest.mark.parametrize("function", [smooth, cliff, peak])
def test_clean_data_get_the_fit_of_a_normal_likelihood(function):
    default, normal = (mt.TreedGP(likelihood=k).fit(X, function(X)) for k in ("trimmed", "normal"))
    assert not len(default.outliers)
    np.testing.assert_array_equal(default.predict(NEW), normal.predict(NEW))


def test_a_wrong_row_beside_a_cliff():
    row = np.abs(X[:, 0] + 0.6 * X[:, 1] - 0.4).argmin()
    with pytest.warns(UserWarning, match="left out"):
        posterior = mt.TreedGP().fit(X, spoilt(cliff(X), {row: -1.0}))
    assert list(posterior.outliers) == [row]


def test_the_largest_values_of_an_exponential_stay_beside_a_wrong_one():
    y = np.exp(-15 * X[:, 0] + 3 * np.sin(5 * X[:, 1]))
    with pytest.warns(UserWarning, match="left out"):
        posterior = mt.TreedGP().fit(X, spoilt(y, {INNER[3]: -999.0}))
    assert list(posterior.outliers) == [INNER[3]]


def test_the_only_run_that_varies_an_input_is_no_outlier():
    x = np.column_stack([np.linspace(0, 1, 40), np.arange(40) == 17])
    assert not len(mt.TreedGP().fit(x, np.sin(4 * x[:, 0]) + 3 * x[:, 1]).outliers)


def test_a_value_that_was_repeated_stands_and_a_wrong_replicate_does_not():
    x, row = np.vstack([X[:30], X[:30]]), INNER[INNER < 30][2]
    assert not len(mt.TreedGP().fit(x, spoilt(smooth(x), {row: 2, 30 + row: 2})).outliers)
    with pytest.warns(UserWarning, match="left out"):
        assert list(mt.TreedGP().fit(x, spoilt(smooth(x), {30 + row: 2})).outliers) == [30 + row]


def test_students_t_lets_go_of_outliers(tmp_path):
    rows = INNER[[3, 20]]
    y = spoilt(
        smooth(X) + 0.02 * np.random.default_rng(1).normal(size=60), {rows[0]: 2, rows[1]: -3}
    )
    with warnings.catch_warnings(action="ignore"):
        posterior = mt.TreedGP(likelihood="student-t", max_thin=1).fit(X, y)
    assert rmse(posterior) < 0.025
    assert set(np.median(posterior.samples["noise_scale"], axis=0).argsort()[-2:]) == set(rows)
    posterior.save(tmp_path / "fit.npz")
    loaded = mt.Posterior.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.predict(NEW, True), posterior.predict(NEW, True))


def test_a_mixture_with_a_site_of_its_own_has_the_posterior_of_a_grid():
    """With a constant mean and a fixed σ², y is the mean plus independent Student's t."""

    def prior(n_inputs):
        numpyro.sample("freedom", dist.LogNormal(1.0, 0.7))
        numpyro.sample("nugget", dist.LogNormal(-5.0, 1.0))
        for name, value in {"variance_shape": 1e8, "variance_scale": 1e8, "lengthscale": 1}.items():
            numpyro.deterministic(name, float(value))

    def likelihood(freedom):
        return dist.InverseGamma(freedom / 2, freedom / 2)

    y = np.array([0.0, 0.05, 0.1, 0.12, 0.15, 0.2, 0.22, 0.3, 0.7, 1.0])
    options = {"kernel": "none", "mean": "constant", "max_leaves": 1, "stacking": False}
    run = {"chains": 16, "draws": 1600, "burn_in": 60, "thin": 4, "max_thin": 4}
    model = mt.TreedGP(prior=prior, likelihood=likelihood, **options, **run)
    posterior = model.fit(np.linspace(0, 1, 10), y)
    level, log_freedom, log_nugget = grid = np.meshgrid(
        np.linspace(-0.1, 0.6, 70), np.linspace(-2, 4, 40), np.linspace(-9, -1, 40)
    )
    noise = stats.t(np.exp(log_freedom), level, np.exp(log_nugget / 2))
    logs = noise.logpdf(y[:, None, None, None]).sum(axis=0) - (level - y.mean()) ** 2 / 20
    weights = np.exp(logs - ((log_freedom - 1) / 0.7) ** 2 / 2 - (log_nugget + 5) ** 2 / 2)
    means = np.array([np.average(values, weights=weights) for values in grid])
    variances = [
        np.average((v - m) ** 2, weights=weights) for v, m in zip(grid, means, strict=True)
    ]
    (mean,), (variance,) = posterior.predict([0.5])
    sites = np.log([posterior.samples[name][:, 0] for name in ("freedom", "nugget")])
    assert np.abs(([mean, *sites.mean(axis=1)] - means) / np.sqrt(variances)).max() < 0.25
    np.testing.assert_allclose([variance, *sites.var(axis=1)], variances, rtol=0.35)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "cauchy"}, "likelihood, unless it is a function"),
        ({"likelihood": lambda: 2.0}, "must return the distribution of one number"),
        ({"likelihood": lambda: dist.StudentT(4.0)}, "a factor on the noise's variance"),
        ({"likelihood": lambda nu: dist.Gamma(nu)}, "the likelihood takes 'nu'"),
        ({"likelihood": "student-t", "sampler": "map"}, "choose 'hmc' or 'nuts'"),
    ],
)
def test_a_bad_likelihood_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.TreedGP(**options).fit(X, smooth(X))


def test_an_optimizer_refuses_a_mixture_before_any_evaluation():
    with pytest.raises(ValueError, match="has a normal likelihood"):
        mt.minimize(pytest.fail, bounds=[(0, 1)], surrogate=mt.TreedGP(likelihood="student-t"))
