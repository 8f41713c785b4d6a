"""The default method as a whole."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_info, threadpool_limits

import mads_tgp_jax as mt
from mads_tgp_jax.search import models
from mads_tgp_jax.search.hybrid.local import trust_region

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
    assert {"poll", "probe", "improvement", "oracle", "gap", "basin"} < set(result.history.step)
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


@pytest.mark.parametrize("seed", [1, 2])
def test_no_batch_holds_the_same_experiment_twice(seed):
    optimizer = mt.Optimizer(bounds=[(0, 1)] * 4, max_evals=120, seed=seed)
    while len(batch := optimizer.ask(8)):
        assert len(batch) == 8
        assert pdist(batch).min() > 1e-5
        for x in batch:
            optimizer.tell(x, -np.exp(-4 * np.sum((x - 0.3) ** 2)))
    assert optimizer.result().fun < -1 + 1e-8


def test_the_frame_follows_the_local_search_and_the_run_knows_that_it_has_converged():
    early, late = (mt.minimize(bowl, bounds=SQUARE, max_evals=count) for count in (12, 100))
    assert late.history.frame[-1].max() < 1e-6
    assert "poll" in late.history.step
    assert (early.converged, late.converged) == (False, True)
    assert "local optimum" in late.message


def test_a_small_grid_with_two_objectives_is_searched_to_the_end():
    def fun(x):
        label, size = x.astype(int)
        return [size + [0, 1.5, -0.3, 2.2][label], (4 - size) ** 2 + [3, 0, 4.5, -0.7][label]]

    bounds = [mt.Choice(list("abcd")), mt.Integer(0, 4)]
    result = mt.minimize(fun, bounds=bounds, n_objectives=2, max_evals=40)
    assert len(np.unique(result.history.x, axis=0)) == result.nfev == 20


def test_a_front_in_pieces_on_a_face_of_the_box():
    """Zitzler, Deb and Thiele's third problem, whose front has five pieces."""

    def fun(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g - np.sqrt(x[0] * g) - x[0] * np.sin(10 * np.pi * x[0])]

    front = mt.minimize(fun, bounds=[(0, 1)] * 4, n_objectives=2, max_evals=200).front
    on_the_face = front.x[front.x[:, 1:].max(axis=1) < 1e-3, 0]
    assert set(np.digitize(on_the_face, [0.13, 0.33, 0.53, 0.73])) == set(range(5))


def test_everything_combines():
    """Labels, an equality, noise, two objectives, a known constraint, batches, an acquisition."""
    rng = np.random.default_rng(0)

    def fun(p):
        shift = {"near": [0, 0.3], "far": [0.3, 0], "poor": [1, 1]}[p["kind"]]
        f = np.add([p["a"], p["b"]], shift) + rng.normal(0, 0.01, 2)
        return f, [p["a"] ** 2 + p["b"] ** 2 - 1]

    def acquisition(mean, deviation):
        return deviation[:2].sum() - mean[:2].sum() - 5 * abs(mean[2])

    optimizer = mt.Optimizer(
        bounds={"a": (-2, 2), "b": (-2, 2), "kind": mt.Choice(["near", "far", "poor"])},
        n_objectives=2,
        equalities=[0],
        noisy=True,
        known_constraints=lambda p: -0.9 - p["a"],
        acquisition=acquisition,
        max_evals=120,
    )
    while len(batch := optimizer.ask(3)):
        for p in batch:
            optimizer.tell(p, *fun(p))
    result = optimizer.result()
    assert result.success
    assert {"acquisition", "label", "trust region", "replicate"} < set(result.history.step)
    assert result.history.x[:, 0].min() >= -0.9
    assert np.abs(result.front.c).max() <= 1e-6
    assert result.front.f.sum(axis=1).min() < -1  # The least is 0.3 - √2.


def test_a_users_surrogate_is_the_one_fitted(monkeypatch):
    seen, model = set(), mt.TreedGP(prior="saas")

    def fail(model, *rest):
        seen.add(model)
        raise ArithmeticError("diverged")

    monkeypatch.setattr(models, "Fit", fail)
    with pytest.raises(mt.SurrogateError, match="diverged"):
        mt.minimize(bowl, bounds=SQUARE, max_evals=40, surrogate=model)
    # A run holds the tree prior as it was at the first fit.
    fitted = {dataclasses.replace(own, tree_prior=model.tree_prior) for own in seen}
    assert fitted == {dataclasses.replace(model, device="cpu")}


def test_a_local_search_keeps_blas_to_one_thread_and_then_restores_it(
    monkeypatch, without_treed_gps
):
    """Its threads spin, which makes a step many times slower beside a busy simulator."""

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    inside, solve = [], trust_region.best_step
    monkeypatch.setattr(trust_region, "best_step", lambda *a: inside.append(threads()) or solve(*a))
    with threadpool_limits(2, "blas"):
        before = threads()
        mt.minimize(bowl, bounds=SQUARE, max_evals=15)
        assert (inside[0], threads()) == ({1}, before)


def test_a_model_that_predicts_exactly_keeps_the_turn():
    centre = np.linspace(-2, 3, 8)
    result = mt.minimize(
        lambda x: np.sum((x - centre) ** 2), bounds=[(-5, 5)] * 8, max_evals=35, target=1e-8
    )
    assert result.fun < 1e-8


def test_labels_alone_get_no_points_that_ignore_the_surrogate():
    effects = np.random.default_rng(0).normal(size=(3, 6))
    bounds = [mt.Choice(list("abcdef"))] * 3
    result = mt.minimize(
        lambda x: effects[range(3), x.astype(int)].sum(), bounds=bounds, max_evals=45
    )
    assert result.fun == effects.min(axis=1).sum()
    assert not {"gap", "basin", "restart"} & set(result.history.step)
