"""The parts of the default method, each against something independent, and then the whole."""

import mpmath
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

import mads_tgp_jax as mt
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.search.hybrid.local.fences import fence
from mads_tgp_jax.search.hybrid.local.step import Region, best_step
from mads_tgp_jax.search.hybrid.local.taylor import Taylor
from mads_tgp_jax.search.hybrid.wide import models
from mads_tgp_jax.search.hybrid.wide.responses import spread_out, warp_of, with_failures
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prediction import acquisition, kriging
from mads_tgp_jax.tgp.prediction.refreshed import Frozen

RNG = np.random.default_rng(0)
SQUARE = [(-2, 2), (-2, 2)]
U = RNG.uniform(-1, 1, (40, 2))
NO_PLANES = Region(np.empty((0, 2)), np.empty(0))


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def moments(pytree, x):
    scaling, model = pytree
    with float64():
        mean, variance, _ = map(np.asarray, kriging.moments(model, scaling.inputs(x)))
    return scaling.level + scaling.spread * mean, scaling.spread**2 * variance


def fitted_region(y, f_min):
    region = models.RegionModels(None, 2)
    assert region.fit(U, U, y, f_min, np.random.default_rng(0))
    return region


def test_the_taylor_model_recovers_a_quadratic():
    slope, hessian = np.array([1.0, -2.0]), np.array([[3.0, 0.5], [0.5, -1.0]])
    rise = U[:9] @ slope + np.einsum("pi,ij,pj->p", U[:9], hessian, U[:9]) / 2
    model = Taylor(U[:9], rise[:, None])
    np.testing.assert_allclose(model.slope[0], slope, atol=1e-6)
    np.testing.assert_allclose(model.hessian[0], hessian, atol=1e-6)


def test_distant_points_do_not_spoil_the_slope():
    u = np.vstack([U[:5], 30 * U[5:12]])
    rise = np.sin(u @ [0.1, 0.2])
    plain = np.linalg.lstsq(np.column_stack([u, u**2, u.prod(axis=1)]), rise)[0][:2]
    assert np.abs(plain - [0.1, 0.2]).max() > 0.1
    np.testing.assert_allclose(Taylor(u, rise[:, None]).slope[0], [0.1, 0.2], atol=0.025)


def test_the_step_solves_the_constrained_model():
    model = Taylor(U[:9], np.column_stack([U[:9].sum(axis=1), (U[:9] ** 2).sum(axis=1)]))
    step = best_step(model, np.array([-0.25]), NO_PLANES)
    np.testing.assert_allclose(step, [-(0.125**0.5)] * 2, atol=1e-4)
    walled = best_step(model, np.array([-9.0]), Region(np.array([[-1.0, 0]]), np.array([0.6])))
    np.testing.assert_allclose(walled, [-0.6, -0.8], atol=1e-4)


def test_a_fence_has_the_widest_margin():
    u = 0.3 * U[np.abs(U @ [0.6, 0.8] - 0.3) > 0.15]
    bad = u @ [0.6, 0.8] > 0.09
    normal, offset = fence(u, bad)
    signs = np.where(bad, 1, -1)
    widest = optimize.minimize(
        lambda w: w[:2] @ w[:2],
        np.zeros(3),
        constraints={"type": "ineq", "fun": lambda w: signs * (u @ w[:2] - w[2]) - 1},
    ).x[:2]
    np.testing.assert_allclose(normal, widest / np.linalg.norm(widest), atol=0.01)
    assert np.array_equal(u @ normal > offset, bad)


def test_log_ei_and_log_cdf_hold_far_into_the_tail():
    z = np.array([-300, -30, -6.1, -5.9, -1, 0, 4])
    with float64():
        log_cdf, log_gain = map(np.asarray, acquisition.log_cdf_and_gain(z))
    with mpmath.workdps(60):
        exact = [float(mpmath.log(mpmath.npdf(v) + v * mpmath.ncdf(v))) for v in z]
    np.testing.assert_allclose(log_cdf, norm.logcdf(z), atol=1e-3)
    np.testing.assert_allclose(log_gain, exact, atol=1e-3)


def test_the_cheap_model_equals_the_fit_on_its_data_and_learns_from_more():
    y = np.sin(3 * U[:, 0]) + 4 * (U[:, 1] > 0)
    posterior = mt.TreedGP(draws=4, chains=2).fit(U, y)
    frozen, new = Frozen.of(posterior._fitted), np.array([[1.8, 0.5], [0.1, -0.4]])
    before, doubt = moments(frozen.given(U, y, 48), new)
    np.testing.assert_allclose(before.mean(axis=0), posterior.predict(new)[0], atol=1e-6)
    after, less = moments(frozen.given(np.vstack([U, new[:1]]), np.append(y, 3.0), 48), new)
    assert np.abs(after[:, 0] - 3).max() < 0.1 * np.abs(before[:, 0] - 3).max()
    assert (less[:, 0] < 0.5 * doubt[:, 0]).all()


