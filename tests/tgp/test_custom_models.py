"""Kernels and means with sites, known noise, replicates, labels, and draws from the prior."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.posterior import draws_of

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((50, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.1, 30)
UNIT_Y = (Y - Y.mean()) / np.ptp(Y)


def box(x):
    return (x - X.min(axis=0)) / np.ptp(X, axis=0) - 0.5


def fixed(**values):
    for name, value in values.items():
        numpyro.deterministic(name, value)


def two_sites(n_inputs):
    numpyro.sample("alpha", dist.LogNormal(0.0, 1.5))
    numpyro.sample("slope", dist.Normal(0.0, 1.0))
    fixed(lengthscale=0.3, nugget=0.02)


def rational(u, v, alpha):
    return (1 + jnp.sum((u - v) ** 2) / (2 * alpha)) ** -alpha


def line(x, slope):
    return slope * x[1]


def dense_rational(a, b, alpha):
    squares = ((box(a)[:, None] - box(b)) ** 2).sum(axis=2) / 0.3**2
    return (1 + squares / (2 * alpha)) ** -alpha


@pytest.fixture(scope="module")
def posterior():
    options = {"max_leaves": 1, "draws": 1200}
    return mt.TreedGP(prior=two_sites, kernel=rational, mean=line, **options).fit(X, Y)


def test_sites_of_a_kernel_and_a_mean_have_the_posterior_of_a_grid(posterior):
    logs, slopes = np.linspace(-5, 6, 45), np.linspace(-1, 2, 61)
    residuals, density = UNIT_Y - slopes[:, None] * box(X)[:, 1], []
    for log in logs:
        shape = 0.1 / 5 * (dense_rational(X, X, np.exp(log)) + 0.02 * np.eye(30))
        likelihood = stats.multivariate_t(np.zeros(30), shape, df=5).logpdf(residuals)
        density.append(likelihood + stats.norm.logpdf(slopes) + stats.norm.logpdf(log, 0, 1.5))
    mass = np.exp(density - np.max(density))
    samples = np.log(posterior.samples["alpha"][:, 0]), posterior.samples["slope"][:, 0]
    for grid, weights, drawn in zip(
        (logs, slopes), (mass.sum(1), mass.sum(0)), samples, strict=True
    ):
        mean = np.average(grid, weights=weights)
        deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert drawn.mean() == pytest.approx(mean, abs=0.2 * deviation)
        assert drawn.std() == pytest.approx(deviation, rel=0.2)


def test_predictions_use_each_draws_sites(posterior):
    means = []
    for alpha, slope in zip(*(posterior.samples[k][:, 0] for k in ("alpha", "slope")), strict=True):
        matrix = dense_rational(X, X, alpha) + 0.02 * np.eye(30)
        weights = np.linalg.solve(matrix, UNIT_Y - slope * box(X)[:, 1])
        means.append(slope * box(NEW)[:, 1] + dense_rational(NEW, X, alpha) @ weights)
    expected = Y.mean() + np.ptp(Y) * np.mean(means, axis=0)
    np.testing.assert_allclose(posterior.predict(NEW)[0], expected, atol=1e-7)


def test_custom_functions_are_given_again_to_load(posterior, tmp_path):
    posterior.save(path := tmp_path / "fit")
    loaded = mt.Posterior.load(path, rational, line)
    np.testing.assert_array_equal(loaded.predict(NEW), posterior.predict(NEW))
    np.testing.assert_equal(loaded.samples, posterior.samples)
    for mean, words in [(None, "a mean of your own"), (lambda x, slope: slope, "not the function")]:
        with pytest.raises(ValueError, match=words):
            mt.Posterior.load(path, rational, mean)


def test_a_pickle_carries_custom_functions(posterior):
    copied = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(copied.predict(NEW), posterior.predict(NEW))
    np.testing.assert_equal(copied.samples, posterior.samples)
    local = mt.TreedGP(kernel=lambda u, v: rational(u, v, 2.0), sampler="map").fit(X, Y)
    copied = pickle.loads(cloudpickle.dumps(local))
    np.testing.assert_array_equal(copied.predict(NEW), local.predict(NEW))


def test_paths_of_a_custom_kernel_have_the_posteriors_moments(posterior):
    values, (mean, variance) = posterior.paths(300)(NEW), posterior.predict(NEW)
    assert np.abs((values.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.25
    np.testing.assert_allclose(values.std(axis=0), np.sqrt(variance), rtol=0.2)


@pytest.mark.parametrize(
    ("site", "advice"), [("alpha", "take it by name"), ("nuget", "did you mean 'nugget'")]
)
def test_a_site_that_nothing_reads_warns(site, advice):
    def prior(n_inputs):
        parent = numpyro.sample("parent", dist.LogNormal())
        numpyro.sample("lengthscale", dist.LogNormal(parent))
        numpyro.sample(site, dist.LogNormal())
        fixed(nugget=0.1)

    with pytest.warns(UserWarning, match=f"{site}.*{advice}") as caught:
        mt.Optimizer([0.0], surrogate=mt.TreedGP(prior=prior))
    assert len({str(warning.message) for warning in caught}) == 1


def test_a_site_counts_as_read_by_way_of_a_derived_value_or_a_jitted_function():
    def prior(n_inputs):
        names = ("base", "power", "idle")
        base, power, idle = (numpyro.sample(name, dist.LogNormal()) for name in names)
        numpyro.deterministic("lengthscale", jax.jit(jnp.power)(base, power))
        numpyro.deterministic("reported", 2 * idle)
        fixed(nugget=0.1)

    with pytest.warns(UserWarning, match="does not reach the likelihood") as caught:
        mt.Optimizer([0.0], surrogate=mt.TreedGP(prior=prior))
    assert {str(warning.message).split("'")[2] for warning in caught} == {"idle"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": lambda u, v: numpyro.sample("a", dist.Normal())}, "sample it in the prior"),
        ({"kernel": rational}, "takes 'alpha', but the prior has no such site"),
        ({"input_weights": [1, 2, 3]}, "one weight for each of the 2 inputs"),
        ({"categorical": [2]}, "no column"),
    ],
)
def test_a_bad_model_says_what_to_do(options, words):
    with pytest.raises(ValueError, match=words):
        mt.TreedGP(**options).fit(X, Y)


def test_prior_draws_in_the_datas_units_have_the_kernels_covariance():
    def prior(n_inputs):
        numpyro.sample("nugget", dist.LogNormal(-12.0, 0.1))
        fixed(variance_shape=1e6, variance_scale=1e6)

    def brownian(u, v):
        return jnp.minimum(u[0], v[0])

    times, options = np.array([2.0, 5.0, 6.0, 9.0]), {"mean": "zero", "units": "data"}
    values = mt.TreedGP(prior=prior, kernel=brownian, **options).sample_prior(times, 1500)
    np.testing.assert_allclose(values.T @ values / 1500, np.minimum.outer(times, times), rtol=0.15)


def test_regressors_in_the_datas_units_have_no_hidden_intercept():
    model = mt.TreedGP(sampler="map", kernel="none", units="data", mean=lambda x: x)
    np.testing.assert_allclose(model.fit(X, X @ [3, 1]).predict(NEW)[0], NEW @ [3, 1], atol=1e-3)


def test_prior_draws_jump_as_often_as_the_tree_prior_says():
    model = mt.TreedGP(kernel="none", mean="constant", tree_prior=lambda depth: 0.3 * (depth == 0))
    jumps = (np.abs(np.diff(model.sample_prior(np.arange(40), 3000))) > 0.002).any(axis=1)
    assert jumps.mean() == pytest.approx(0.3, abs=0.04)


def dense_gp(x, y, noise, new, draws, d):
    """One draw's mean at `new`, where C = K + τ²FFᵀ + diag(noise)."""

    def covariance(a, b):
        a, b = draws.data.scaling.inputs(a), draws.data.scaling.inputs(b)
        squares = (((a[:, None] - b) / draws.hyper.lengthscale[d, 0]) ** 2).sum(axis=2)
        return np.exp(-squares / 2) + draws.hyper.coefficient_variance[d, 0] * (1 + a @ b.T)

    matrix = covariance(x, x) + noise
    return covariance(new, x) @ np.linalg.solve(matrix, draws.data.scaling.response(y)), matrix


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("known", [False, True])
def test_replicates_and_known_noise_agree_with_the_full_matrix(known, tmp_path):
    rng = np.random.default_rng(1)
    x = np.repeat(X[:12], rng.integers(1, 9, 12), axis=0)
    variance = rng.uniform(0.05, 0.3, len(x)) ** 2
    y = np.sin(4 * x[:, 0]) + rng.normal(0, np.sqrt(variance))
    model = mt.TreedGP(kernel="separable", max_leaves=1, draws=40, stacking=False, max_thin=1)
    fitted = model.fit(x, y, noise_variance=variance if known else None)
    draws, means, log_densities = draws_of(fitted), [], []
    assert draws.data.modelled == 12
    for d, (_, nugget, a, g, *_) in enumerate(zip(*(h[:, 0] for h in draws.hyper), strict=True)):
        noise = nugget * np.eye(len(x))
        if known:  # The nugget is then a part of the point, which its replicates share.
            noise = nugget * (x[:, :1] == x[:, 0]) + np.diag(variance) / np.ptp(y) ** 2 * a / g
        mean, matrix = dense_gp(x, y, noise, NEW, draws, d)
        means.append(mean)
        unit_y = draws.data.scaling.response(y)

        def joint(rows, shape=matrix * g / a, a=a, unit_y=unit_y):
            """Under known noise, a is so large that the Student t is a normal."""
            law = stats.multivariate_normal if known else partial(stats.multivariate_t, df=a)
            return law(np.zeros(rows.sum()), shape[np.ix_(rows, rows)]).logpdf(unit_y[rows])

        # Of the first row of each of three points, and of all the rows, given the other points.
        others = [x[:, 0] != value for value in X[:3, 0]]
        rows = [np.arange(len(x)) == rest.argmin() for rest in others]
        of_rest, of_all = np.array(list(map(joint, others))), joint(np.ones(len(x), bool))
        of_row = [joint(rest | row) for rest, row in zip(others, rows, strict=True)]
        log_densities.append([of_row - of_rest, of_all - of_rest])
    expected = y.mean() + np.ptp(y) * np.mean(means, axis=0)
    np.testing.assert_allclose(fitted.predict(NEW)[0], expected, atol=1e-6)
    of_row, of_point = np.swapaxes(log_densities, 0, 1)
    reweighed = np.average(np.exp(of_row), axis=0, weights=np.exp(-of_point)) / np.ptp(y)
    found = fitted.leave_one_out(refit=False).log_density[np.any(rows, axis=0)]
    np.testing.assert_allclose(found, np.log(reweighed), atol=1e-4)
    noise = fitted.predict(NEW, noise=True)[1] - fitted.predict(NEW)[1]
    assert noise.mean() == pytest.approx(variance.mean(), rel=0.4)
    fitted.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        mt.Posterior.load(tmp_path / "fit").predict(NEW), fitted.predict(NEW)
    )


