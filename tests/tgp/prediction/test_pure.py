"""`to_jax` inside the user's own transformations, under JAX's default float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mads_tgp_jax as mt

RNG = np.random.default_rng(0)
X, NEW = RNG.random((60, 2)), RNG.random((6, 2), dtype=np.float32)


def smooth(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


@pytest.fixture(scope="module")
def posterior():
    return mt.TreedGP(draws=8).fit(X, smooth(X))


def deviation(x, model):
    return jnp.sqrt(model.predict(x)[1]).sum()


@pytest.mark.filterwarnings("error")
def test_float32_gets_the_deviation_of_smooth_data_right(posterior):
    expected, (predict, model) = posterior.predict(NEW)[1], posterior.to_jax()
    assert expected.max() < 1e-6  # far below what float32 resolves beside the prior's variance
    for function in (predict, jax.jit(predict), jax.vmap(jax.jit(predict), (None, 0))):
        variance = function(model, NEW)[1]
        assert variance.dtype == np.float32
        np.testing.assert_allclose(variance, expected, 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "gradient",
    [
        jax.jit(jax.grad(deviation)),
        jax.grad(jax.jit(deviation)),
        jax.jacfwd(deviation),
        jax.vmap(jax.grad(deviation), (0, None)),
        jax.grad(lambda x, model: jax.vmap(deviation, (0, None))(x, model).sum()),
    ],
)
def test_gradients_in_float32_are_those_of_the_sweeps(posterior, gradient):
    def at(x):
        return np.sqrt(posterior.predict(x)[1])

    # Over a shorter step, the rounding error of so small a variance would be most of the change.
    slopes = np.transpose([(at(NEW + step) - at(NEW - step)) / 2e-2 for step in 1e-2 * np.eye(2)])
    for points in (NEW, NEW.astype(float)):
        got = gradient(points, posterior.to_jax()[1])
        np.testing.assert_allclose(got, slopes, atol=0.05 * np.abs(slopes).max())


@pytest.mark.parametrize("points", [60, 260])
def test_no_points_give_empty_arrays(points):
    x = np.random.default_rng(1).random((points, 2))
    model = mt.TreedGP(draws=40, burn_in=1).fit(x, smooth(x) + 3 * (x[:, 0] > 0.5)).to_jax()[1]
    none, key = x[:0], jax.random.key(0)
    vectors = *model.predict(none), model.expected_improvement(none), model.variance_reduction(none)
    assert [vector.shape for vector in vectors] == [(0,)] * 4
    assert (model.covariance(none).shape, model.sample(key, none).shape) == ((0, 0), (1, 40, 0))
    with pytest.raises(ValueError, match="reference is empty"):
        model.variance_reduction(NEW, none)


def test_the_hessian_of_the_mean(posterior):
    predict, model = posterior.to_jax()
    got = jax.hessian(lambda x: predict(model, x)[0])(jnp.array([0.4, 0.5]))
    np.testing.assert_allclose(got, [[-16 * np.sin(1.6), 0], [0, 2]], atol=0.1)


def test_an_offset_that_float32_cannot_resolve_is_refused():
    posterior = mt.TreedGP(draws=8).fit(X + 1e6, smooth(X))
    with pytest.raises(ValueError, match="turn on jax_enable_x64"):
        posterior.to_jax()
    with jax.enable_x64(True):
        np.testing.assert_allclose(posterior.to_jax()[1].predict(X + 1e6)[0], smooth(X), atol=1e-3)


def test_a_refit_of_like_size_is_not_traced_again(posterior):
    traces = []
    function = jax.jit(lambda model: traces.append(1) or model.expected_improvement(NEW, 1.0))
    refit = mt.TreedGP(draws=8).fit(X[:50], smooth(X[:50]) + 3 * (X[:50, 0] > 0.5))
    assert refit.most_probable_tree.n_leaves > posterior.most_probable_tree.n_leaves
    for fitted in (posterior, refit):
        expected = fitted.expected_improvement(NEW, 1.0)
        np.testing.assert_allclose(function(fitted.to_jax()[1]), expected, 1e-4, 1e-6)
    assert len(traces) == 1


def test_samples_and_paths_have_the_slope_of_the_data(posterior):
    model, (paths, arrays) = posterior.to_jax()[1], posterior.paths(3).to_jax()
    np.testing.assert_allclose(paths(arrays, NEW), posterior.paths(3)(NEW), 1e-6)
    slopes = np.column_stack([4 * np.cos(4 * NEW[:, 0]), 2 * NEW[:, 1]])
    for values in (
        lambda x: model.sample(jax.random.key(0), x)[0, 0],
        lambda x: paths(arrays, x)[0],
    ):
        np.testing.assert_allclose(jax.jacrev(values)(NEW).sum(axis=0), slopes, atol=0.1)
