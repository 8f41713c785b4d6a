"""The model that is fitted is the one that its user wrote, as it was at the fit."""

import copy
import gc
import pickle
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp import device
from mads_tgp_jax.tgp.data import check_data
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves.covariance import LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import Pointwise
from mads_tgp_jax.tgp.leaves.parameters import Hyper, over_rows
from mads_tgp_jax.tgp.options import parts_of
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.stacking import plain_share
from mads_tgp_jax.tgp.tracing import Traced

RNG = np.random.default_rng(0)
X = RNG.random((20, 2))
SHARED = {"shared": True}
SLOPE = 2.0


def parts(x=X, log=(), **options):
    data = check_data(x, np.arange(len(x)), log=log)
    return *parts_of(mt.TreedGP(**options), data.x.shape[1], data), data


def plain(n_inputs):
    numpyro.sample("nugget", dist.LogNormal(-9.0, 1.0))
    numpyro.deterministic("lengthscale", 0.5)


def test_a_prior_is_read_as_it_is_at_each_fit():
    def prior(n_inputs):
        numpyro.sample("nugget", dist.LogNormal(centre, 0.1))
        numpyro.deterministic("lengthscale", 0.5)

    found = []
    for centre in (-9, -1, -9):  # noqa: B007
        found.append(parts(prior=prior)[0])
    assert [each.leaf.centre[0] for each in found] == pytest.approx([-9, -1, -9], abs=0.05)
    assert found[0] == found[2] != found[1]