def test_a_split_sends_a_subset_of_the_labels_each_way(tmp_path):
    def frame(count):
        return pd.DataFrame({"t": RNG.random(count), "metal": RNG.choice(list("abcd"), count)})

    def truth(table):
        return np.where(table.metal.isin(["a", "c"]), np.sin(9 * table.t), 4 + table.t)

    table, new = frame(48), frame(60)
    fitted = mt.TreedGP().fit(table, truth(table))
    assert str(fitted.most_probable_tree).startswith(("metal in {a, c}", "metal in {b, d}"))
    assert np.median(np.abs(fitted.predict(new)[0] - truth(new))) < 0.01
    with pytest.raises(ValueError, match="'tin', which the fit has not seen"):
        fitted.predict([0.5, "tin"])
    fitted.save(tmp_path / "fit")
    loaded = mt.Posterior.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(new), fitted.predict(new))
    assert loaded.X.tolist() == table.values.tolist()
    assert fitted.best(new, by="mean").points[0, 1] in "ac"
    predict, pytree = fitted.to_jax()
    assert np.isnan(predict(pytree, [[0.5, 3], [0.5, 4]])[0]).tolist() == [False, True]
    assert fitted.next_points(new, 2).shape == (2, 2)
    assert fitted.sensitivity(size=4).first_order[1] > 0.9
    for draw in (mt.plot.surrogate, mt.plot.tree):
        draw(fitted, ax=pytest.importorskip("matplotlib.figure").Figure().subplots())


