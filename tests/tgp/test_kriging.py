"""The fast numerics against the dense version."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from dense import PROFILES, DenseLeaf, slot_of
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves.kernels import KERNELS
from mads_tgp_jax.tgp.leaves.likelihood import PADDING, Covariance, log_likelihoods, whitener
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.outputs import OutputModels
from mads_tgp_jax.tgp.prediction import criteria
from mads_tgp_jax.tgp.prediction.kriging import Moments
from mads_tgp_jax.tgp.trees.tree import Split


@pytest.mark.parametrize("mean", ["linear", "constant"])
@pytest.mark.parametrize("kernel", PROFILES)
def test_the_likelihood_and_its_gradient(kernel, mean):
    rng = np.random.default_rng(0)
    slot = np.append(rng.choice([0, 2, 3], 20), [PADDING] * 4)
    x, y = rng.uniform(-0.5, 0.5, (24, 3)), rng.normal(size=24) * (slot != PADDING)
    hyper = Hyper(rng.uniform(0.2, 1, (4, 3)), *rng.uniform(0.05, 3, (4, 4)))
    weights = rng.normal(size=4)

    def dense(hyper):
        leaves = {s: [values[s] for values in hyper] for s in (0, 2, 3)}
        parts = {
            s: DenseLeaf(x[slot == s], y[slot == s], h, kernel, mean) for s, h in leaves.items()
        }
        return sum(weights[s] * leaf.log_likelihood() for s, leaf in parts.items())

    def fast(hyper):
        return weights @ log_likelihoods(
            Covariance(KERNELS[kernel], mean == "linear"), x, y, slot, hyper
        )

    with float64():
        value, gradient = jax.device_get(jax.jit(jax.value_and_grad(fast))(hyper))
    assert value == pytest.approx(dense(hyper), rel=1e-10)
    for name, values in hyper._asdict().items():
        step = 1e-6 * rng.normal(size=values.shape)
        up, down = (dense(hyper._replace(**{name: values + sign * step})) for sign in (1, -1))
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-5)


class Fitted:
    """A real fit with splits, in awkward units, and its draws as dense leaves."""

    def __init__(self):
        rng = np.random.default_rng(1)
        unit = rng.random((37, 2))
        self.x = unit * [50, 0.01] + [1000, -3]
        self.y = 40 * (np.sin(6 * unit[:, 0]) + 3 * (unit[:, 1] > 0.5) + rng.normal(0, 0.1, 37)) + 7
        self.new = rng.uniform(-0.1, 1.1, (70, 2)) * [50, 0.01] + [1000, -3]
        self.posterior = mt.TreedGP(prior="tgp", draws=6, chains=2).fit(self.x, self.y)
        assert any(isinstance(tree, Split) for tree in self.posterior._fitted.trees)

    def draws(self, rows):
        own = self.posterior._fitted
        arrays = jax.tree.map(lambda a: a[rows], (own.slot, own.hyper, own.chi_squares))
        changes = dict(zip(("slot", "hyper", "chi_squares"), arrays, strict=True))
        return replace(own, trees=[own.trees[i] for i in rows], **changes)

    def scaled(self, x):
        return (x - self.x.min(axis=0)) / np.ptp(self.x, axis=0) - 0.5

    def leaves(self, points):
        """For each draw and leaf: the draw, which points it holds, the dense leaf and its σ²."""
        draws, y = (
            jax.device_get(self.posterior._model.draws),
            (self.y - self.y.mean()) / np.ptp(self.y),
        )
        for d, tree in enumerate(self.posterior._fitted.trees):
            of_data, of_new = (np.array([slot_of(tree, p) for p in x]) for x in (self.x, points))
            for s in set(of_data):
                rows = of_data == s
                leaf = DenseLeaf(self.scaled(self.x[rows]), y[rows], [h[d, s] for h in draws.hyper])
                yield d, of_new == s, leaf, draws.sigma2[d, s] * np.ptp(self.y) ** 2

    def moments(self):
        mean, variance, noise = np.zeros((3, 6, len(self.new)))
        for d, held, leaf, sigma2 in self.leaves(self.new):
            m, cov = leaf.predict(self.scaled(self.new[held]))
            mean[d, held] = self.y.mean() + np.ptp(self.y) * m
            variance[d, held], noise[d, held] = sigma2 * np.diag(cov), sigma2 * leaf.nugget
        return mean, variance, noise


@pytest.fixture(scope="module")
def fitted():
    return Fitted()


def test_mean_and_variance(fitted):
    mean, variance, noise = fitted.moments()
    total = (variance + mean**2).mean(axis=0) - mean.mean(axis=0) ** 2
    np.testing.assert_allclose(
        fitted.posterior.predict(fitted.new), [mean.mean(axis=0), total], 1e-7
    )
    noisy = fitted.posterior.predict(fitted.new, noise=True)[1]
    np.testing.assert_allclose(noisy, total + noise.mean(axis=0), 1e-7)


def test_the_means_of_outputs_fitted_together(fitted):
    models = OutputModels(mt.TreedGP(prior="tgp", draws=6, chains=2), 2, 37)
    data = [(fitted.x, fitted.y), (fitted.x[:20], -fitted.y[:20]), (fitted.x[:5], np.full(5, 3.0))]
    models.refit(data, np.random.default_rng(0))
    apart = [posterior.predict(fitted.new)[0] for posterior in models.posteriors]
    np.testing.assert_allclose(models.means(fitted.new).T, apart)
    assert np.corrcoef(apart[0], apart[1])[0, 1] < -0.7


@pytest.mark.parametrize("noise", [False, True])
def test_quantiles_invert_the_mixture(fitted, noise):
    mean, variance, nugget = fitted.moments()
    quantiles = fitted.posterior.quantiles(fitted.new, [0.01, 0.5, 0.9], noise)
    levels = stats.norm.cdf(quantiles[:, None], mean, np.sqrt(variance + noise * nugget)).mean(1)
    np.testing.assert_allclose(levels.T, np.tile([0.01, 0.5, 0.9], (70, 1)), atol=1e-6)
    assert fitted.posterior.quantiles(fitted.new, 0.5).shape == (70,)


def test_log_density(fitted):
    mean, variance, noise = fitted.moments()
    expected = np.log(stats.norm.pdf(mean[0] + 5, mean, np.sqrt(variance + noise)).mean(axis=0))
    np.testing.assert_allclose(
        fitted.posterior.log_density(fitted.new, mean[0] + 5), expected, 1e-6
    )


@pytest.mark.parametrize("noise", [False, True])
def test_joint_draws_have_the_mixture_covariance(fitted, noise):
    points = fitted.new[0] + np.linspace(0, 1, 5)[:, None] * [6, 0]
    means, within = np.zeros((6, 5)), np.zeros((5, 5))
    for d, held, leaf, sigma2 in fitted.leaves(points):
        m, cov = leaf.predict(fitted.scaled(points[held]))
        means[d, held] = fitted.y.mean() + np.ptp(fitted.y) * m
        within[np.ix_(held, held)] += sigma2 * (cov + noise * leaf.nugget * np.eye(len(m))) / 6
    expected = within + np.cov(means.T, bias=True)
    paths = fitted.posterior.sample(points, 6000, noise)
    white = np.linalg.solve(np.linalg.cholesky(expected), (paths - means.mean(axis=0)).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(white), np.eye(5), atol=0.12)


def test_the_gradient_of_the_mean_by_differences(fitted):
    predict, steps = fitted.posterior.predict, np.diag([1e-4, 2e-8])
    slopes = [
        (predict(fitted.new + h)[0] - predict(fitted.new - h)[0]) / 2 / h.sum() for h in steps
    ]
    np.testing.assert_allclose(fitted.posterior.mean_gradient(fitted.new).T, slopes, rtol=1e-5)


def test_large_fits_factor_their_matrices_again(fitted, monkeypatch):
    monkeypatch.setattr("mads_tgp_jax.tgp.fitted._WHITENER_BYTES", 0)
    lean = fitted.posterior.astype("float64")
    assert lean._model.draws.whitener is None
    np.testing.assert_allclose(lean.predict(fitted.new), fitted.posterior.predict(fitted.new))


@pytest.mark.parametrize("f_min", [None, 60.0])
def test_expected_improvement_by_quadrature(fitted, f_min):
    mean, variance, _ = fitted.moments()
    z = np.linspace(-9, 9, 6001)
    values = mean[..., None] + np.sqrt(variance)[..., None] * z
    gain = np.maximum((f_min or fitted.y.min()) - values, 0)
    expected = np.trapezoid(gain * stats.norm.pdf(z), z).mean(axis=0)
    got = fitted.posterior.expected_improvement(fitted.new, f_min)
    np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-9)
    assert got.max() > 0.1


def test_variance_reduction_by_adding_each_point(fitted):
    points, reference = fitted.new[:9], fitted.new[5:]
    expected = np.zeros(len(points))
    for _, held, leaf, sigma2 in fitted.leaves(fitted.new):
        others = fitted.scaled(reference[held[5:]])
        for i in np.flatnonzero(held[:9]):
            after = leaf.observed_at(fitted.scaled(points[i])).predict(others)[1]
            expected[i] += sigma2 * np.trace(leaf.predict(others)[1] - after) / len(reference) / 6
    reduction = fitted.posterior.variance_reduction
    np.testing.assert_allclose(reduction(points, reference), expected, rtol=1e-6)
    many = np.tile(fitted.new, (7, 1)) + np.linspace(0, 1, 490)[:, None] * [9, 0]
    np.testing.assert_allclose(reduction(many), reduction(many, many))


def test_repeated_draws_count_as_often_as_they_were_drawn(fitted):
    def reduction(rows):
        posterior = mt.Posterior(fitted.draws(rows))
        skipped = (~np.asarray(posterior._merged.draws.sigma2).any(axis=1)).sum()
        assert skipped == len(rows) - len(set(rows.tolist()))
        return posterior.variance_reduction(fitted.new)

    first, last, mixed = (reduction(np.array(r)) for r in ([0] * 6, [5] * 6, [0, 5, 0, 0, 5, 0]))
    np.testing.assert_allclose(mixed, (4 * first + 2 * last) / 6)


def test_a_long_sweep_gives_each_repeated_draw_its_own_variance(fitted):
    repeated = fitted.draws(np.array([0, 5, 0, 0, 5, 0]))
    assert repeated.originals().tolist() == [0, 1, 0, 0, 1, 0]
    chi_squares = repeated.chi_squares * np.arange(1, 7)[:, None]
    posterior = mt.Posterior(replace(repeated, chi_squares=chi_squares))
    for noise in (False, True):
        long = posterior.predict(np.tile(fitted.new, (8, 1)), noise)
        np.testing.assert_allclose(long, np.tile(posterior.predict(fitted.new, noise), 8))


def test_points_changed_in_place_get_new_answers(fitted):
    points = fitted.new.copy()
    before = fitted.posterior.predict(points)[0]
    points[:] = points[::-1].copy()
    np.testing.assert_allclose(fitted.posterior.predict(points)[0], before[::-1])


@pytest.mark.parametrize("size", [48, 100, 104])
def test_the_inverse_by_halves(size):
    root = np.random.default_rng(0).normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)
    with float64():
        inverse = np.asarray(jax.jit(whitener)(matrix))
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)


def test_chunks_do_not_change_the_answers(fitted):
    many, posterior = np.tile(fitted.new, (17, 1)), fitted.posterior
    np.testing.assert_allclose(posterior.predict(many), np.tile(posterior.predict(fitted.new), 17))
    few = posterior.variance_reduction(fitted.new)
    np.testing.assert_allclose(posterior.variance_reduction(many), np.tile(few, 17))


def test_the_ranking_is_greedy_in_the_best_improvement():
    rng = np.random.default_rng(2)
    values, eligible = rng.normal(size=(40, 30)), rng.random(30) < 0.7
    improvement, chosen = np.maximum(-0.5 - values, 0), []
    for _ in range(5):
        worth = {
            j: improvement[:, [*chosen, j]].max(axis=1).mean() for j in np.flatnonzero(eligible)
        }
        chosen.append(max(worth, key=worth.get))
    with float64():
        certain = Moments(values, 0 * values, 0 * values)
        order, gain = criteria.rank_by_improvement(certain, -0.5, eligible, np.zeros((5, 40)))
    assert order.tolist() == chosen
    assert sum(gain.tolist()) == pytest.approx(improvement[:, chosen].max(axis=1).mean())
