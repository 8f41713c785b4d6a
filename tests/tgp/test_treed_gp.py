"""`TreedGP` as a user meets it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.greedy.growing import Grower
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.priors import PRIORS
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.trees import moves

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((200, 2))


def smooth(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


def cliff(x):
    return smooth(x) + 3 * (x[:, 1] > 0.5)


def rmse(posterior, truth, points=NEW):
    return np.sqrt(np.mean((posterior.predict(points)[0] - truth(points)) ** 2))


def test_a_smooth_function_is_interpolated():
    posterior = mt.TreedGP().fit(X, smooth(X))
    mean, variance = posterior.predict(NEW)
    assert (type(mean), mean.dtype, variance.shape) == (np.ndarray, np.float64, (200,))
    assert rmse(posterior, smooth) < 0.01
    assert np.mean(np.abs(mean - smooth(NEW)) < 2 * np.sqrt(variance)) > 0.8


def test_the_nugget_learns_the_noise():
    posterior = mt.TreedGP().fit(X, smooth(X) + np.random.default_rng(1).normal(0, 0.2, 30))
    noise = posterior.predict(NEW, noise=True)[1] - posterior.predict(NEW)[1]
    assert np.sqrt(noise.mean()) == pytest.approx(0.2, rel=0.35)


def test_the_tree_finds_a_cliff_that_a_plain_gp_smears():
    treed, plain = (mt.TreedGP(max_leaves=k).fit(X, cliff(X)) for k in (16, 1))
    away = NEW[np.abs(NEW[:, 1] - 0.5) > 0.1]
    assert rmse(treed, cliff, away) < rmse(plain, cliff, away) / 3
    tree = treed.most_probable_tree
    below, above = X[X[:, 1] <= 0.5, 1], X[X[:, 1] > 0.5, 1]
    middle = (below.max() + above.min()) / 2
    assert str(tree).splitlines()[:3:2] == [f"x[1] <= {middle:.4g}", f"x[1] > {middle:.4g}"]
    assert f"leaf of {len(below)} points" in str(tree)
    np.testing.assert_allclose(tree.boxes[0], [[-np.inf, -np.inf], [np.inf, middle]])
    values = np.array([tree.root.value for tree in treed.trees if not tree.is_oblique])
    assert len(values) > 150
    assert stats.kstest(values, "uniform", (below.max(), above.min() - below.max())).pvalue > 0.001
    assert {tree.n_leaves for tree in plain.trees} == {1}


def test_the_seed_decides_the_fit():
    first, again, other = (mt.TreedGP().fit(X, smooth(X), seed).predict(NEW) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "kernels", ["adaptive adaptive", "separable adaptive", "adaptive separable"]
)
def test_chains_carry_over(kernels, monkeypatch):
    x = np.vstack([X, NEW[:6]])  # another padded size
    first, second = kernels.split()
    previous = mt.TreedGP(kernel=first, draws=4).fit(X, cliff(X))
    # A fit that can grow no tree has only the one that it is given.
    monkeypatch.setattr(Grower, "_best_rule", lambda *_: iter(()))
    monkeypatch.setattr(moves, "move", lambda mover, trees, *rest: trees)
    hasty = mt.TreedGP(kernel=second, burn_in=1, draws=4, stacking=False)
    warm, cold = (hasty.fit(x, cliff(x), warm_start=start) for start in (previous, None))
    assert all(tree.root.axis == 1 for tree in warm.trees)
    assert all(tree.n_leaves == 1 for tree in cold.trees)
    with pytest.raises(ValueError, match="warm_start was fitted with other inputs"):
        hasty.fit(X[:, 0], cliff(X), warm_start=previous)
    with pytest.raises(ValueError, match="a prior with other sites"):
        replace(hasty, prior="saas").fit(X, cliff(X), warm_start=previous)


def test_nothing_compiles_once_a_padded_size_has_been_seen():
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    def work(p, m, seed):
        posterior = mt.TreedGP(draws=20).fit(X[:p], cliff(X[:p]), seed)
        posterior.predict(NEW[:m])
        posterior.expected_improvement(NEW[:m])
        posterior.variance_reduction(NEW[:m])

        def fun(x):
            return (np.nan if x[1] > 0.8 else cliff(x[None])[0]), [float(x[0] > 0.9), x[1] - 0.7]

        mt.minimize(fun, bounds=[(0, 1)] * 2, max_evals=m, seed=seed)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        work(25, 70, seed=0)
        assert compiled
        compiled.clear()
        work(30, 130, seed=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_a_prior_is_a_numpyro_model():
    def noisy(n_inputs):
        scale = numpyro.sample("scale", dist.HalfNormal(1.0), infer={"shared": True})
        numpyro.sample("lengthscale", dist.Uniform(jnp.zeros(n_inputs), scale))
        numpyro.sample("nugget", dist.Uniform(5.0, 6.0))

    posterior = mt.TreedGP(prior=noisy).fit(X, smooth(X))
    assert np.all(np.abs(draws_of(posterior).hyper.nugget - 5.5) <= 0.5 + 1e-9)
    assert rmse(posterior, smooth) > 0.05


@pytest.mark.parametrize("prior", sorted(set(PRIORS) - {"wide"}))
def test_each_shipped_prior_fits(prior):
    assert rmse(mt.TreedGP(prior=prior).fit(X, smooth(X)), smooth) < 0.1


@pytest.mark.parametrize("sampler", ["nuts", "map"])
def test_the_other_samplers_find_the_cliff(sampler):
    posterior = mt.TreedGP(sampler=sampler).fit(X, cliff(X))
    assert posterior.most_probable_tree.root.axis == 1
    assert rmse(posterior, cliff, NEW[np.abs(NEW[:, 1] - 0.5) > 0.1]) < 0.05


def test_map_does_not_split_a_smooth_function():
    posterior = mt.TreedGP(sampler="map").fit(X, smooth(X))
    assert [tree.n_leaves for tree in posterior.trees] == [1]
    assert rmse(posterior, smooth) < 0.01


def exponential(u, v):
    return jnp.exp(-jnp.linalg.norm(u - v))  # Its gradient is NaN where u = v.


def test_a_kernel_is_one_pointwise_function(tmp_path):
    posterior = mt.TreedGP(kernel=exponential, sampler="map").fit(X, smooth(X))
    assert rmse(posterior, smooth) < 0.1
    assert np.isfinite(posterior.mean_gradient(X)).all()
    posterior.save(tmp_path / "custom.npz")
    loaded = mt.Posterior.load(tmp_path / "custom.npz", exponential)
    np.testing.assert_array_equal(loaded.predict(NEW), posterior.predict(NEW))
    for kernel, words in [(None, "pass that function"), (jnp.dot, "is not the function")]:
        with pytest.raises(ValueError, match=words):
            mt.Posterior.load(tmp_path / "custom.npz", kernel)


def test_a_pointwise_kernel_agrees_with_the_built_in_one():
    u, v = X.T / 0.3, NEW.T / 0.3
    custom = Pointwise(
        OfSites.of("kernel", lambda u, v: jnp.exp(-jnp.sum((u - v) ** 2) / 2), [], 2)
    )
    with float64():
        np.testing.assert_allclose(custom.matrix(u, v), KERNELS["separable"].matrix(u, v), 1e-12)
        np.testing.assert_allclose(custom.diagonal(u), 1)


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "two fidelities"])
def test_the_gradient_at_a_data_point_is_finite(name):
    fitted = draws_of(mt.TreedGP().fit(X, smooth(X)))
    covariance = replace(fitted.covariance, kernel=KERNELS[name])
    assert np.isfinite(mt.Posterior(replace(fitted, covariance=covariance)).mean_gradient(X)).all()


def test_a_tiny_lengthscale_on_an_input_with_ties_leaves_the_fit_finite():
    def prior(n_inputs):
        shortest = numpyro.sample("shortest", dist.LogNormal(np.log(1e-5), 0.1))
        numpyro.deterministic("lengthscale", jnp.array([30.0, shortest]))
        numpyro.deterministic("nugget", 1e-12)

    x = np.column_stack([X[:, 0], np.resize([0.0, 0.7, 1.0], 30)])
    y = x[:, 0] + (x[:, 1] == 0.7)
    mean, variance = mt.TreedGP(prior=prior, max_leaves=1).fit(x, y).predict(x)
    np.testing.assert_allclose(mean, y, atol=1e-3)
    assert np.isfinite(variance).all()


def test_without_a_kernel_one_leaf_is_least_squares():
    y = 1 + 2 * X[:, 0] - X[:, 1] + np.random.default_rng(2).normal(0, 0.1, 30)
    posterior = mt.TreedGP(kernel="none", max_leaves=1).fit(X, y)
    beta = np.linalg.lstsq(np.column_stack([np.ones(30), X]), y)[0]
    assert rmse(posterior, lambda x: beta[0] + x @ beta[1:]) < 0.01


def test_constant_leaves_are_steps():
    y = 3.0 * (X[:, 1] > 0.5) + np.random.default_rng(2).normal(0, 0.1, 30)
    posterior = mt.TreedGP(kernel="none", mean="constant").fit(X, y)
    mean = posterior.predict([[0.0, 0.1], [1.0, 0.2], [0.5, 0.9]])[0]
    np.testing.assert_allclose(mean, [y[y < 1].mean()] * 2 + [y[y > 1].mean()], atol=0.02)
    assert not posterior.mean_gradient(NEW).any()


@pytest.mark.parametrize(
    ("sampler", "method", "step"), [("map", "hybrid", "oracle"), ("nuts", "tgp", "variance")]
)
def test_any_model_serves_minimize(sampler, method, step):
    model = mt.TreedGP(prior="saas", kernel=exponential, sampler=sampler, draws=4, chains=2)
    options = {"bounds": [(0, 1)] * 2, "surrogate": model, "max_evals": 40, "method": method}
    result = mt.minimize(lambda x: float(np.sum((x - 0.37) ** 2)), **options)
    assert {"improvement", step} <= set(result.history.step)
    assert result.fun < 0.01


def test_frames_integers_and_jax_arrays():
    frame = pd.DataFrame((X * 1000).astype(int), columns=["speed", "load"])
    posterior = mt.TreedGP().fit(frame, jnp.asarray(cliff(X))[:, None])
    assert str(posterior.most_probable_tree).startswith("load <= ")
    np.testing.assert_allclose(posterior.predict(frame)[0], cliff(X), atol=0.02)
    with pytest.raises(ValueError, match="has the columns"):
        posterior.predict(frame[["load"]])
    assert posterior.predict(np.empty((0, 2)))[0].shape == (0,)


@pytest.mark.parametrize("labels", [["a", "b"], [0, 1], [7, 3], [("u", 1), ("u", 2)]])
def test_labelled_points_are_never_read_by_position(labels, tmp_path):
    frame, (first, second) = pd.DataFrame(X, columns=labels), labels
    fitted = mt.TreedGP().fit(frame, smooth(X))
    fitted.save(tmp_path / "fit")
    for posterior in (fitted, mt.Posterior.load(tmp_path / "fit")):
        expected = posterior.predict([0.4, 0.9])
        np.testing.assert_array_equal(
            posterior.predict(pd.Series({second: 0.9, first: 0.4})), expected
        )
        np.testing.assert_array_equal(posterior.predict(pd.Series([0.4, 0.9])), expected)
        np.testing.assert_array_equal(
            posterior.predict(frame[[second, first]]), posterior.predict(X)
        )
        for wrong in (frame[[second]], pd.Series({first: 0.4, "other": 0.9})):
            with pytest.raises(ValueError, match="has the columns"):
                posterior.predict(wrong)


def test_a_frame_with_numbered_columns_out_of_order_is_refused_after_a_fit_on_an_array():
    posterior = mt.TreedGP().fit(X, smooth(X))
    with pytest.raises(ValueError, match="has the columns"):
        posterior.predict(pd.DataFrame(X)[[1, 0]])


def test_fewer_points_than_inputs():
    x = np.random.default_rng(0).random((3, 6))
    mean, variance = mt.TreedGP().fit(x, [0, 1, 2]).predict(np.vstack([x, 1 - x]))
    np.testing.assert_allclose(mean[:3], [0, 1, 2], atol=0.3)
    assert variance[3:].min() > variance[:3].max()


@pytest.mark.parametrize("level", [0.0, -7.5])
def test_a_constant_response(level):
    posterior = mt.TreedGP().fit(X, np.full(30, level))
    np.testing.assert_array_equal(posterior.predict(NEW), [[level] * 200, [0] * 200])
    assert not posterior.expected_improvement(NEW).any()
    assert posterior.expected_improvement(NEW[0], f_min=level + 2).tolist() == [2]


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_units_do_not_matter(size):
    scale = np.array([size, 1 / size])
    posterior = mt.TreedGP().fit(X * scale, size * smooth(X))
    assert rmse(posterior, lambda x: size * smooth(x / scale), NEW * scale) < 0.01 * size


def test_repeated_rows_and_a_constant_column():
    x = np.column_stack([np.tile(X[:15, 0], 2), np.full(30, 4.0)])
    posterior = mt.TreedGP().fit(x.tolist(), np.sin(4 * x[:, :1]))
    inside = NEW[(NEW[:, 0] > x[:, 0].min()) & (NEW[:, 0] < x[:, 0].max())] * [1, 0] + [0, 4]
    assert rmse(posterior, lambda x: np.sin(4 * x[:, 0]), inside) < 0.01


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mt.TreedGP(kernel="rbf"), "kernel.* must be one of"),
        (lambda: mt.TreedGP(prior="flat"), "prior"),
        (lambda: mt.TreedGP(kernel=jnp.subtract).fit(X, smooth(X)), "one number"),
        (lambda: mt.TreedGP().fit(X, smooth(X)).quantiles(X, 90), "between 0 and 1"),
        (
            lambda: mt.TreedGP().fit(X, smooth(X)).variance_reduction(np.ones((10**5, 2))),
            "reference",
        ),
        (lambda: mt.TreedGP(draws=0), "draws"),
        (lambda: mt.TreedGP(tree_prior=lambda depth: 1.5), "tree_prior"),
        (lambda: mt.TreedGP().fit(X, np.ones(29)), "30 rows"),
        (lambda: mt.TreedGP().fit([[0.0], [np.nan]], [0, 1]), "X has NaN or infinity in row 1"),
        (lambda: mt.TreedGP().fit([], []), "X must have"),
        (lambda: mt.TreedGP().fit(np.ones(50_001), np.ones(50_001)), "at most 50,000"),
        (
            lambda: mt.TreedGP(max_leaves=1).fit(np.ones(2001), np.ones(2001)),
            "do not fit in 1 leaves",
        ),
        (lambda: mt.TreedGP(max_leaf_points=15).fit(X, smooth(X)), "twice min_leaf"),
        (lambda: mt.TreedGP(oblique=1), "oblique"),
        (lambda: mt.TreedGP(device="abacus"), "no device 'abacus'"),
        (lambda: mt.TreedGP().fit(X, smooth(X)).predict(np.ones((4, 3))), "2 columns"),
        (lambda: mt.TreedGP(prior=lambda n: None).fit(X, smooth(X)), "no site 'lengthscale'"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