def test_an_input_without_weight_is_never_split():
    y = Y + 5 * (X[:, 1] > 0.5)
    for weights, axes in [([1, 0], {0}), ("dirichlet", {1})]:
        trees = mt.TreedGP(input_weights=weights, oblique=0, max_thin=1).fit(X, y).trees
        assert {tree.root.axis for tree in trees if tree.n_leaves > 1} <= axes
    assert trees[0].n_leaves == 2


def test_input_weights_with_names_are_matched_by_name():
    frame, y = pd.DataFrame(X, columns=["u", "v"]), Y + 5 * (X[:, 0] > 0.5)
    model = pickle.loads(pickle.dumps(mt.TreedGP(input_weights=pd.Series({"v": 0, "u": 1}))))
    assert replace(model, draws=4).fit(frame, y).most_probable_tree.root.axis == 0
    with pytest.raises(ValueError, match="input_weights has the names"):
        model.fit(frame.rename(columns={"v": "w"}), y)
    with pytest.raises(ValueError, match="X has none"):
        model.sample_prior(X)


def test_a_warm_start_may_gain_known_noise():
    earlier = mt.TreedGP(max_leaves=1, draws=4).fit(X, Y)
    later = mt.TreedGP(max_leaves=1, draws=4).fit(X, Y, noise_variance=1e-4, warm_start=earlier)
    np.testing.assert_allclose(later.predict(X)[0], Y, atol=0.3 * np.ptp(Y))


def test_priors_are_read_in_several_threads_at_once():
    """NumPyro's handlers are shared by all threads."""

    def slow(n_inputs):
        numpyro.sample("lengthscale", dist.LogNormal().expand([n_inputs]))
        time.sleep(0.05)
        numpyro.sample("nugget", dist.LogNormal())

    def draw(n):
        return mt.TreedGP(prior=slow).sample_prior(np.eye(n), size=2).shape

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(draw, [2, 3])) == [(2, 2), (2, 3)]
