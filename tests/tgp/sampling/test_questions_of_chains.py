"""What a researcher asks of a model: prior draws, its calibration, and its chains in ArviZ."""

import pickle

import arviz
import calibration
import exact_trees
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from dense import DenseLeaf, slot_of
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.calibration import Calibration
from mads_tgp_jax.tgp.sampling.tuning import Tuning

RNG = np.random.default_rng(0)
X = RNG.random((30, 2)) * [1, 100]
Y = np.sin(4 * X[:, 0]) + 3 * (X[:, 1] > 50) + RNG.normal(0, 0.05, 30)
ALLOWED = [13]  # the points that a cut may send left. The step sends 11.


def one_cut(cell):
    split = numpyro.sample("split", dist.Beta(2.0, 2.0))
    return {"split": split, "cuts": lambda cut: cut.size == ALLOWED[0]}


@pytest.fixture(scope="module")
def posterior():
    return mt.TreedGP(stacking=False, max_thin=1, burn_in=40).fit(X, Y)


pytestmark = pytest.mark.filterwarnings("ignore::mads_tgp_jax.ConvergenceWarning")


def test_a_fit_obeys_its_tree_prior_and_stores_its_sites(tmp_path):
    assert (X[:, 1] <= 50).sum() != ALLOWED[0]
    posterior = mt.TreedGP(tree_prior=one_cut, oblique=0, draws=40).fit(X, Y)
    sizes = {np.bincount(tree.leaf_of(X))[0] for tree in posterior.trees if tree.n_leaves > 1}
    assert sizes <= {ALLOWED[0]}
    posterior.save(tmp_path / "fit")
    for copy in (mt.Posterior.load(tmp_path / "fit"), pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_array_equal(copy.samples["split"], posterior.samples["split"])
        assert copy.to_arviz().sample_stats["diverging"].shape == (4, 10)
    assert posterior.samples["split"].shape == (40,)
    assert "split" not in mt.TreedGP(draws=40).fit(X, Y, warm_start=posterior).samples


def test_two_priors_cannot_have_one_site():
    model = mt.TreedGP(tree_prior=lambda depth: numpyro.sample("nugget", dist.Beta(2.0, 2.0)))
    with pytest.raises(ValueError, match="both have a site 'nugget'"):
        model.fit(X, Y)


def test_prior_draws_come_from_their_trees_and_sites():
    """Given those, the values are Student's, and so their squares over the covariance are F."""
    model = exact_trees.model(calibration.prior, tree_prior="mondrian")
    values, trees, samples = model.sample_prior(exact_trees.X, 300, noise=True, full=True)
    levels = []
    for i, tree in enumerate(trees):
        rows = (leaf := tree.leaf_of(exact_trees.X)) == leaf[0]
        np.testing.assert_array_equal(samples["nugget"][i] == samples["nugget"][i, 0], rows)
        own = [samples[name][i, 0] for name in ("lengthscale", "nugget", "smoothness")]
        hyper = *own[:2], 4.0, samples["variance_scale"][i], 2.0, own[2:]
        dense, y = DenseLeaf(exact_trees.SCALED[rows], None, hyper, "adaptive"), values[i, rows]
        squares = y @ np.linalg.solve(dense.K + 2.0 * dense.F @ dense.F.T, y)
        levels.append(stats.f.cdf(squares / len(y) * dense.a / dense.g, len(y), dense.a))
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert np.corrcoef(samples["lifetime"], [tree.n_leaves for tree in trees])[0, 1] > 0.2


@pytest.mark.parametrize("term", [None, "new leaf"])
def test_calibration_fails_only_a_broken_sampler(term, monkeypatch):
    calibration.remove(monkeypatch.setattr, term)
    check = mt.calibrate(exact_trees.model(calibration.prior), exact_trees.X, 60, thin=20)
    least = min(check.p_values.values())
    assert least > 1e-4 if term is None else least < 1e-5
    assert {"log likelihood", "leaves", "variance_scale", "lengthscale[2]"} <= set(check.ranks)
    matplotlib.use("agg")
    legend = [text.get_text() for text in mt.plot.ranks(check).get_legend().get_texts()]
    if term:
        assert str(check).startswith("Failed")
        assert "leaves" in check.failed
        assert "leaves" in legend


def test_the_verdict_has_few_false_alarms():
    rng, alarms = np.random.default_rng(0), []
    for power in [1] * 200 + [1.5] * 30:
        ranks = (6 * rng.random((3, 200)) ** power).astype(int)
        alarms.append(not Calibration(dict(zip("abc", ranks, strict=True)), 5).passed)
    assert np.mean(alarms[:200]) < 0.04 < 0.7 < np.mean(alarms[200:])
    assert Calibration({"a": np.zeros(4, int)}, 1).p_values == {"a": pytest.approx(2 / 2**4)}


def test_arviz_has_a_row_for_each_site_and_leaf(posterior):
    exported, samples = posterior.to_arviz(), posterior.samples
    with np.errstate(all="ignore"):
        rows = list(arviz.summary(exported).index)
    assert len(rows) == 2 * 5 + 2
    assert "lengthscale[1, x[0]]" in rows
    for leaf, row in enumerate([X[:, 1].argmin(), X[:, 1].argmax()]):
        nuggets = exported.posterior["nugget"].values[..., leaf].T.ravel()
        np.testing.assert_array_equal(nuggets, samples["nugget"][:, row])


def test_arviz_has_each_points_likelihood_given_the_others(posterior):
    draws, found = posterior._record, posterior.to_arviz().log_likelihood["y"].values[-1, -1]
    x, y = draws.data.scaled_x, (Y - Y.mean()) / np.ptp(Y)
    slots = np.array([slot_of(draws.trees[-1], *point) for point in zip(X, x, strict=True)])
    for row, slot in enumerate(slots):
        hyper = [values[-1, slot] for values in draws.hyper]
        sets = slots == slot, (slots == slot) & (np.arange(30) != row)
        whole, rest = (DenseLeaf(x[s], y[s], hyper, "adaptive").log_likelihood() for s in sets)
        assert found[row] == pytest.approx(whole - rest - np.log(np.ptp(Y)), abs=1e-4)


def test_arviz_sees_steps_that_are_far_too_long(posterior, monkeypatch):
    usual = posterior.to_arviz().sample_stats
    assert usual["acceptance_rate"].mean() > 0.6
    assert usual["diverging"].mean() < 0.1
    assert 0 < usual["tree_acceptance_rate"].mean() < 1
    monkeypatch.setattr(Tuning, "step_size", lambda self, tree, rows: np.full(len(tree), 50.0))
    wild = mt.TreedGP(draws=40, thin=2).fit(X, Y).to_arviz().sample_stats
    assert wild["acceptance_rate"].mean() < 0.1
    assert wild["diverging"].mean() > 0.8


def test_arviz_numbers_the_rows_as_they_were_given():
    with pytest.warns(UserWarning, match="row 7"):
        posterior = mt.TreedGP(draws=40).fit(X, X[:, 0] + 5 * (np.arange(30) == 7))
    assert posterior.to_arviz().log_likelihood["row"].values.tolist() == [*range(7), *range(8, 30)]


def test_prior_draws_have_the_noise_of_their_scales():
    """A leaf of one constant, seen twice at each point."""
    model = mt.TreedGP(kernel="none", mean="constant", max_leaves=1, likelihood="student-t")
    values, _, samples = model.sample_prior(np.tile(X, (2, 1)), 20, noise=True, full=True)
    variances = np.add(*np.hsplit(samples["noise_scale"], 2))
    squares = np.subtract(*np.hsplit(values, 2)) ** 2 / variances
    shares = squares[:, 0::2] / (squares[:, 0::2] + squares[:, 1::2])
    assert stats.kstest(shares.ravel(), stats.beta(0.5, 0.5).cdf).pvalue > 1e-3
    raw = squares * variances / squares.mean(axis=1, keepdims=True)
    assert stats.spearmanr(raw.ravel(), variances.ravel()).statistic > 0.1
