"""What `minimize` promises on problems that behave."""

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

import mads_tgp_jax as mt
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.variables.box import Box

every_method = pytest.mark.parametrize("method", ["mads", "quadratic", "tgp", "hybrid"])
SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def disc(x):
    return x[0] + x[1], [x @ x - 1]


def budget(method, evaluations):
    """The hybrid method spends all it is given, on dear model fits, and must be done by 50."""
    return {"method": method, "max_evals": 50 if method == "hybrid" else evaluations}


def assert_bowl_solved(result, method, tolerance):
    """The hybrid's trust region solves a bowl unaided, so the treed GPs must show their points."""
    assert result.fun < (1e-16 if method == "hybrid" else tolerance)
    if method == "hybrid":
        assert {"improvement", "oracle"} & set(result.history.step)


@every_method
def test_a_constrained_optimum_and_its_result(method):
    calls = []

    def fun(x):
        assert x.dtype == np.float64
        calls.append(x.copy())
        value = disc(x)
        x[:] = 99  # Its own vector: this must not reach the run.
        return value

    result = mt.minimize(fun, bounds=SQUARE, method=method, max_evals=250)
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result.maxcv == 0
    assert result.fun == disc(result.x)[0] == pytest.approx(-np.sqrt(2), abs=5e-3)
    history = result.history
    np.testing.assert_array_equal(history.x, calls)
    np.testing.assert_array_equal(history.c, [disc(x)[1] for x in calls])
    assert result.fun == history.f[history.feasible].min()
    assert result.nfev == len(calls) == len(np.unique(history.x.round(14), axis=0))