def test_a_posterior_outlives_changes_to_what_its_mean_reads():
    slope, table = 2.0, np.array([1.0])

    def mean(x):
        return slope * x[0] + (table * x[1]).sum()

    model = mt.TreedGP(prior=plain, kernel="none", mean=mean, units="data", sampler="map")
    posterior, new = model.fit(X, X @ [2, 1]), RNG.random((100, 2))
    slope, table[0] = 5.0, -3.0
    for each in (posterior, pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_allclose(each.predict(new)[0], new @ [2, 1])
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_allclose(posterior.predict(new, executor=pool)[0], new @ [2, 1])


def in_a_module(x):
    return SLOPE * x[0]


def test_a_function_that_cannot_travel_as_it_was_is_refused(monkeypatch):
    mean = OfSites.of("mean", in_a_module, [], 1)
    assert cloudpickle.loads(cloudpickle.dumps(mean.as_traced())) is in_a_module
    monkeypatch.setattr(sys.modules[__name__], "SLOPE", 5.0)
    with pytest.raises(ValueError, match="has changed since the fit"):
        mean.as_traced()


def network(weights, slope=1.0):
    @jax.custom_jvp
    def rectified(a):
        return jnp.maximum(a, 0)

    rectified.defjvps(lambda step, _, a: slope * step * (a > 0))

    def kernel(u, v):
        def layer(points, _):
            return jax.nn.softplus(rectified(points @ weights)), None

        u, v = jax.lax.scan(layer, jnp.stack([u, v]), length=2)[0]
        return jnp.exp(-jnp.linalg.norm(u - v))

    return OfSites.of("kernel", kernel, [], 2)


def test_functions_are_equal_if_they_do_the_same():
    assert network(np.eye(2)) == network(np.eye(2))
    assert network(np.eye(2)) != network(np.diag([1, 1 + 1e-15]))
    assert network(np.eye(2)) != network(np.eye(2), slope=2.0)


def test_compiled_code_is_shared_by_equal_functions_and_freed_in_the_end():
    def jitted(number):
        return over_rows.jitted(False, (), Traced(lambda x: number * x, np.zeros(())))

    with float64():
        first = weakref.ref(jitted(0.5))
        assert jitted(0.5) is first()
        for number in range(device._KEPT_PLACES):
            jitted(float(number))
    gc.collect()
    assert first() is None


def test_a_kernel_gets_exact_values_and_has_a_gradient_at_equal_points():
    def kernel(u, v, weight):
        r = jnp.linalg.norm(u - v)
        return (u[1] == v[1]) * weight + jnp.where(r == 0, 1.0, weight * (jnp.sin(r) / r))

    own = Pointwise(OfSites.of("kernel", kernel, ["weight"], 2, layout=(("weight", ()),)))
    u = np.array([[0.0, 1.0, 0.0], [0.3, 0.3, 2.0]])

    def dense(u, weight):
        r = np.linalg.norm(u[:, :, None] - u[:, None], axis=0)
        return weight * (u[1, :, None] == u[1]) + np.where(r == 0, 1, weight * np.sinc(r / np.pi))

    def matrix(stretch, weight):
        return own.matrix(stretch * u, stretch * u, {"weight": weight})

    with float64():
        np.testing.assert_allclose(jax.jit(matrix)(1.0, 0.7), dense(u, 0.7), 1e-14)
        slopes = jax.jit(jax.grad(lambda *a: matrix(*a).sum(), (0, 1)))(1.0, 0.7)
    by_stretch = (dense(1.000001 * u, 0.7) - dense(0.999999 * u, 0.7)).sum() / 2e-6
    np.testing.assert_allclose(slopes, [by_stretch, (dense(u, 1) - dense(u, 0)).sum()], 1e-7)


def test_a_kernels_features_are_computed_once_for_each_point():
    def kernel(u, v, weights):
        return jnp.exp(-((jnp.tanh(u @ weights) - jnp.tanh(v @ weights)) ** 2).sum())

    own = Pointwise(OfSites.of("kernel", kernel, ["weights"], 2, layout=(("weights", (2, 3)),)))
    u, v, weights = X[:5].T, X[5:12].T, RNG.normal(size=(2, 3))
    each = [{"weights": np.tile(weights, (count, 1, 1))} for count in (5, 7)]
    squares = ((np.tanh(u.T @ weights)[:, None] - np.tanh(v.T @ weights)) ** 2).sum(axis=2)
    for method, sites in [(own.matrix, [{"weights": weights}]), (own.matrix_by_point, each)]:
        with float64():
            equations = jax.make_jaxpr(method)(u, v, *sites).eqns
            np.testing.assert_allclose(jax.jit(method)(u, v, *sites), np.exp(-squares))
        sizes = [e.outvars[0].aval.size for e in equations if e.primitive.name == "tanh"]
        assert max(sizes) == 7 * 3


def test_regressors_with_no_value_at_the_centre_and_of_any_size_give_least_squares():
    def regressors(x):
        return jnp.hstack([1e-6, 1e9 + x, 1e-5 * jnp.sin(x) / x])

    def design(x):
        return np.column_stack([x**0, x, np.sin(x) / x])

    x, new = np.linspace(-9, 9, 20), np.linspace(-8, 8, 6)
    y = design(x) @ [1e4, 0.1, 3] + RNG.normal(0, 0.01, 20)
    options = {"prior": plain, "kernel": "none", "max_leaves": 1, "draws": 40}
    model = mt.TreedGP(mean=regressors, units="data", **options)
    posterior = model.fit(x, y)
    expected = design(new) @ np.linalg.lstsq(design(x), y)[0]
    np.testing.assert_allclose(posterior.predict(new)[0], expected, rtol=0, atol=1e-3)
    assert len(np.unique(posterior.samples["nugget"])) > 4
    np.testing.assert_array_equal(model.fit(x, 0 * x + 2).predict(new)[0], 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_in_the_datas_units_get_the_values_that_were_given(dtype):
    x = np.column_stack(
        [[0.003, 1, 400, 25, 7], [0, 1, 2, 3, 7], [0.1, 0.1 + 0.2, -1 / 3, 12.9, 0]]
    )
    _, covariance, data = parts(x, [0], kernel=jnp.dot, units="data")
    leaf = LeafData.of(data.table(covariance)[:1], True, 3)  # It need not hold the points.
    new = np.vstack([x, [3, 5, 0.7]])
    scaled = data.scaling.inputs(data.check_points("X_new", new)).astype(dtype)
    with float64():
        placed = jax.jit(covariance.place)(scaled, Hyper(np.ones(3), 0.0, 1.0, 1.0, 1.0), leaf)
    np.testing.assert_array_equal(placed.scaled.T, new)


def test_a_mean_can_look_up_the_values_of_the_data(tmp_path):
    x, y = (
        np.column_stack([np.geomspace(1, 100, 40), np.linspace(0, 1, 6)[np.arange(40) % 6]]),
        X.ravel(),
    )

    def mean(point):
        return jnp.sum(y * (point == x).all(axis=1))

    model = mt.TreedGP(mean=mean, units="data", kernel="none", max_leaves=1, sampler="map")
    model.fit(x, y, log=[0]).save(tmp_path / "fit")
    posterior = mt.Posterior.load(tmp_path / "fit", mean=mean)
    for fit in (posterior, posterior.astype("float32")):
        np.testing.assert_allclose(fit.predict(x)[0], y, atol=1e-5)


def test_a_label_reaches_a_mean_as_a_one():
    data = check_data([[0.5, "a"], [2.0, "b"]], [0, 1], categorical=[1])
    model = mt.TreedGP(mean=lambda x: x @ np.array([1, 0, 10, 20]), units="data")
    covariance = parts_of(model, 2, data).covariance
    leaf, hyper = LeafData.of(data.table(covariance), True, 2), Hyper(*np.ones((5, 2)), np.ones(1))
    with float64():
        offset = jax.jit(covariance.place)(
            leaf.x, hyper._replace(coefficient_variance=1.0), leaf
        ).offset
    np.testing.assert_allclose(data.scaling.restore(np.array(offset)), [10.5, 22])


def test_a_method_that_warps_outputs_refuses_a_mean_in_their_units():
    with pytest.raises(ValueError, match="method='tgp'"):
        mt.Optimizer([0.0], surrogate=mt.TreedGP(mean=jnp.sum, units="data"))


def test_in_a_run_a_variable_on_a_log_scale_is_in_its_own_units():
    def mean(x):
        return jnp.where((x[0] > 0.009) & (x[0] < 101), 0.0, jnp.nan)

    model = mt.TreedGP(prior=plain, mean=mean, units="data", sampler="map", chains=1, max_leaves=1)
    bounds = [(3, 3), mt.Real(0.01, 100, log=True)]
    options = {"surrogate": model, "method": "tgp", "max_evals": 2}
    assert mt.minimize(lambda x: np.log(x[1]) ** 2, bounds=bounds, **options).nfev == 2


def test_the_plain_gps_share_passes_over_points_at_which_the_mean_has_no_value():
    draws = draws_of(
        mt.Posterior.load(Path(__file__).parents[1] / "fixtures/posterior_format_4.npz")
    )
    near = draws.data.scaled_x
    mean = OfSites.of("mean", lambda x: 0 / (jnp.abs(x - near).max(axis=1).min() < 0.05), [], 2)
    draws = replace(draws.at(np.arange(2)), covariance=replace(draws.covariance, mean=mean))
    with float64():
        assert 0 <= plain_share(draws, np.ones(3), np.ones(3), np.random.default_rng(0)) <= 1


def by_index(n_inputs):
    numpyro.deterministic("lengthscale", 0.5)
    numpyro.deterministic("nugget", numpyro.sample("a", dist.LogNormal().expand([n_inputs]))[2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": lambda u, v: u[2] * v[2]}, "kernel reads index 2 of 2 entries"),
        ({"mean": lambda x: x[np.array([0, 5])]}, "mean reads index 5"),
        ({"mean": lambda x: jnp.ones(2)[(9 * x[0]).astype(int)], "units": "data"}, "reads index"),
        ({"prior": by_index}, "prior reads index 2"),
        (
            {"mean": lambda x: 1 / (x[0] < 0.49999)},
            f"mean is not finite at row {X[:, 0].argmax()} ",
        ),
        ({"kernel": lambda u, v: jnp.sin(u - v)[0] / (u - v)[0]}, "its limit at equal points"),
    ],
)
def test_a_function_without_a_value_at_the_data_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mt.TreedGP(**{"prior": plain} | options).fit(X, X[:, 0])


def under(handler, shared=True, distribution=None):
    def prior(n_inputs):
        with copy.copy(handler):
            centre = numpyro.sample(
                "centre", distribution or dist.Normal(1.0, 2.0), infer={"shared": shared}
            )
        numpyro.sample("nugget", dist.LogNormal(centre))
        numpyro.deterministic("lengthscale", 0.5)

    return prior


def reparam(how):
    return handlers.reparam(config={"centre": how})


SHIFTED = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(1.0, 2.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("prior", "centre", "log_density"),
    [
        (under(reparam(LocScaleReparam(0))), 1.6, stats.norm.logpdf(0.3)),
        (under(reparam(TransformReparam()), True, SHIFTED), 1.6, stats.norm.logpdf(0.3)),
        (under(handlers.scale(scale=4)), 0.3, 4 * stats.norm.logpdf(0.3, 1, 2)),
        (under(handlers.mask(mask=False)), 0.3, 0.0),
        (under(handlers.seed(rng_seed=0)), 0.3, stats.norm.logpdf(0.3, 1, 2)),
    ],
)
def test_a_shared_site_under_a_handler(prior, centre, log_density):
    parameters = parts(prior=prior, kernel="none")[0]
    with float64():
        found = jax.tree.map(lambda a: a[0], parameters.constrained(np.array([[0.3, -1.0]])))
    assert ["centre", True] in [site[:2] for site in parameters.signature]
    assert parameters.shared.spread > 0.5
    assert found.sites["centre"] == pytest.approx(centre)
    assert found.log_shared == pytest.approx(log_density)
    assert found.log_leaf == pytest.approx(stats.norm.logpdf(-1, centre))


def backwards(n_inputs):
    nugget = numpyro.sample("nugget", dist.LogNormal())
    numpyro.sample("lengthscale", dist.LogNormal(nugget), infer=SHARED)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (under(handlers.condition(data={"centre": 1.0})), "numpyro.deterministic"),
        (under(handlers.substitute(data={"centre": 1.0})), "numpyro.deterministic"),
        (under(handlers.do(data={"centre": 1.0})), "numpyro.deterministic"),
        (under(handlers.block()), "not hidden"),
        (under(handlers.scale(scale=4), shared=False), "max_leaves=1"),
        (lambda n_inputs: numpyro.plate("inputs", 9, subsample_size=2), "must not subsample"),
        (backwards, "shared site depends"),
        (lambda n: [plain(n), numpyro.deterministic("variance_scal", 1.0)], "the spelling"),
    ],
)
def test_what_the_sampler_cannot_follow_is_refused(prior, words):
    with pytest.raises(ValueError, match=words):
        parts(prior=prior, kernel="none")


def test_a_mean_without_a_value_at_a_new_point_is_named():
    x = np.linspace(1, 2, 6)
    options = {"units": "data", "kernel": "none", "max_leaves": 1, "sampler": "map"}
    posterior = mt.TreedGP(mean=lambda x: jnp.log(x[0]), **options).fit(x, x)
    with pytest.raises(FloatingPointError, match="row 1 is not finite: your mean"):
        posterior.predict([1.5, -1.0])
