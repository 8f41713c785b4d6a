"""The user's own searches and acquisition function, and a result's surrogate."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import mads_tgp_jax as mt

BOUNDS = [(-2, 2), (1, 1), (-2, 2)]


def bowl(x):
    return 100 + (x[0] - 0.3) ** 2 + (x[2] + 0.7) ** 2, [x[0] - 1]


class Knowing:
    def propose(self, state):
        np.testing.assert_array_equal(state.f, [bowl(x)[0] for x in state.x])
        yield state.best
        yield [9.0, 1.0, 0.123]
        yield [0.3, 1.0, -0.7]


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
def test_a_search_of_your_own(method):
    history = mt.minimize(
        bowl, None, BOUNDS, method=method, max_evals=14, searches=[Knowing()]
    ).history
    proposed = history.x[np.array(history.step) == "Knowing"]
    np.testing.assert_allclose(proposed[:2], [[2, 1, 0.123], [0.3, 1, -0.7]])


def test_a_search_that_fails_or_never_ends_cannot_end_the_run():
    def endless(state):
        while True:
            yield state.rng.uniform(state.lower, state.upper)

    options = {"method": "mads", "max_evals": 60, "searches": [lambda state: [[0.0]], endless]}
    with pytest.warns(RuntimeWarning, match="your search 'lambda' failed.*3 finite numbers"):
        assert {"endless", "poll"} <= set(mt.minimize(bowl, None, BOUNDS, **options).history.step)


@pytest.mark.parametrize("method", ["hybrid", "tgp"])
def test_an_acquisition_sees_every_output_in_the_users_units(method):
    def contour(mean, deviation):
        return -jnp.abs(mean[0] - 101) - jnp.abs(mean[1] + 0.5)

    options = {"method": method, "max_evals": 45, "n_initial": 20, "acquisition": contour}
    history = mt.minimize(bowl, None, BOUNDS, **options).history
    chosen = np.array(history.step) == "acquisition"
    assert (np.abs(history.f - 101) + np.abs(history.c[:, 0] + 0.5))[chosen][:2].max() < 0.4


class Refitting(mt.TreedGP):
    def fit(self, *arguments):
        return super().fit(*arguments)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"surrogate": Refitting()}, "overrides fit"),
        ({"acquisition": lambda mean, deviation: np.array(mean)}, "must be a JAX function"),
        ({"acquisition": jnp.subtract, "method": "mads"}, "uses no treed GP"),
        ({"searches": [Knowing]}, "it is a class"),
        ({"searches": [lambda: []]}, "propose"),
    ],
)
def test_what_a_run_cannot_use_is_refused_before_any_evaluation(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mt.minimize(pytest.fail, None, BOUNDS, **options)


@pytest.mark.slow
def test_a_results_surrogate():
    def fun(x):
        return None if x[0] < -1.9 else (x @ x, [x[0] - 1])

    result = mt.minimize(fun, None, [(-2, 2)] * 2, method="mads", max_evals=30, n_initial=30)
    result = pickle.loads(pickle.dumps(result))
    assert result.surrogate().predict([1.0, 1.0])[0] == pytest.approx(2, abs=0.01)
    assert result.surrogate(0).predict([0.5, 1.0])[0] == pytest.approx(-0.5, abs=0.01)
