"""One leaf's numerics, and their batches, against the dense version."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import PROFILES, DenseLeaf

from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves import factoring, likelihood
from mads_tgp_jax.tgp.leaves.batches import Batching
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.kernels import KERNELS
from mads_tgp_jax.tgp.leaves.parameters import Hyper

RNG = np.random.default_rng(0)
X, Y, REAL = RNG.uniform(-0.5, 0.5, (24, 3)), RNG.normal(size=24), np.arange(24) < 20
TABLE = np.column_stack([X, Y, np.ones(24), np.zeros((24, 2))])
DATA = LeafData.of(TABLE * REAL[:, None], REAL, 3)
HYPER = Hyper(RNG.uniform(0.2, 1, 3), 0.3, 3.0, 0.5, 2.0)


@pytest.mark.parametrize(
    ("kernel", "mean"), [*((name, "linear") for name in PROFILES), ("matern52", "constant")]
)
def test_the_likelihood_of_each_prefix_and_the_gradient(kernel, mean):
    def dense(hyper, count=20):
        return DenseLeaf(X[:count], Y[:count], hyper, kernel, mean).log_likelihood()

    def fast(data, hyper):
        covariance = Covariance(KERNELS[kernel], mean)
        functions = likelihood.pivots, likelihood.terms_and_gradient
        return [function(covariance, data, hyper) for function in functions]

    with float64():
        pivots, (terms, gradient) = jax.device_get(jax.jit(fast)(DATA, HYPER))
    sums = np.cumsum(pivots, axis=1)
    prefixes = likelihood.student_t(3.0, 0.5, *sums[:, :20])
    np.testing.assert_allclose(prefixes, [dense(HYPER, m) for m in range(1, 21)], 1e-10)
    np.testing.assert_allclose(terms, sums[:, -1])
    for name in ("lengthscale", "nugget", "coefficient_variance"):
        values = getattr(HYPER, name)
        step = 1e-6 * np.random.default_rng(0).normal(size=np.shape(values))
        up, down = (dense(HYPER._replace(**{name: values + sign * step})) for sign in (1, -1))
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-5)


def test_the_average_information_is_on_average_fishers():
    """With σ² known to be 1, Fisher's information is tr(C⁻¹ ∂C C⁻¹ ∂C) / 2."""

    def matrix(vector):
        leaf = DenseLeaf(X[:20], None, (vector[:3], vector[3], 0, 0, 2.0))
        return leaf.K + 2.0 * leaf.F @ leaf.F.T

    at, hyper = (
        np.append(HYPER.lengthscale, 0.3),
        HYPER._replace(variance_shape=1e9, variance_scale=1e9),
    )
    parts = [
        np.linalg.solve(matrix(at), matrix(at + h) - matrix(at - h)) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    ys = np.random.default_rng(1).multivariate_normal(np.zeros(20), matrix(at), 4000)

    def one(y):
        data = DATA._replace(y=jnp.pad(y, (0, 4)))
        return likelihood.information(Covariance(KERNELS["separable"]), data, hyper)

    with float64():
        average = np.mean(np.asarray(jax.jit(jax.vmap(one))(ys)), axis=0)
    fisher = np.einsum("aij,bji->ab", parts, parts) / 2
    scale = np.sqrt(np.outer(np.diag(fisher), np.diag(fisher)))
    np.testing.assert_allclose(average / scale, fisher / scale, atol=0.05)


@pytest.mark.parametrize("size", [48, 104, 170])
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


@pytest.mark.parametrize("side_by_side", [False, True])
def test_each_leaf_runs_once_at_the_smallest_size_that_holds_it(side_by_side):
    batching, table = Batching((4, 8, 24), side_by_side), TABLE
    leaves = [np.arange(9), None, np.array([5, 1]), np.arange(4, 12), np.arange(20, 24)]

    def function(data, hyper):
        return jnp.array([len(data.y), data.real.sum(), hyper.nugget * data.y.sum()])

    with float64():
        hyper = Hyper(np.ones((6, 3)), *[np.arange(1.0, 7)] * 5)
        arguments = table, batching.schedule(leaves, 6), hyper, np.zeros(3)
        got = np.asarray(jax.jit(lambda *a: batching.map(function, *a))(*arguments))
    assert got[:, :2].tolist() == [[24, 9], [0, 0], [4, 2], [8, 8], [4, 4], [0, 0]]
    sums = [0 if rows is None else (i + 1) * Y[rows].sum() for i, rows in enumerate(leaves)]
    np.testing.assert_allclose(got[:5, 2], sums)