@every_method
def test_the_seed_decides_the_history(method):
    first, again, other = (
        mt.minimize(disc, bounds=SQUARE, method=method, max_evals=50, seed=seed).history.x
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@every_method
def test_every_trial_point_is_on_the_mesh(method):
    options = {"method": method, "max_evals": 120, "min_mesh_size": 1e-9}
    history = mt.minimize(disc, bounds=SQUARE, **options).history
    first, steps = Mesh.initial(Box(*np.transpose(SQUARE).astype(float)), None), set()
    for i, (x, step) in enumerate(zip(history.x, history.step, strict=True)):
        if step != "design":
            size = first.with_frame(history.frame[i]).size
            if method == "hybrid" and step != "poll":
                continue  # Its searches need no mesh.
            cells = (x - history.x[:i]) / size
            fits = (np.abs(cells - np.rint(cells)) < 1e-4) | (np.abs(x) == 2)
            assert fits.all(axis=1).any()
            steps.add(step)
    own = {"mads": set(), "quadratic": {"quadratic"}, "tgp": {"improvement", "oracle", "variance"}}
    assert steps == ({"poll"} if method == "hybrid" else {"poll", "speculative"} | own[method])


@pytest.mark.parametrize("method", ["quadratic", "tgp"])
def test_a_model_saves_evaluations(method):
    def usual(method):
        runs = (
            mt.minimize(bowl, bounds=SQUARE, method=method, max_evals=60, seed=s) for s in range(5)
        )
        return np.median([run.fun for run in runs])

    assert usual(method) < usual("mads") / 10


@every_method
def test_an_optimum_on_a_bound_is_exact(method):
    bounds = [(0.123456789, 3.3), (-1.1, 0.987654321)]
    result = mt.minimize(lambda x: x[0] - x[1], bounds=bounds, method=method, max_evals=80)
    assert result.x.tolist() == [0.123456789, 0.987654321]


def test_a_step_that_falls_short_of_a_bound_by_rounding_lands_on_it():
    assert 0.7 + 0.1 < 0.8
    result = mt.minimize(lambda x: -x[0], [0.7], [(0, 0.8)], method="mads", n_initial=0)
    assert result.x.tolist() == [0.8]


@every_method
@pytest.mark.parametrize("bounds", [None, [(0, None), (-np.inf, np.inf)], Bounds(-1e20, 1e20)])
def test_infinite_bounds(method, bounds):
    result = mt.minimize(bowl, [30, 0], bounds, **budget(method, 250))
    assert result.history.x[0].tolist() == [30, 0]
    assert_bowl_solved(result, method, 1e-4)


def test_an_unbounded_objective_does_not_overflow():
    result = mt.minimize(lambda x: -np.log1p(abs(x[0])), [1.0], method="mads", max_evals=3000)
    assert np.isfinite(result.history.x).all()
    assert result.fun < -100


@pytest.mark.parametrize(("x0", "n_initial"), [(None, 7), ([1, 1], 7), ([1, 1], 0)])
def test_the_start(x0, n_initial):
    history = mt.minimize(bowl, x0, SQUARE, n_initial=n_initial, method="mads").history
    assert history.step.count("x0") == (x0 is not None)
    design = history.x[np.array(history.step) == "design"]
    for column in design.T:
        assert sorted(((column + 2) / 4 * n_initial).astype(int)) == list(range(n_initial))


def test_an_infeasible_design_is_not_extended():
    result = mt.minimize(disc, [2, 2], SQUARE, n_initial=0, method="mads")
    assert "design" not in result.history.step
    assert result.success


def test_the_poll_is_opportunistic_and_a_success_is_followed_up():
    history = mt.minimize(lambda x: x[0], [0.0], n_initial=0, method="mads", max_evals=8).history
    first = int(np.argmax(history.f < 0))
    assert set(history.step[first + 1 :]) == {"speculative"}
    assert np.all(np.diff(history.f[first:], 2) < 0)


def test_the_two_stops():
    converged = mt.minimize(bowl, bounds=SQUARE, method="mads", max_evals=5000)
    assert (converged.status, converged.success) == (0, True)
    assert converged.fun < 1e-11
    coarse = mt.minimize(bowl, bounds=SQUARE, method="mads", max_evals=5000, min_mesh_size=1e-3)
    assert coarse.nfev < converged.nfev < 5000
    spent = mt.minimize(bowl, bounds=SQUARE, method="mads", max_evals=17, n_initial=50)
    assert (spent.status, spent.nfev) == (1, 17)
    assert "max_evals" in spent.message


@every_method
def test_equal_bounds(method):
    bounds = [(-2, 2), (5, 5), (-2, 2)]
    result = mt.minimize(lambda x: bowl(x[::2]), bounds=bounds, **budget(method, 120))
    assert np.all(result.history.x[:, 1] == 5)
    assert_bowl_solved(result, method, 1e-3)
    with pytest.warns(UserWarning, match="every variable is fixed"):
        fixed = mt.minimize(bowl, bounds=[(1, 1), (2, 2)], method=method)
    assert (fixed.x.tolist(), fixed.nfev, fixed.success) == ([1, 2], 1, True)


@every_method
def test_one_variable(method):
    result = mt.minimize(lambda x: (x - 0.4) ** 2, 3.0, [(-5, 5)], **budget(method, 90))
    assert result.x == pytest.approx([0.4], abs=1e-3)
    assert_bowl_solved(result, method, 1e-6)


@every_method
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_extreme_scales(method, size):
    scale = np.array([1e-9, 1e9])

    def fun(x):
        f, c = disc(x / scale)
        return size * f, size * np.array(c)

    result = mt.minimize(fun, bounds=scale[:, None] * SQUARE, **budget(method, 250))
    assert result.success
    assert result.fun / size == pytest.approx(-np.sqrt(2), abs=1e-2)


@every_method
def test_constant_and_two_valued_outputs(method):
    flat = mt.minimize(lambda x: (3.0, [-1.0]), bounds=SQUARE, method=method, max_evals=40)
    assert (flat.fun, flat.success) == (3.0, True)
    flagged = mt.minimize(
        lambda x: (bowl(x), [float(x[0] < 1)]), bounds=SQUARE, **budget(method, 200)
    )
    assert flagged.x[0] >= 1
    assert flagged.fun == pytest.approx(0.49, abs=0.02)


@every_method
@pytest.mark.filterwarnings("ignore:the first 20 evaluations")
def test_the_hunt_for_an_unrelaxable_flag(method):
    def fun(x):
        inside = np.abs(x - 1.4).max() < 0.4
        return (bowl(x) if inside else 1e20), [float(not inside)]

    options = {"n_initial": 0, "unrelaxable": [0], "method": method, "max_evals": 250}
    result = mt.minimize(fun, [-1.5, -1.5], SQUARE, **options)
    assert result.success
    assert result.fun < bowl(np.array([1.1, 1.1]))


def test_the_callback_sees_each_evaluation_and_can_stop():
    seen = []

    def callback(result):
        seen.append(result.nfev)
        return result.fun < 0.01

    result = mt.minimize(bowl, bounds=SQUARE, method="mads", callback=callback)
    assert seen == list(range(1, result.nfev + 1))
    assert result.history.f[-1] < 0.01 <= result.history.f[:-1].min()
    assert "callback" in result.message
