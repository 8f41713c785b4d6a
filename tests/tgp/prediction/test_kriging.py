"""The fast numerics against the dense version."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from dense import DenseLeaf, slot_of
from scipy import stats
from spies import spy_on_programs

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.kernels import KERNELS
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction import criteria, dense, factors, pure
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.trees.tree import Leaf, Split

TREES = [
    Split(1, -2.995, Leaf(0), Leaf(1)),
    Split(1, -2.9951, Leaf(1), Split(0, 1020.0, Leaf(0), Leaf(2))),
    Leaf(0),
    Split((0.3, 1.0, 0.0, 0.0), 0.02, Leaf(0), Leaf(1)),
    Split((0.1, 0.2, 1.0, 1.5), 0.15, Split(0, 1025.0, Leaf(0), Leaf(1)), Leaf(2)),
    Split(0, 1010.0, Leaf(0), Leaf(1)),
]


class Fitted:
    """Draws with every kind of split, in awkward units, and the same as dense leaves."""

    def __init__(self):
        rng = np.random.default_rng(1)
        unit = rng.random((70, 2))
        self.x = unit * [50, 0.01] + [1000, -3]
        self.y = 40 * (np.sin(6 * unit[:, 0]) + 3 * (unit[:, 1] > 0.5) + rng.normal(0, 0.1, 70)) + 7
        self.new = rng.uniform(-0.1, 1.1, (70, 2)) * [50, 0.01] + [1000, -3]
        hyper = Hyper(
            rng.uniform(0.2, 1, (6, 3, 2)), *rng.uniform(0.05, 1, (4, 6, 3)), np.zeros((6, 3, 0))
        )
        parts = Dataset(self.x, self.y), Covariance(KERNELS["separable"]), TREES, hyper
        self.posterior = mt.Posterior(
            Draws(*parts, {}, rng.chisquare(30, (6, 3)), np.zeros(6), [], [])
        )

    def draws(self, rows):
        whole = draws_of(self.posterior)
        hyper, chi_squares = jax.tree.map(lambda a: a[rows], (whole.hyper, whole.chi_squares))
        return replace(
            whole, trees=[whole.trees[i] for i in rows], hyper=hyper, chi_squares=chi_squares
        )

    def scaled(self, x):
        return (x - self.x.min(axis=0)) / np.ptp(self.x, axis=0) - 0.5

    def leaves(self, points):
        """For each draw and leaf: the draw, which points it holds, the dense leaf and its σ²."""
        draws, y = draws_of(self.posterior), (self.y - self.y.mean()) / np.ptp(self.y)
        for d, tree in enumerate(draws.trees):
            of_data, of_new = (
                np.array([slot_of(tree, p, self.scaled(p)) for p in x]) for x in (self.x, points)
            )
            for s in set(of_data):
                rows = of_data == s
                leaf = DenseLeaf(self.scaled(self.x[rows]), y[rows], [h[d, s] for h in draws.hyper])
                squares = leaf.y @ np.linalg.solve(leaf.K + leaf.tau2 * leaf.F @ leaf.F.T, leaf.y)
                leaf.chi_square = draws.chi_squares[d, s]
                yield (
                    d,
                    of_new == s,
                    leaf,
                    (leaf.g + squares) / leaf.chi_square * np.ptp(self.y) ** 2,
                )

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


def test_an_accelerators_layout_gives_the_same_answers(fitted, request):
    def answers(posterior, x=fitted.new):
        sweeps = posterior.variance_reduction, posterior.expected_improvement, posterior.paths(2)
        others = *posterior.predict(x), posterior.quantiles(x, 0.1), posterior.mean_gradient(x).T
        return np.vstack([*(sweep(x) for sweep in sweeps), *others])

    expected = answers(fitted.posterior)
    request.getfixturevalue("wide")
    np.testing.assert_allclose(answers(fitted.posterior.astype(float)), expected, 1e-6, 1e-12)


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


def test_far_in_the_tail_the_log_density_is_students(fitted):
    (mean, variance, noise), parts = fitted.moments(), np.zeros((6, 70))
    for d, held, leaf, _ in fitted.leaves(fitted.new):
        freedom = leaf.a + len(leaf.y)
        scale = np.sqrt((variance + noise)[d, held] * leaf.chi_square / freedom)
        parts[d, held] = stats.t.pdf(1e5, freedom, mean[d, held], scale)
    got = fitted.posterior.log_density(fitted.new, np.full(70, 1e5))
    np.testing.assert_allclose(got, np.log(1e-9 * parts.mean(axis=0)))


@pytest.mark.parametrize("noise", [False, True])
def test_joint_draws_have_the_mixture_covariance(fitted, noise):
    points = fitted.new[0] + np.linspace(0, 1, 5)[:, None] * [6, 0]
    means, within = np.zeros((6, 5)), np.zeros((5, 5))
    for d, held, leaf, sigma2 in fitted.leaves(points):
        m, cov = leaf.predict(fitted.scaled(points[held]))
        means[d, held] = fitted.y.mean() + np.ptp(fitted.y) * m
        within[np.ix_(held, held)] += sigma2 * (cov + noise * leaf.nugget * np.eye(len(m))) / 6
    expected = within + np.cov(means.T, bias=True)
    with jax.enable_x64(True):
        _, model = fitted.posterior.to_jax()
        np.testing.assert_allclose(model.covariance(points, noise), expected, 1e-6)
        pure_paths = np.reshape(model.sample(jax.random.key(0), points, 1000, noise), (-1, 5))
    for paths in (fitted.posterior.sample(points, 6000, noise), np.asarray(pure_paths)):
        white = np.linalg.solve(np.linalg.cholesky(expected), (paths - means.mean(axis=0)).T)
        np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.06)
        np.testing.assert_allclose(np.cov(white), np.eye(5), atol=0.12)


def test_the_gradient_of_the_mean_by_differences(fitted):
    predict, steps = fitted.posterior.predict, np.diag([1e-4, 2e-8])
    slopes = [
        (predict(fitted.new + h)[0] - predict(fitted.new - h)[0]) / 2 / h.sum() for h in steps
    ]
    np.testing.assert_allclose(fitted.posterior.mean_gradient(fitted.new).T, slopes, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_factors_beyond_the_cap_are_computed_again(fitted, dtype, monkeypatch):
    monkeypatch.setattr(factors, "stored_bytes", lambda device: 0)
    lean = fitted.posterior.astype(dtype)
    np.testing.assert_allclose(
        lean.predict(fitted.new), fitted.posterior.predict(fitted.new), 1e-3, 1e-3
    )
    calls = spy_on_programs(monkeypatch)
    lean.predict(fitted.new[1:])
    assert "factor" in {program.name for program, *_ in calls}


@pytest.mark.parametrize(("rows", "distinct"), [([0, 5, 0, 0, 5, 0], 2), ([2] * 6, 1)])
def test_a_point_is_kriged_once_in_each_distinct_leaf_that_holds_it(
    fitted, rows, distinct, monkeypatch
):
    calls = spy_on_programs(monkeypatch)
    mt.Posterior(fitted.draws(np.array(rows))).predict(np.resize(fitted.new, (500, 2)))
    kriged = []
    for program, *arguments in calls:
        if program.name == "_krige_batch":
            (start, stop, _), tiles = jax.device_get((arguments[2], arguments[-1]))
            kriged += list(tiles.rows[tiles.first[start] : tiles.first[stop]])
    assert np.bincount(np.ravel(kriged))[:500].tolist() == [distinct] * 500
    assert len(kriged) <= distinct * (500 // 64 + 2)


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
        return posterior.variance_reduction(fitted.new)

    first, last, mixed = (reduction(np.array(r)) for r in ([0] * 6, [5] * 6, [0, 5, 0, 0, 5, 0]))
    np.testing.assert_allclose(mixed, (4 * first + 2 * last) / 6)


def test_each_repeated_draw_has_its_own_variance(fitted):
    repeated = fitted.draws(rows := [0, 5, 0, 0, 5, 0])
    chi_squares = repeated.chi_squares * np.arange(1, 7)[:, None]
    posterior = mt.Posterior(replace(repeated, chi_squares=chi_squares))
    apart = [
        mt.Posterior(replace(fitted.draws([row]), chi_squares=chi_squares[[i]]))
        for i, row in enumerate(rows)
    ]
    mean, variance = np.array([one.predict(fitted.new, True) for one in apart]).swapaxes(0, 1)
    expected = [mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)]
    np.testing.assert_allclose(posterior.predict(fitted.new, True), expected)


def test_points_changed_in_place_get_new_answers(fitted):
    points = fitted.new.copy()
    before = fitted.posterior.predict(points)[0]
    points[:] = points[::-1].copy()
    np.testing.assert_allclose(fitted.posterior.predict(points)[0], before[::-1])


def test_chunks_do_not_change_the_answers(fitted):
    many, posterior = np.tile(fitted.new, (17, 1)), fitted.posterior
    np.testing.assert_allclose(posterior.predict(many), np.tile(posterior.predict(fitted.new), 17))
    few = posterior.variance_reduction(fitted.new)
    np.testing.assert_allclose(posterior.variance_reduction(many), np.tile(few, 17))


@pytest.mark.parametrize("stored", [True, False])
def test_the_pure_functions(fitted, stored, monkeypatch):
    monkeypatch.setattr(pure, "stored_bytes", lambda: 2**28 * stored)
    posterior, x, (mean, variance, noise) = fitted.posterior, fitted.new, fitted.moments()
    with jax.enable_x64(True):
        predict, model = posterior.to_jax()
        assert (model._arrays.factors is not None) == stored
        close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-12)
        close(jax.jit(predict)(model, x, True), posterior.predict(x, noise=True))
        close(model.moments(x, noise=True), [mean, variance + noise])
        close(model.expected_improvement(x), posterior.expected_improvement(x))
        close(model.expected_improvement(x, 60.0), posterior.expected_improvement(x, 60.0))
        close(model.variance_reduction(x), posterior.variance_reduction(x))
        close(model.variance_reduction(x[:9], x[5:]), posterior.variance_reduction(x[:9], x[5:]))


@pytest.mark.parametrize("count", [1, 70])
def test_blocks_of_leaves_give_what_one_matrix_gives(fitted, count, monkeypatch):
    posterior, x = mt.Posterior(fitted.draws([0, 1, 3, 4, 5])), fitted.new[:count]

    def answers():
        _, model = posterior.to_jax()
        slopes = jax.grad(lambda x: model.expected_improvement(x, 60.0).sum())(x)
        parts = *model.predict(x), model.variance_reduction(x), model.covariance(x), slopes.T
        return model._arrays.rows.shape[1], np.vstack([*parts, posterior.sample(x, 3)])

    with jax.enable_x64(True):
        one, expected = answers()
        monkeypatch.setitem(dense._WHOLE, False, 0)
        several, got = answers()
    assert one == 1 < several
    np.testing.assert_allclose(got, expected, 1e-6, 1e-9)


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
        order, gain = jax.jit(criteria.rank_by_improvement)(
            certain, -0.5, eligible, np.zeros((5, 40))
        )
    assert order.tolist() == chosen
    assert sum(gain.tolist()) == pytest.approx(improvement[:, chosen].max(axis=1).mean())