def test_the_ascent_does_as_well_as_a_fine_grid():
    y = np.column_stack([U.sum(axis=1), (U**2).sum(axis=1) - 0.5])
    f_min = y[y[:, 1] <= 0, 0].min()
    goal = fitted_region(y, f_min).goal(U, y, np.empty((0, 2)), f_min, 1.0)

    def score(x):
        (mean, variance), (level, spread) = (
            moments(m, x) for m in (goal.objective, *goal.constraints)
        )
        z = -mean / np.sqrt(variance)
        gain = np.sqrt(variance) * (norm.pdf(z) + z * norm.cdf(z))
        return gain.mean(axis=0) * norm.cdf(-level / np.sqrt(spread)).mean(axis=0)

    side, candidates = np.linspace(-1, 1, 100), RNG.uniform(-1, 1, (128, 2))
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    found, _ = acquisition.most_promising(goal, -np.ones(2), np.ones(2), candidates)
    assert score(found)[0] > 0.97 * score(grid).max() > score(candidates).max()
    assert found[0] == pytest.approx([-0.5, -0.5], abs=0.15)


def test_a_pending_point_sends_the_next_one_elsewhere():
    y = np.sin(9 * U[:, :1]) * np.cos(7 * U[:, 1:])
    region, pending = fitted_region(y, y.min()), np.empty((0, 2))
    for _ in range(2):
        goal = region.goal(U, y, pending, y.min(), 1.0)
        found, _ = acquisition.most_promising(
            goal, -np.ones(2), np.ones(2), np.tile(U, (4, 1))[:128]
        )
        pending = np.vstack([pending, found[:1]])
    assert np.linalg.norm(pending[0] - pending[1]) > 0.05


def test_the_classifier_learns_where_it_fails():
    y = with_failures(np.where(U[:, :1] > 0.2, np.nan, U[:, 1:]), [])
    goal = fitted_region(y, -1.0).goal(U, y, np.empty((0, 2)), -1.0, 1.0)
    mean, _ = moments(*goal.constraints, np.array([[0.7, 0.0], [-0.5, 0.0]]))
    assert (mean[:, 0] > 0).all()
    assert (mean[:, 1] < 0).all()


def test_a_warp_keeps_order_and_sign_and_tames_a_penalty():
    y = np.array([-2, -1, 0.5, 1, 3, 1e15])
    warped = warp_of(y, 0.0, is_constraint=True)(y)
    assert (np.diff(warped) > 0).all()
    assert np.array_equal(warped > 0, y > 0)
    assert warped[-1] < 100 * warped[-2]


def test_a_cluster_does_not_crowd_out_the_rest_of_a_region():
    rows = spread_out(np.vstack([1e-5 * np.tile(U, (5, 1)), U]), 6, 20)
    assert (len(rows), (rows < 200).sum()) == (20, 1)


def test_it_is_the_default_and_needs_few_evaluations():
    result = mt.minimize(lambda x: (x.sum(), [x @ x - 1]), bounds=SQUARE, max_evals=60)
    assert "trust region" in result.history.step
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)


def test_every_search_and_the_poll_get_a_turn_and_a_plateau_ends_nothing():
    def fun(x):
        return min(0.0, np.sum((x - [1.5, -1.4]) ** 2) - 0.16)

    result = mt.minimize(fun, [-1, 1], SQUARE, n_initial=0, max_evals=250, min_mesh_size=1e-2)
    assert result.fun == pytest.approx(-0.16, abs=1e-6)
    assert {"poll", "probe", "improvement", "oracle", "basin", "restart"} < set(result.history.step)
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

    monkeypatch.setattr(models, "fit_together", fail)
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = mt.minimize(bowl, bounds=SQUARE, max_evals=40, surrogate=model)
    assert seen == {model}
    assert result.fun < 1e-8


def test_two_plumes_is_flat_where_it_is_feasible():
    fun = PROBLEMS["two-plumes"].fun
    assert fun(np.zeros(6))[1].tolist() == [0.999, 0.999]
    assert fun(np.full(6, 800.0))[1].tolist() == fun(np.full(6, 900.0))[1].tolist() == [-1e-3] * 2
    assert fun(np.arange(6.0))[0] == 15


def test_the_best_known_value_of_two_plumes_is_attained():
    problem = PROBLEMS["two-plumes"]
    f, c = problem.fun(np.array([0, 755.72, 0, 0, 99.9, 647.4]))
    assert f == pytest.approx(problem.best_known)
    assert (c <= 0).all()


def test_the_taylor_model_measures_noise_and_the_centres_luck():
    noise = 0.1 * np.random.default_rng(1).standard_normal(len(U))
    deviation, luck = Taylor(U, (U @ [1.0, 2.0] + noise + 0.25)[:, None]).noise()
    assert (deviation, luck) == pytest.approx((0.1, 0.25), abs=0.04)
    assert Taylor(U, np.sin(U[:, :1])).noise() == (0, 0)
