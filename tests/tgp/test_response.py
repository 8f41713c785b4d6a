"""Floors, ceilings and the log scale; and climbing from a sweep's best points."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.comparison import Comparison
from mads_tgp_jax.tgp.data import Readings, check_data
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws, Outliers
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.kernels import KERNELS
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.response import forms_of, with_stand_ins
from mads_tgp_jax.tgp.trees.tree import Leaf

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((60, 2))
SMOOTH = np.sin(4 * X[:, 0]) + X[:, 1]
LINKS = {
    "floor": Link.of(SMOOTH, False, 0.3, None),
    "both limits": Link.of(SMOOTH, False, -0.2, 0.9),
    "log": Link.of(np.ones(1), True, None, None),
    "log with zeros and a ceiling": Link.of(np.array([0.0, 1.5]), True, 0.0, 3.0),
}


def leak(x):
    return np.maximum(np.sin(3 * x[:, 0]) * (1 + x[:, 1]) - 0.8, 0)


def decay(x):
    return np.exp(-23 * x[:, 0] + x[:, 1])


def by_hand(data, lengthscale=0.25, nugget=1e-2):
    """One draw of one leaf, with σ² held at 0.1."""
    values = (np.full((1, 1), value) for value in (nugget, 1e8, 1e7, 1.0))
    hyper = Hyper(np.full((1, 1, 2), lengthscale), *values, np.zeros((1, 1, 0)))
    covariance = Covariance(KERNELS["separable"], noise=data.noise_kind)
    return Draws(
        data, covariance, [Leaf(0)], hyper, {}, np.full((1, 1), 1e8), np.zeros(1), [None], []
    )


def expectation(function, mean, deviation, breaks):
    def integrand(u):
        return float(function(np.array(mean + deviation * u))) * np.exp(-u * u / 2)

    points = [u for z in breaks if abs(u := (z - mean) / deviation) < 12]
    return integrate.quad(integrand, -12, 12, points=points)[0] / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize(("mean", "deviation"), [(0.4, 0.5), (-1.0, 1.2), (2.0, 0.3), (0.5, 1e-4)])
def test_moments_and_improvement_match_quadrature(link, mean, deviation):
    given, breaks = (np.array(mean), np.array(deviation**2)), [link.low, link.high]
    first = expectation(link, mean, deviation, breaks)
    second = expectation(lambda z: (link(z) - first) ** 2, mean, deviation, breaks)
    np.testing.assert_allclose(link.moments(*given), [first, second], rtol=1e-6, atol=1e-14)
    for f_min in (-1.0, 0.3, 0.6, 2.0, 5.0):
        ends = [*breaks, link.latent(np.array(f_min))]
        gain = expectation(lambda z, f=f_min: max(f - link(z), 0), mean, deviation, ends)
        assert link.improvement(*given, f_min) == pytest.approx(gain, rel=1e-6, abs=1e-14)


def forms(y, x=X, **options):
    found = forms_of(mt.TreedGP(**options), check_data(x, y))
    return [(*form.link.options.values(), form.readings.is_censored) for form in found]


@pytest.mark.parametrize(
    "y",
    [
        SMOOTH,
        1.0 * (SMOOTH > 1),
        np.floor(2 * SMOOTH),
        np.rint(3 * leak(X)),
        SMOOTH.round(1),
        1e-4 + ((X - X[0]) ** 2).sum(axis=1),
        np.full(len(X), 3.0),
    ],
    ids=["smooth", "two values", "terraces", "counts", "rounded", "a bowl", "constant"],
)
def test_other_data_are_fitted_once_and_as_they_are(y):
    assert forms_of(mt.TreedGP(), data := check_data(X, y)) == [data]


def test_the_ties_of_a_converged_search_are_no_floor():
    x = np.vstack([X, 0.4 + 1e-4 * NEW[:9]])
    assert forms((((x - 0.4) ** 2).sum(axis=1) - 1).round(6), x) == [("linear", None, None, False)]


def test_the_options_state_the_form():
    assert forms(-leak(X)) == [("linear", None, 0, False), ("linear", None, 0, True)]
    assert forms(leak(X), floor=None) == [("linear", None, None, False)]
    assert forms(SMOOTH, floor=-5) == [("linear", -5, None, False)]
    assert forms(decay(X), response="linear") == [("linear", None, None, False)]
    assert forms(decay(X), mean=lambda x: x) == [("linear", None, None, False)]
    assert forms(2 + SMOOTH, response="log") == [("log", None, None, False)]
    assert forms(decay(X).round(6))[-1] == ("log", 0, None, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": 0}, "below floor=0"),
        ({"ceiling": 1}, "above ceiling=1"),
        ({"response": "log"}, "has no logarithm"),
        ({"response": "sqrt"}, "response must be"),
        ({"floor": True}, "floor must be a finite number"),
    ],
)
def test_a_form_that_the_data_contradict_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mt.TreedGP(**options).fit(X, SMOOTH)


def test_a_stand_in_gives_the_moments_of_the_truncated_prediction():
    """With one censored reading, expectation propagation is exact."""
    y = SMOOTH.copy()
    y[0] = floor = SMOOTH.min() - 0.01
    data = check_data(X, y).of_readings(Readings(y, None, Link.of(y, False, floor, None), True))

    def latent(data):
        plain = data.but(readings=Readings(data.y, 0 * y, Link()))
        return np.ravel(mt.Posterior(by_hand(plain, 0.05, 1e-10)).predict(X[0]))

    with float64():
        after = latent(with_stand_ins(by_hand(data, 0.05, 1e-10), data))
    mean, variance = latent(data.but(noise_variance=1e9 * data.noise_variance))
    cut = stats.truncnorm(-np.inf, (floor - mean) / variance**0.5, mean, variance**0.5)
    np.testing.assert_allclose(after, [cut.mean(), cut.var()], rtol=2e-3)


class TestEveryAnswerIsInTheUnitsOfTheResponse:
    """Beside the same draw of the latent variable, whose predictions are normal."""

    y = np.maximum(np.exp(2 * SMOOTH), 1.5)
    link = Link.of(y, True, 1.5, None)
    data = check_data(X, y).of_readings(Readings(y, None, link))
    posterior = mt.Posterior(by_hand(data))
    latent = mt.Posterior(by_hand(check_data(X, data.y)))

    def test_moments_quantiles_and_improvement(self):
        normal = self.latent.predict(NEW)
        np.testing.assert_allclose(self.posterior.predict(NEW), self.link.moments(*normal))
        gain = self.posterior.expected_improvement(NEW, 4.0)
        np.testing.assert_allclose(gain, self.link.improvement(*normal, 4.0), atol=1e-12)
        assert not self.posterior.expected_improvement(NEW).any()
        lower = self.link(normal[0] - 2 * np.sqrt(normal[1]))
        np.testing.assert_allclose(self.posterior.quantiles(NEW, stats.norm.cdf(-2)), lower)
        np.testing.assert_allclose(self.posterior.best(NEW, 60, "lcb").scores, np.sort(lower))

    def test_the_density_and_the_floors_probability_sum_to_one(self):
        point = NEW[np.abs(self.latent.predict(NEW)[0] - self.link.low).argmin()]
        y = np.append([1.0, 1.5], np.geomspace(1.5 + 1e-9, 200, 500))
        logs = self.posterior.log_density(np.tile(point, (len(y), 1)), y)
        assert logs[0] == -np.inf
        assert 0.1 < (at_floor := np.exp(logs[1])) < 0.9
        assert at_floor + integrate.simpson(np.exp(logs[2:]), x=y[2:]) == pytest.approx(1, abs=1e-4)

    def test_samples_and_paths(self):
        for draw in (lambda fit: fit.sample(NEW), lambda fit: fit.paths()(NEW)):
            np.testing.assert_allclose(draw(self.posterior), self.link(draw(self.latent)))

    def test_gradients_and_the_pure_function(self):
        steps = 1e-6 * np.eye(2)
        means = [self.posterior.predict(NEW + step)[0] for step in (*steps, *-steps)]
        slopes = np.subtract(means[:2], means[2:]).T / 2e-6
        np.testing.assert_allclose(self.posterior.mean_gradient(NEW), slopes, atol=1e-5)
        with jax.enable_x64(True):
            predict, model = self.posterior.to_jax()
            np.testing.assert_allclose(predict(model, NEW), self.posterior.predict(NEW), atol=1e-9)

    def test_a_picture_has_the_readings_on_a_log_axis(self):
        ax = mt.plot.surrogate(self.posterior, inputs=0, ax=Figure().subplots())
        assert ax.get_yscale() == "log"
        np.testing.assert_array_equal(ax.collections[-1].get_offsets()[:, 1], self.y)

    def test_variance_reduction(self):
        """The same share of a reference point's variance is removed."""
        y = NEW[[self.latent.predict(NEW)[0].argmax()]]
        found, normal = (
            fit.variance_reduction(NEW, y) / fit.predict(y)[1]
            for fit in (self.posterior, self.latent)
        )
        np.testing.assert_allclose(found, normal)

    def test_a_row_that_was_left_out_is_scored_but_decides_no_comparison(self):
        wrong = Outliers(np.array([2]), NEW[:1], np.array([-7.0]), np.full(1, np.nan))
        posterior = mt.Posterior(replace(by_hand(self.data), outliers=wrong))
        np.testing.assert_array_equal(posterior.y, np.insert(self.y, 2, -7))
        np.testing.assert_array_equal(posterior.X[posterior.outliers], NEW[:1])
        found, clean = (fit.leave_one_out(refit=False) for fit in (posterior, self.posterior))
        assert found.log_density[2] == -np.inf
        assert found.mean[2] == pytest.approx(posterior.predict(NEW[0], noise=True)[0][0])
        assert Comparison({"a": found}, posterior.y) == Comparison({"a": clean}, self.y)

    def test_leave_one_out(self):
        found, normal = (fit.leave_one_out(refit=False) for fit in (self.posterior, self.latent))
        at_floor = self.y == 1.5
        deviations = np.sqrt(normal.variance)
        below = stats.norm.logcdf(np.log(1.5), normal.mean, deviations)
        logs = np.where(at_floor, below, normal.log_density - np.log(self.y))
        np.testing.assert_allclose(found.log_density, logs, atol=1e-5)
        mean, deviation = normal.mean[row := self.y.argmax()], deviations[row]
        draws = self.link(stats.norm.ppf((np.arange(2000) + 0.5) / 2000, mean, deviation))
        crps = np.abs(draws - self.y[row]).mean() - np.abs(draws - draws[:, None]).mean() / 2
        assert (found.mean[row], found.crps[row]) == pytest.approx((draws.mean(), crps), rel=5e-3)
        # A model without the floor is scored there by its probability too.
        unaware = replace(normal, level=np.exp(below), log_density=np.where(at_floor, 99.0, logs))
        table = Comparison({"floor": found, "none": unaware}, self.y)
        assert table["none"]["log_density"] == pytest.approx(found.log_density.mean(), abs=1e-5)


