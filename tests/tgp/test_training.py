"""Params that optax fits, and factors."""

import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import optimize, special, stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.options import parts_of
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.training import with_training_error

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

RNG = np.random.default_rng(0)
X, NEW = np.linspace(-0.5, 0.5, 30), RNG.uniform(-0.5, 0.5, 9)
Y = np.sin(14 * X) + 2 * X + 0.1 * RNG.normal(size=30)
Y = (Y - Y.mean()) / np.ptp(Y)  # Both are in the model's own units.


class Line(NamedTuple):
    level: float
    slope: float


def prior(n_inputs):
    numpyro.sample("nugget", dist.LogNormal(-4.0, 1.0))
    width = numpyro.param("width", 0.2, constraint=constraints.positive)
    numpyro.factor("penalty", -20 * width)


def kernel(u, v, width):
    return jnp.exp(-(((u[0] - v[0]) / width) ** 2) / 2)


def mean(x):
    line = numpyro.param("line", Line(0.0, 0.0))
    return line.level + line.slope * x[0]


MODEL = mt.TreedGP(prior=prior, kernel=kernel, mean=mean, units="box", max_leaves=1, draws=16)


def covariance(a, b, width):
    return np.exp(-(((a[:, None] - b) / width) ** 2) / 2)


def log_marginal(values):
    """Of the log width, the level and the slope, with the nugget integrated out by quadrature."""
    width, logs = np.exp(values[0]), np.linspace(-8, 0, 25)
    shapes = [0.1 / 5 * (covariance(X, X, width) + np.exp(log) * np.eye(30)) for log in logs]
    terms = [stats.multivariate_t(values[1] + values[2] * X, s, df=5).logpdf(Y) for s in shapes]
    return special.logsumexp(terms + stats.norm.logpdf(logs, -4, 1)) - 20 * width


@pytest.fixture(scope="module")
def posterior():
    return MODEL.fit(X, Y)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_params_reach_the_maximum_of_the_marginal_likelihood(posterior, optimizer):
    params = (replace(MODEL, optimizer=optimizer).fit(X, Y) if optimizer else posterior).params
    most = -optimize.minimize(lambda v: -log_marginal(v), [-2, 0, 0]).fun
    assert log_marginal([np.log(0.2), 0, 0]) < most - 5
    assert log_marginal([np.log(params["width"]), *params["line"]]) > most - 0.5


def test_predictions_use_the_trained_values_which_no_draw_holds(posterior):
    width, (level, slope) = posterior.params["width"], posterior.params["line"]
    matrices = [covariance(X, X, width) + n * np.eye(30) for n in posterior.samples["nugget"][:, 0]]
    weights = np.mean([np.linalg.solve(m, Y - level - slope * X) for m in matrices], axis=0)
    expected = level + slope * NEW + covariance(NEW, X, width) @ weights
    np.testing.assert_allclose(posterior.predict(NEW)[0], expected, atol=1e-6)
    assert list(posterior.samples) == ["nugget"]
    assert draws_of(posterior).hyper.sites.size == 0


def test_params_are_stored_and_a_warm_start_goes_on_from_them(posterior, tmp_path, monkeypatch):
    posterior.save(tmp_path / "fit.npz")
    loaded = mt.Posterior.load(tmp_path / "fit.npz", kernel=kernel, mean=mean)
    for other in (loaded, pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_array_equal(other.predict(NEW), posterior.predict(NEW))
    monkeypatch.setattr("mads_tgp_jax.tgp.training.ROUNDS", 1)
    warm = replace(MODEL, optimizer=optax.set_to_zero()).fit(X, Y, warm_start=loaded).params
    assert isinstance(warm["line"], Line)
    np.testing.assert_allclose(jax.tree.leaves(warm), jax.tree.leaves(posterior.params))


def test_the_error_of_training_adds_to_the_variance_at_new_points(posterior):
    draws = draws_of(posterior)
    params = draws.covariance.params._replace(excess=np.full(30, 0.5))
    draws = replace(draws, covariance=replace(draws.covariance, params=params))
    with float64():
        wider = with_training_error(draws)
    (mean, variance), before = mt.Posterior(wider).predict(NEW), posterior.predict(NEW)
    np.testing.assert_allclose(mean, before[0])
    np.testing.assert_allclose(variance, before[1] + 0.5)


def test_the_deep_kernel_of_the_docs_learns_its_feature_and_covers_new_points():
    pytest.importorskip("flax")
    page, names = (Path(__file__).parents[2] / "docs/training.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert sum(w.size for w in jax.tree.leaves(names["posterior"].params)) > 2000
    new = np.random.default_rng(1).random((300, 6))
    (mean, variance), truth = names["posterior"].predict(new), names["simulate"](new)
    assert np.std(mean - truth) < 0.25 * truth.std()  # The default's is twice that.
    assert np.mean(np.abs(mean - truth) < 1.645 * np.sqrt(variance)) > 0.8


def test_a_factor_on_a_leafs_site_keeps_its_integral_at_1_and_any_other_counts_once():
    def tilted(n_inputs):
        z = numpyro.sample("z", dist.Normal())
        numpyro.deterministic("nugget", jnp.exp(z))
        numpyro.factor("tilt", 7 + z / 2)  # This makes z normal with a mean of ½.
        numpyro.factor("constant", 3.0)

    parameters = parts_of(mt.TreedGP(prior=tilted, kernel=lambda u, v: 1.0, units="box"), 1)[0]
    with float64():
        found = parameters.constrained(z := np.array([[-1.0], [2.0]]))
        with pytest.raises(ValueError, match="factor 'tilt' changes the distribution"):
            parameters.draw(np.zeros((1, 2), int))
    np.testing.assert_allclose(found.log_leaf[:2], stats.norm.logpdf(z[:, 0], 0.5), atol=0.03)
    np.testing.assert_allclose(found.log_shared, 3)


def test_a_param_that_is_given_a_value_is_fixed_and_one_that_nothing_reads_warns():
    fixed = replace(MODEL, mean=lambda x: handlers.substitute(mean, {"line": Line(1.0, 2.0)})(x))
    assert list(parts_of(fixed, 1).covariance.params.values) == ["width"]
    idle = replace(MODEL, prior=lambda n: [prior(n), numpyro.param("idle", {"a": 1.0})])
    with pytest.warns(UserWarning, match="'idle' does not reach the likelihood"):
        parts_of(idle, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"optimizer": optax.adam}, "must be an optax transformation"),
        ({"mean": lambda x: numpyro.param("a", 0.0, constraint=constraints.positive)}, "strictly"),
        ({"mean": lambda x: numpyro.factor("penalty", x[0])}, "call it in the prior"),
        (
            {"prior": lambda n: [prior(n), numpyro.param("a", Line(0, 0))], "mean": lambda x, a: 0},
            "made of dicts, lists and tuples",
        ),
    ],
)
def test_what_cannot_be_trained_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        parts_of(replace(MODEL, **options), 1)
