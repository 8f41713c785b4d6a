"""Equalities that cost an evaluation, and linear ones that are known."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from splitting import stepwise

import mads_tgp_jax as mt

CUBE = [(-2, 2)] * 3


def on_a_sphere(x):
    """The least value without the equality is inside, so c <= 0 would not hold it there."""
    return np.sum((x - [0.1, 0.2, 0.2]) ** 2), [x[0] - 1.5, x @ x - 1]


def run(fun=on_a_sphere, **options):
    return mt.minimize(fun, **{"bounds": CUBE, "equalities": [1], "max_evals": 80} | options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"workers": 2, "max_evals": 160}])
def test_the_nearest_point_of_a_sphere(options):
    result = run(**options)
    assert result.success
    assert result.maxcv == abs(result.x @ result.x - 1) <= 1e-6
    assert result.fun == pytest.approx(0.49, abs=1e-4)
    history = result.history
    assert (history.feasible == (abs(history.c[:, 1]) <= 1e-6) & (history.c[:, 0] <= 0)).all()


@pytest.mark.slow
def test_each_tolerance_goes_with_its_index():
    def fun(x):
        return x.sum(), [x[0], x[1] - 1]

    result = run(fun, equalities=[1, 0], equality_tolerance=[0.1, 0.001])
    assert abs(result.x[0]) <= 0.001 < 1 - result.x[1] <= 0.1
    assert result.x[2] == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
def test_an_equality_that_cannot_hold_is_no_success():
    result = run(lambda x: (x[0], [-1 - x @ x]), equalities=[0], max_evals=40)
    assert (result.success, result.status) == (False, 2)
    assert result.maxcv == pytest.approx(1, abs=1e-2)
    assert "equality_tolerance" in result.message


@pytest.mark.slow
@pytest.mark.usefixtures("without_treed_gps")
def test_a_split_run_is_the_unbroken_one(tmp_path):
    options = {"bounds": CUBE, "equalities": [1], "equality_tolerance": 1e-4, "max_evals": 50}
    split = stepwise(tmp_path / "a", on_a_sphere, 1, **options).history
    whole = stepwise(tmp_path / "b", on_a_sphere, 1, reopen=False, **options).history
    np.testing.assert_allclose(split.x, whole.x, atol=1e-6)
    assert (mt.History.from_journal(tmp_path / "a").feasible == split.feasible).all()
    assert split.feasible.any()
    with pytest.raises(ValueError, match="another problem"):
        run(pytest.fail, equalities=[], journal=tmp_path / "a")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "mads"}, "'mads' cannot follow equalities"),
        ({"unrelaxable": [1]}, "cannot be unrelaxable"),
        ({"equality_tolerance": [1e-3, 1e-3]}, "equality_tolerance"),
        ({"equality_tolerance": -1}, "equality_tolerance"),
        ({"equalities": 1}, "a list of indices"),
        ({"known_constraints": LinearConstraint([[1, 1, 0]] * 2, [0, 1], [0, 1])}, "no solution"),
        ({"known_constraints": LinearConstraint([1, 1, 1], 7, 7)}, "empty region"),
    ],
)
def test_a_mistake_costs_no_evaluation(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(pytest.fail, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mads", "quadratic", "tgp", "hybrid"])
def test_a_blend_always_sums_to_one(method):
    """The second row repeats the first, and the optimum lies on a bound."""
    blend = LinearConstraint([[1, 1, 1], [2, 2, 2]], [1, 2], [1, 2])
    options = {"bounds": [(0, 1)] * 3, "known_constraints": blend, "method": method}
    result = mt.minimize(lambda x: np.sum((x - [-0.5, 0.6, 0.8]) ** 2), max_evals=80, **options)
    np.testing.assert_allclose(result.history.x.sum(axis=1), 1, atol=1e-12)
    assert result.history.x.min() >= 0
    np.testing.assert_allclose(result.x, [0, 0.4, 0.6], atol=2e-2)


def test_a_linear_equality_in_whole_numbers():
    """A third of the runs end at a neighbour of the optimum that differs in all three variables."""
    options = {"bounds": [mt.Integer(0, 10)] * 3, "method": "mads", "max_evals": 100}
    options |= {"known_constraints": LinearConstraint([1, 2, 3], 17, 17)}
    runs = [
        mt.minimize(lambda x: np.sum((x - [4, 2, 3]) ** 2), seed=seed, **options)
        for seed in range(8)
    ]
    assert all((run.history.x @ [1, 2, 3] == 17).all() for run in runs)
    assert {0} <= {run.fun for run in runs} <= {0, 3}


@pytest.mark.slow
def test_a_run_with_a_linear_equality_resumes(tmp_path):
    options = {"bounds": CUBE, "method": "mads", "max_evals": 40}
    options |= {"known_constraints": LinearConstraint([0.3, 1, 0.7], 0.1, 0.1)}
    split = stepwise(tmp_path / "a", np.linalg.norm, 2, **options).history
    whole = stepwise(tmp_path / "b", np.linalg.norm, 2, reopen=False, **options).history
    np.testing.assert_array_equal(split.x, whole.x)


def test_a_variable_that_an_equality_sets_does_not_look_unbounded():
    given = {"bounds": [(0, None)] * 3, "known_constraints": LinearConstraint([1, 1, 1], 1, 1)}
    result = mt.minimize(
        lambda x: x @ ([1, 2, 2] * x), [1 / 3] * 3, method="mads", max_evals=20, **given
    )
    assert (result.status, result.success) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_step_is_spent_on_the_edge_of_the_tolerance(seed):
    history = run(equality_tolerance=1e-2, seed=seed, max_evals=50).history
    assert history.feasible.sum() > 3
    assert (np.abs(np.abs(history.c[:, 1]) - 1e-2) < 1e-5).sum() <= 1


@pytest.mark.slow
def test_the_reals_make_up_for_a_rounded_integer():
    def fun(x):
        return (x[1] - 3.4) ** 2 + x[2] ** 2, [x[0] - x[1] ** 2 / 10 - x[2] / 5]

    result = run(fun, bounds=[(0, 9), mt.Integer(0, 9), (-2, 2)], equalities=[0], max_evals=45)
    np.testing.assert_allclose(result.x, [0.9, 3, 0], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("constant", [0.0, -1.0])
def test_a_constant_objective_solves_the_equations(constant):
    def fun(x):
        return constant, [x @ x - 2, x[0] - x[1] ** 3]

    result = run(fun, bounds=[(0, 3)] * 2, equalities=[0, 1], max_evals=45)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