def test_ties_at_a_floor_are_censored_by_default():
    posterior = mt.TreedGP().fit(X, leak(X))
    assert posterior.response == {"response": "linear", "floor": 0, "ceiling": None}
    np.testing.assert_array_equal(posterior.y, leak(X))
    mean, variance = posterior.predict(NEW, noise=True)
    assert np.abs(mean - leak(NEW)).mean() < 0.003  # As they are, the ties give about 0.015.
    assert np.median(variance) < 0.01**2  # No new reading has the noise of a stand-in.
    assert posterior.quantiles(NEW, 0.01, noise=True).min() == 0
    copy = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(copy.predict(NEW, noise=True), (mean, variance))


def test_many_decades_are_modelled_by_their_logarithm_by_default():
    posterior = mt.TreedGP().fit(X, decay(X))
    assert "log scale" in repr(posterior)
    np.testing.assert_allclose(posterior.predict(NEW)[0], decay(NEW), rtol=0.01)
    assert posterior.best(NEW, by="mean").indices[0] == decay(NEW).argmin()


def test_refining_reaches_the_maximum_within_the_box():
    posterior = mt.Posterior(by_hand(check_data(X, SMOOTH)))

    def score(mean, deviation):
        return np.log(10 + mean) - deviation

    swept, found = (posterior.best(NEW, 3, score, refine=refine) for refine in (False, True))

    def loss(x):
        mean, variance = posterior.predict(x)
        return -score(mean, np.sqrt(variance))[0]

    box = list(zip(NEW.min(axis=0), NEW.max(axis=0), strict=True))
    top = optimize.minimize(loss, swept.points[0], bounds=box, method="Nelder-Mead", tol=1e-9)
    assert found.scores[0] > -top.fun - 1e-6 > swept.scores[0]
    assert (found.scores >= swept.scores).all()
    np.testing.assert_allclose(found.scores, [-loss(x) for x in found.points])
    assert ((NEW.min(axis=0) <= found.points) & (found.points <= NEW.max(axis=0))).all()
    assert np.abs(found.points[1:] - found.points[0]).max(axis=1).min() > 1e-3


def test_refining_keeps_whole_numbers():
    x, new = (np.column_stack([a[:, 0], np.rint(9 * a[:, 1])]) for a in (X, NEW))
    found = mt.Posterior(by_hand(check_data(x, SMOOTH))).best(new, 3, "deviation", refine=True)
    np.testing.assert_array_equal(found.points[:, 1], new[found.indices, 1])
