"""`scipy_method` keeps the contract of `scipy.optimize.minimize`."""

import numpy as np
import pytest
from scipy import optimize, sparse

import mads_tgp_jax as mt

SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def run(fun=bowl, x0=(0, 0), options=None, **arguments):
    options = {"method": "mads"} | (options or {})
    return optimize.minimize(fun, x0, method=mt.scipy_method, options=options, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (0.5,)},
        [optimize.LinearConstraint([[1, 0], [0, 1]], [0.5, -np.inf], 1.5)],
        optimize.NonlinearConstraint(lambda x: -x[0], -np.inf, -0.5),
    ],
)
def test_as_a_method_of_scipy(constraints):
    points, results = [], []
    given = {"args": (2,), "bounds": SQUARE, "constraints": constraints, "tol": 1e-5}
    given |= {"method": mt.scipy_method, "options": {"maxfev": 300, "method": "quadratic"}}
    for callback in (
        points.append,
        lambda intermediate_result: results.append(intermediate_result),
    ):
        result = optimize.minimize(lambda x, k: k * bowl(x), [0, 0], callback=callback, **given)
    np.testing.assert_allclose(result.x, [0.5, -0.7], atol=1e-3)
    assert points[-1].tolist() == results[-1].x.tolist() == result.x.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "equality",
    [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        optimize.LinearConstraint([1, 1], 1, 1),
        optimize.NonlinearConstraint(lambda x: [x[0], np.exp(x.sum())], [0, np.e], [2, np.e]),
    ],
)
def test_scipys_equalities(equality):
    result = run(options={"method": "hybrid", "maxfev": 50}, bounds=SQUARE, constraints=equality)
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1.1e-6)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.parametrize("far", [np.inf, 1e308, 1e30, 5e24, 1e20, 1e19])
def test_a_huge_limit_of_a_constraint_is_never_broken(far):
    constraints = (
        optimize.NonlinearConstraint(sum, -far, -1),
        optimize.LinearConstraint(sparse.eye_array(2), -1.5, far),
    )
    result = run(constraints=iter(constraints), options={"method": "quadratic", "maxfev": 80})
    assert set(result.history.error) == {None}
    assert result.x == pytest.approx([0, -1], abs=1e-2)


def test_a_huge_limit_that_can_be_reached_holds():
    limit = optimize.NonlinearConstraint(lambda x: x, -np.inf, 3e22)
    options = {"maxfev": 10_000, "target": -np.log10(3e22 * (1 - 9e-7))}
    result = run(lambda x: -np.log10(x), [2e21], options, bounds=[(1e21, 1e24)], constraints=limit)
    assert result.x == pytest.approx([3e22], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "calls"),
    [
        ({"maxfev": 30, "maxiter": 500}, 30),
        ({"maxiter": 500, "maxfev": 30}, 30),
        ({"max_evals": 20, "maxfun": 3e1}, 20),
        ({"maxfev": None, "maxiter": 25, "disp": None}, 25),
        ({"maxfev": 25, "maxiter": np.inf}, 25),
        ({"maxiter": 0}, 1),
    ],
)
def test_the_least_limit_is_the_budget(options, calls):
    points = []
    result = run(lambda x: points.append(x) or bowl(x), options=options)
    assert len(points) == result.nfev == calls


@pytest.mark.parametrize("tol", [0, 0.0, 1e-300])
def test_no_tolerance_and_no_limit(tol):
    assert run(tol=tol, options={"maxfev": None}).fun < 1e-25


def test_an_unknown_option_warns_at_the_callers_line():
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol, eps") as seen:
        assert run(options={"ftol": 1e-9, "eps": 1e-8}).fun < 1e-9
    assert seen[0].filename == __file__


@pytest.mark.parametrize(
    "bounds",
    [
        [(0.5, 1)],
        optimize.Bounds(0.5, 1),
        optimize.Bounds([0.5], [1]),
        np.array([[0.5, 1]]),
        zip(np.full((3, 1), 0.5), [1, 1, None], strict=True),
    ],
)
def test_scipys_forms_of_bounds_and_a_start_outside_them(bounds):
    result = run(lambda x: x @ x, [-4, 7, 0.75], bounds=bounds, options={"maxfev": 60})
    assert result.history.x[0].tolist() == [0.5, 1, 0.75]
    assert result.x.tolist() == [0.5] * 3


@pytest.mark.slow
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_basinhopping_steps_outside_and_the_runs_stay_inside(keep_feasible):
    points, limit = [], optimize.LinearConstraint([1, 1], 0, np.inf, keep_feasible)
    local = {"method": mt.scipy_method, "bounds": [(-1, 1)] * 2, "constraints": limit}
    local["options"] = {"method": "quadratic", "maxfev": 50}
    result = optimize.basinhopping(
        lambda x: points.append(x) or bowl(x), [1, 1], 3, stepsize=4, minimizer_kwargs=local, rng=0
    )
    assert result.fun == pytest.approx(0.08, abs=1e-3)
    assert np.abs(points).max() <= 1
    assert (np.sum(points, axis=1).min() >= 0) == keep_feasible


@pytest.mark.slow
def test_keep_feasible_goes_value_by_value():
    limits = optimize.NonlinearConstraint(
        lambda x: x, [0.5, 0], np.inf, keep_feasible=[True, False]
    )
    result = run(x0=[1, 1], constraints=limits, options={"method": "quadratic", "maxfev": 80})
    assert result.history.x[:, 0].min() >= 0.5
    assert result.history.x[:, 1].min() < 0
    assert result.history.c.shape[1] == 1
    assert result.x == pytest.approx([0.5, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"options": {"maxfev": -3}}, "maxfev must be"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3"),
        ({"constraints": {"type": "ineq"}}, "needs a function"),
        ({"constraints": optimize.NonlinearConstraint(sum, 2, 1)}, "no value lies between"),
        ({"constraints": optimize.LinearConstraint([1, 1, 1], 0, 1)}, "3 columns"),
    ],
)
def test_bad_arguments_cost_no_evaluation(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(pytest.fail, **arguments)
