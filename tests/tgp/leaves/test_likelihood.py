"""One leaf's numerics, against the dense version."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import PROFILES, DenseLeaf, adaptive, matern
from scipy import special

from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves import factoring, likelihood
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import Evaluated, Hyper
from mads_tgp_jax.tgp.leaves.spectra import spectrum

RNG = np.random.default_rng(0)
X, Y, REAL = RNG.uniform(-0.5, 0.5, (24, 3)), RNG.normal(size=24), np.arange(24) < 20
TABLE = np.column_stack([X, Y, np.ones(24), np.zeros((24, 2))])
DATA = LeafData.of(TABLE * REAL[:, None], REAL, 3)
LOGS = np.log([*RNG.uniform(0.2, 1, 3), 0.3, 3.0, 0.5, 2.0, 1.5])
LAYOUT = (("smoothness", ()),)


def hyper_at(logs):
    values = np.e**logs
    return Hyper(values[:3], *values[3:7], values[7:])


@pytest.mark.parametrize(
    ("kernel", "mean"), [*((name, "linear") for name in PROFILES), ("matern52", "constant")]
)
def test_the_likelihood_of_each_prefix_its_gradient_and_the_left_out_errors(kernel, mean):
    def dense(logs, rows=slice(20)):
        return DenseLeaf(X[rows], Y[rows], hyper_at(logs), kernel, mean)

    def fast(data, logs):
        covariance = Covariance(KERNELS[kernel], mean, layout=LAYOUT)

        def whole(logs):
            return likelihood.log_likelihood(covariance, data, hyper_at(logs))

        def flat_prior(logs):
            return Evaluated(hyper_at(logs), 0.0, 0.0, {})

        value, gradient, _, solved = likelihood.expansion(covariance, data, flat_prior, logs)
        prefixes = likelihood.of_prefixes(covariance, data, hyper_at(logs))
        return prefixes, [jax.value_and_grad(whole)(logs), (value, gradient)], solved.left_out()

    with float64():
        prefixes, both, left_out = jax.device_get(jax.jit(fast)(DATA, LOGS))
    expected = [dense(LOGS, slice(count)).log_likelihood() for count in range(1, 21)]
    np.testing.assert_allclose(prefixes[:20], expected, 1e-10)
    slopes = [
        (dense(LOGS + step).log_likelihood() - dense(LOGS - step).log_likelihood()) / 2e-5
        for step in 1e-5 * np.eye(len(LOGS))
    ]
    for value, gradient in both:
        assert value == pytest.approx(expected[-1], rel=1e-10)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-7)
    predicted, variance = dense(LOGS, slice(1, 20)).predict(X[:1])
    assert left_out[0, 0] == pytest.approx(Y[0] - predicted[0])
    leaf = dense(LOGS)
    squares = leaf.y @ np.linalg.solve(leaf.K + 2.0 * leaf.F @ leaf.F.T, leaf.y)
    assert left_out[1, 0] == pytest.approx((variance[0, 0] + 0.3) * (0.5 + squares) / (3 + 20))


@pytest.mark.parametrize("size", [24, 320])  # The second is inverted by halves, twice.
def test_an_accelerators_factors(size, wide):
    x = np.random.default_rng(size).random(size)
    matrix, y = np.exp(-np.abs(x - x[:, None])) + 1e-3 * np.eye(size), 1e6 * np.sin(9 * x)

    def factors(matrix):
        return *factoring.factor_and_whiten(matrix, y), factoring.whitener(matrix)

    with float64():
        diagonal, white, whitener = jax.device_get(jax.jit(factors)(matrix))
        assert np.isnan(jax.jit(factors)(-matrix)[1]).all()
    lower = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(diagonal, np.diag(lower), 1e-9)
    np.testing.assert_allclose(lower @ white, y, atol=1e-5)
    np.testing.assert_allclose(whitener @ lower, np.eye(size), atol=1e-9)


def rational(u, v, smoothness):
    return (1 + jnp.sum((u - v) ** 2) / smoothness) ** -smoothness


@pytest.mark.parametrize("noise", ["replicates", "known"])
def test_the_gradient_under_other_noise_and_functions_of_ones_own(noise):
    """Against JAX's own derivative of the Cholesky factor."""
    kernel = Pointwise(OfSites.of("kernel", rational, ["smoothness"], 3, layout=LAYOUT))
    mean = OfSites.of(
        "mean", lambda x, smoothness: jnp.sin(smoothness * x[0]), ["smoothness"], 3, layout=LAYOUT
    )
    covariance = Covariance(kernel, mean, layout=LAYOUT, noise=noise)
    data = DATA._replace(repeats=3.0 * REAL, scatter=Y**2 * REAL, noise=0.1 * REAL)

    def gradients(data, logs):
        def flat_prior(logs):
            return Evaluated(hyper_at(logs), 0.0, 0.0, {})

        return (
            jax.grad(lambda z: likelihood.of_prefixes(covariance, data, hyper_at(z))[19])(logs),
            jax.grad(lambda z: likelihood.log_likelihood(covariance, data, hyper_at(z)))(logs),
            likelihood.expansion(covariance, data, flat_prior, logs)[1],
        )

    with float64():
        expected, *written_out = jax.device_get(jax.jit(gradients)(data, LOGS))
    np.testing.assert_allclose(written_out, [expected] * 2, rtol=1e-7, atol=1e-9)


