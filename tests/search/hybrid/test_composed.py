"""Goals that are made of outputs, against closed forms and SciPy's solvers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, linprog
from scipy.optimize import least_squares as scipy_least_squares

import mads_tgp_jax as mt
from mads_tgp_jax.search.hybrid.bayesian import data
from mads_tgp_jax.search.hybrid.bayesian.composed import Coding, ComposedSurrogate
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel

T = np.linspace(0, 4, 25)
BOX = [(-3, 4)] * 3
A = np.vander(T / 2 - 1, 3)
Y = np.exp(T / 4) + 0.1 * np.sin(9 * T)


@pytest.fixture
def local(without_treed_gps, monkeypatch):
    fitter = "mads_tgp_jax.search.hybrid.bayesian.fitter.SurrogateFitter"
    monkeypatch.setattr(f"{fitter}._fit_easy_data", lambda *_: None)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - 2 * np.exp(-0.7 * T) - 0.02 * np.cos(7 * T)


def test_a_models_prediction_is_its_quadratic_and_its_remainder():
    rng = np.random.default_rng(0)
    u, step = rng.normal(size=(12, 3)), rng.normal(size=3) / 2
    rise = np.column_stack([np.sin(u @ [1, 2, 3]), np.abs(u[:, 0]), rng.normal(size=12)])
    model = QuadraticModel(u, rise)
    assert model.predict(step) == pytest.approx(model.rise(step) + model.error(step)[0])


def test_an_ill_posed_linear_fit_is_solved_once_the_region_holds_it(local):
    matrix = np.vander(1 + T / 100, 3)  # Its condition number is about 10⁵.
    fit = mt.least_squares(lambda x: matrix @ (x - [2, -1, 3]), bounds=BOX, max_evals=12)
    assert fit.history.x[0].tolist() == [0.5] * 3
    assert fit.x == pytest.approx([2, -1, 3], abs=1e-3)


def test_a_fit_has_scipys_answer_and_fields(local):
    bounds, seen = Bounds([0, 0, 0.05], [5, 2, 1]), []
    fit = mt.least_squares(decay, bounds=bounds, max_evals=30, callback=seen.append)
    expected = scipy_least_squares(decay, [1, 1, 0.5], bounds=bounds)
    assert fit.x == pytest.approx(expected.x, abs=1e-3)
    assert fit.cost == pytest.approx(expected.cost, rel=1e-4)
    assert fit.fun.tolist() == decay(fit.x).tolist() == seen[-1].fun.tolist()


def test_a_fit_resumes_as_if_it_had_not_stopped(local, tmp_path):
    options = {"bounds": [(0, 5), (0, 2), (-1, 1)], "journal": tmp_path / "fit.jsonl"}
    mt.least_squares(decay, max_evals=7, **options)
    resumed = mt.least_squares(decay, max_evals=12, **options)
    whole = mt.least_squares(decay, bounds=options["bounds"], max_evals=12)
    assert resumed.history.x == pytest.approx(whole.history.x)


@pytest.mark.parametrize("wrap", [float, np.atleast_1d])
def test_a_lone_number_is_a_residual(wrap, local):
    fit = mt.least_squares(lambda x: wrap(x[0] - 1), bounds=[(-3, 4)], max_evals=5)
    assert (fit.x, fit.fun.shape) == (pytest.approx([1], abs=1e-4), (1,))


@pytest.mark.parametrize("bounds", [([0, 0], [1, 2]), ((0, 1), (2, 3))])
def test_bounds_that_could_be_scipys_are_refused(bounds):
    with pytest.raises(ValueError, match="Bounds"):
        mt.least_squares(decay, [0.5, 0.5], bounds)


@pytest.mark.parametrize("bounds", [([0, 0, 0], [5, 5, 5]), (0, np.inf), (0, [5, 5, 5])])
def test_bounds_that_can_only_be_scipys_are_taken(bounds, local):
    fit = mt.least_squares(lambda x: x - [-1, 2, 1], [1, 1, 1], bounds, max_evals=15)
    assert fit.x == pytest.approx([0, 2, 1], abs=1e-3)


@pytest.mark.parametrize("goal", ["max(abs(r))", "sum(abs(r))"])
def test_a_kinked_goal_of_linear_outputs_is_a_linear_program(goal, local):
    slack = np.ones((len(T), 1)) if "max" in goal else np.eye(len(T))
    rows, costs = np.block([[A, -slack], [-A, -slack]]), [0] * 3 + [1] * slack.shape[1]
    least = linprog(costs, rows, np.append(Y, -Y), bounds=(None, None)).fun
    found = mt.minimize(lambda x: {"r": A @ x - Y}, bounds=BOX, objectives=goal, max_evals=30)
    assert found.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("equal", [False, True])
def test_a_limit_on_a_vector_binds_at_several_entries(equal, local):
    costs, pinned = A.mean(axis=0), {"A_eq": [[1, 1, 0]], "b_eq": [1]} if equal else {}
    found = mt.minimize(
        lambda x: {"fit": A @ x, "above": A @ x - Y, "both": x[0] + x[1]},
        bounds=BOX,
        objectives="mean(fit)",
        constraints=["above >= 0", "both == 1"][: 1 + equal],
        max_evals=45,
    )
    assert found.fun == pytest.approx(linprog(costs, -A, -Y, bounds=BOX, **pinned).fun, rel=1e-4)


def test_a_front_of_composed_objectives(local):
    found = mt.minimize(
        lambda x: {"r": x, "s": x - 1},
        bounds=[(-2, 3)] * 2,
        objectives=["sum(r**2)", "max(abs(s))"],
        max_evals=25,
    )
    squares, worst = found.front.f.T
    assert np.median(np.abs(np.sqrt(squares / 2) + worst - 1)) < 0.05


@pytest.mark.parametrize("method", ["mads", "quadratic"])
def test_no_search_calls_where_a_known_objective_cannot_win(method):
    history = mt.minimize(
        lambda p: {"area": p["a"] * p["b"]},
        bounds={"a": (0, 5), "b": (0, 5)},
        objectives="a + 2 * b",
        constraints=["area >= 2"],
        method=method,
        max_evals=60,
    ).history
    best = np.minimum.accumulate(np.where(history.feasible, history.f, np.inf))
    assert (history.f[1:] < best[:-1])[~np.isin(history.step[1:], ["design", "control"])].all()
    assert best[-1] < 4.5


@pytest.mark.slow
def test_the_treed_gp_of_the_parts_gives_each_its_own_kriging_mean(monkeypatch):
    models, predict = [], ComposedSurrogate.predict
    monkeypatch.setattr(
        ComposedSurrogate, "predict", lambda m, x: models.append(m) or predict(m, x)
    )
    found = mt.minimize(
        lambda p: {"load": np.sin(T / 3) * p["a"] + np.cos(T / 3) * p["b"] ** 2},
        bounds={"a": (0, 5), "b": (0, 5)},
        objectives="a + b",
        constraints=["load >= 1"],
        max_evals=25,
    )
    assert found.success
    model, points = models[-1], np.random.default_rng(0).uniform(0, 5, (5, 2))
    for part in (0, 24):
        scaling = model.structure.scaling._replace(level=model.z[:, part].mean())
        alone = replace(
            model, warped=model.z[:, part], structure=model.structure._replace(scaling=scaling)
        )
        expected = OutputSurrogate.predict(alone, points).mean
        assert model._kriged(points)[0][..., part] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_parts_that_move_together_do_not_cancel_in_their_mix(sign, local, monkeypatch):
    states, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(data, "trainings", lambda state, *_: states.append(state) or {})
    mt.minimize(
        lambda x: {"w": x[0] * np.array([1, sign]) + 0.05 * rng.normal(size=2)},
        bounds=BOX,
        objectives="max(w)",
        n_initial=10,
        max_evals=12,
    )
    state, rows = states[0], np.arange(10)
    coding = Coding.of(state, 0, data.Training(rows, Warp(0.0, 1.0), True))
    mixed = coding.coded(state, rows) @ coding.mix
    assert abs(np.corrcoef(mixed, state.cache.points()[rows, 0])[0, 1]) > 0.99
