"""The default method as a whole."""

import dataclasses

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.search import models

SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def test_it_is_the_default_and_needs_few_evaluations():
    result = mt.minimize(lambda x: (x.sum(), [x @ x - 1]), bounds=SQUARE, max_evals=60)
    assert "trust region" in result.history.step
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)


def test_every_search_and_the_poll_get_a_turn_and_a_plateau_ends_nothing():
    def fun(x):
        return min(0.0, np.sum((x - [1.5, -1.4]) ** 2) - 0.16)

    result = mt.minimize(fun, [-1, 1], SQUARE, n_initial=0, max_evals=250, min_mesh_size=1e-2)
    assert result.fun == pytest.approx(-0.16, abs=1e-6)
    assert {"poll", "probe", "improvement", "oracle", "regime", "restart"} < set(
        result.history.step
    )
    assert result.nfev == 250


def test_it_leaves_the_first_basin():
    def fun(x):
        return min(np.sum((x + 1) ** 2), 4 * np.sum((x - 1.2) ** 2) - 1)

    options = {"n_initial": 0, "max_evals": 150}
    assert mt.minimize(fun, [-1.2, -1.2], SQUARE, method="mads", **options).fun > -0.1
    assert mt.minimize(fun, [-1.2, -1.2], SQUARE, **options).fun < -0.999


@pytest.mark.parametrize("beyond", [None, 1e12])
def test_it_follows_the_edge_of_a_failure_or_a_penalty(beyond):
    result = mt.minimize(lambda x: beyond if x.sum() < 1 else bowl(x), bounds=SQUARE, max_evals=150)
    assert result.fun == pytest.approx(0.98, abs=0.01)


def test_a_users_surrogate_is_the_one_fitted_and_its_failure_ends_nothing(monkeypatch):
    seen, model = set(), mt.TreedGP(prior="saas")

    def fail(model, *rest):
        seen.add(model)
        raise ArithmeticError("diverged")

    monkeypatch.setattr(models, "Fit", fail)
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = mt.minimize(bowl, bounds=SQUARE, max_evals=40, surrogate=model)
    assert seen == {dataclasses.replace(model, device="cpu")}
    assert result.fun < 1e-8