def test_the_average_information_is_on_average_fishers():
    """With σ² known to be 1, Fisher's information is tr(C⁻¹ ∂C C⁻¹ ∂C) / 2."""

    def matrix(vector):
        leaf = DenseLeaf(X[:20], None, (vector[:3], vector[3], 0, 0, 2.0))
        return leaf.K + 2.0 * leaf.F @ leaf.F.T

    at = np.exp(LOGS[:4])
    parts = [
        np.linalg.solve(matrix(at), matrix(at + h) - matrix(at - h)) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    ys = np.random.default_rng(1).multivariate_normal(np.zeros(20), matrix(at), 4000)

    def prior(vector):
        return Evaluated(Hyper(vector[:3], vector[3], 1e9, 1e9, 2.0), 0.0, 0.0, {})

    def one(y):
        data = DATA._replace(y=jnp.pad(y, (0, 4)))
        return likelihood.expansion(Covariance(KERNELS["separable"]), data, prior, at)[2]

    with float64():
        average = np.mean(np.asarray(jax.jit(jax.vmap(one))(ys)), axis=0)
    fisher = np.einsum("aij,bji->ab", parts, parts) / 2
    scale = np.sqrt(np.outer(np.diag(fisher), np.diag(fisher)))
    np.testing.assert_allclose(average / scale, fisher / scale, atol=0.05)


def test_the_adaptive_kernel_runs_from_materns_to_the_gaussian():
    r = np.linspace(0, 4, 30)
    with float64():
        rough, smooth = (KERNELS["adaptive"].profile(r**2, c) for c in (1e-6, 1e7))
    np.testing.assert_allclose(rough, matern(r * np.sqrt(3 / 5), 2.5), atol=1e-5)
    np.testing.assert_allclose(smooth, np.exp(-(r**2) / 2), atol=1e-6)


@pytest.mark.parametrize("smoothness", [1e-3, 1.0, 300.0])
def test_the_adaptive_kernels_waves_have_its_correlation(smoothness):
    """In three inputs, a wave in a random direction has the correlation sin(speed·r) / speed·r."""
    speeds, shares = spectrum(KERNELS["adaptive"], {"smoothness": smoothness}, 3)
    r = np.array([0.01, 0.3, 1, 2])
    correlation = special.spherical_jn(0, np.outer(r, speeds)) @ shares
    np.testing.assert_allclose(1 - correlation, 1 - adaptive(r, smoothness), rtol=0.04)


@pytest.mark.parametrize("size", [48, 170, 380])
def test_the_products_by_halves(size):
    root = np.random.default_rng(0).normal(size=(size, size))
    matrix, inverse = root @ root.T + np.eye(size), np.linalg.inv(root @ root.T + np.eye(size))

    def fast(matrix):
        whitener = factoring.whitener(matrix)
        return whitener, factoring.inverse(whitener), factoring.explained(whitener, root[:, :5])

    with float64():
        got = jax.device_get(jax.jit(fast)(matrix))
    np.testing.assert_allclose(got[0], np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
    np.testing.assert_allclose(got[1], inverse, atol=1e-12)
    np.testing.assert_allclose(got[2], np.diag(root[:, :5].T @ inverse @ root[:, :5]))
