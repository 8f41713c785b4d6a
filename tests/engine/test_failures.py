"""What `minimize` promises when things go wrong."""

import itertools
import signal
import sys
import traceback

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.search import models
from mads_tgp_jax.search.paper.quadratic import QuadraticSurrogate

SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def run(fun, x0=None, **options):
    return mt.minimize(fun, x0, **{"bounds": SQUARE, "method": "mads", "max_evals": 200} | options)


def after(count, then, before=bowl):
    """A fun that changes its ways after `count` calls."""
    calls = iter(range(10**6))
    return lambda x: before(x) if next(calls) < count else then(x)


def crash(x):
    raise ArithmeticError("diverged")


def interrupt(*args):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fail", "cause"),
    [(crash, "ArithmeticError: diverged"), (lambda x: None, "None"), (lambda x: np.nan, "nan")],
)
def test_a_failure_counts_keeps_its_cause_and_ends_nothing(fail, cause):
    calls = []

    def fun(x):
        calls.append(x)
        return fail(x) if x[0] > 1 else (bowl(x), [-1.0])

    result = run(fun, [1.5, 0], n_initial=0, max_evals=150)
    history, failed = result.history, result.history.x[:, 0] > 1
    assert result.fun < 1e-4
    assert failed[0]
    assert result.nfev == len(calls) == 150
    assert np.isnan(history.f[failed]).all()
    assert np.isnan(history.c[failed]).all()
    assert [error is not None and cause in error for error in history.error] == failed.tolist()


def test_sampling_goes_on_after_a_failed_design():
    with pytest.warns(RuntimeWarning, match="first 20 evaluations all failed"):
        result = run(after(30, bowl, before=lambda x: None), n_initial=5)
    assert result.fun < 1e-3


def test_sampling_widens_around_a_failed_unbounded_start():
    with pytest.warns(RuntimeWarning, match="all failed"):
        result = run(lambda x: bowl(x) if x[0] > 10 else None, [0.5, 0.5], bounds=None)
    assert result.success
    assert result.x[0] > 10


@pytest.mark.parametrize(("budget", "calls"), [(200, 20), (7, 7)])
def test_a_fun_that_always_raises_is_a_bug(budget, calls):
    with pytest.raises(ArithmeticError, match="diverged") as caught:
        run(crash, max_evals=budget)
    assert f"The first {calls} evaluations all raised" in caught.value.__notes__[0]
    assert caught.value.result.nfev == 0  # They cost no budget.
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "crash"


def test_nineteen_raises_are_forgiven():
    assert run(after(19, bowl, before=crash)).success


@pytest.mark.parametrize(
    ("missing", "which"),
    [*itertools.product([np.nan, np.inf, 1e20, None], [0, 1]), (-np.inf, 0), (-1e25, 0)],
)
def test_a_point_with_a_missing_output_is_never_the_answer(missing, which):
    def fun(x):
        values = [bowl(x), -1.0, -2.0]
        if x[0] < 1:
            values[which] = missing
        return values[0], values[1:]

    result = run(fun)
    lacking = result.history.x[:, 0] < 1
    assert result.x[0] >= 1
    assert lacking.any()
    assert not result.history.feasible[lacking].any()
    assert np.all(result.history.c[:, 1] == -2)


@pytest.mark.slow
def test_models_get_every_output_that_a_point_gave_and_no_other(monkeypatch):
    fit, seen = models.Fit, []

    def spying(model, datasets, *rest):
        seen.append(datasets)
        return fit(model, datasets, *rest)

    monkeypatch.setattr(models, "Fit", spying)
    options = {"method": "tgp", "unrelaxable": [0], "n_initial": 20, "max_evals": 30}
    run(lambda x: (bowl(x) if x[0] < 0 else 1e20, [x[0]]), **options)
    objective, constraint = seen[1]  # The first fit is the rehearsal.
    assert (len(objective.y), len(constraint.y)) == (10, 20)
    assert all(np.abs(data.y).max() < 100 for datasets in seen for data in datasets)


@pytest.mark.filterwarnings("ignore:the first 20 evaluations")
def test_a_constraint_guides_the_hunt_while_the_objective_is_missing():
    def fun(x):
        c = np.sum((x - 1.234) ** 2) - 1e-4
        return (bowl(x) if c <= 0 else np.nan), [c]

    assert run(fun).success


def test_no_feasible_point_is_no_success():
    result = run(lambda x: (bowl(x), [1 + x @ x]), max_evals=2000)
    assert (result.success, result.status) == (False, 2)
    assert "No feasible point found" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-4)


def test_no_complete_point_is_no_answer():
    with pytest.warns(RuntimeWarning, match="lacked an output"):
        result = run(lambda x: (1.0, [np.nan]), max_evals=30)
    assert (result.success, result.status) == (False, 3)
    assert np.isnan([*result.x, result.fun]).all()
    assert "c[0] is nan" in result.message


def test_ctrl_c_returns_the_best_point():
    result = run(after(25, interrupt))
    assert (result.nfev, result.success) == (25, False)
    assert result.fun == result.history.f.min()
    assert "interrupted" in result.message
    assert run(interrupt).nfev == 0


@pytest.mark.slow
def test_ctrl_c_in_a_fit_returns_the_best_point(monkeypatch):
    def fun(x):
        monkeypatch.setattr(models, "Fit", interrupt)
        return bowl(x)

    result = run(fun, method="tgp", n_initial=9)
    assert (result.nfev, result.fun) == (9, result.history.f.min())


@pytest.mark.parametrize(("presses", "fits"), [(1, 1), (2, 0)])
@pytest.mark.usefixtures("default_signals")
def test_only_a_second_ctrl_c_cuts_a_fit_short(presses, fits, monkeypatch):
    finished = []

    def fit(self, state):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        finished.append(1)

    monkeypatch.setattr(QuadraticSurrogate, "refit", fit)
    result = run(bowl, method="quadratic", n_initial=9)
    assert (result.nfev, result.status, len(finished)) == (9, 4, fits)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_exit_keeps_the_run():
    with pytest.raises(SystemExit) as caught:
        run(after(12, sys.exit))
    assert caught.value.result.nfev == 12


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        ((1.0, [0.0, 0.0]), ValueError, "number of constraints changed"),
        ("1.5", TypeError, "must return a number"),
        ((1.0, 2.0, 3.0), TypeError, "must return a number"),
        (1j, TypeError, "must return a number"),
    ],
)
def test_an_unusable_return_is_an_error_that_loses_nothing(returned, error, words):
    with pytest.raises(error, match=words) as caught:
        run(after(12, lambda x: returned))
    result = caught.value.result
    assert result.nfev == 13
    assert result.fun == result.history.f[:12].min()
    assert words in result.history.error[-1]


def test_an_unrelaxable_index_past_the_constraints_stops_at_once():
    with pytest.raises(ValueError, match=r"unrelaxable names c\[1\]") as caught:
        run(lambda x: (0.0, [0.0]), unrelaxable=[1])
    assert caught.value.result.nfev == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": None}, "give x0"),
        ({"bounds": []}, "empty"),
        ({"bounds": (0, 1)}, "pair"),
        ({"bounds": [(0, 1, 2)]}, "pair"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\]"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"bounds": [(0, None)]}, "x0 is needed"),
        ({"x0": [0, 3]}, r"x0\[1\] = 3.0 is outside"),
        ({"x0": [0]}, "1 variables"),
        ({"x0": [0, np.nan]}, "finite"),
        ({"x0": [[[0, 0]]]}, "shape"),
        ({"x0": "here"}, "numbers"),
        ({"method": "nomad"}, "method must be one of"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"n_initial": -1}, "n_initial"),
        ({"n_initial": 0}, "no point to start from"),
        ({"unrelaxable": [-1]}, "unrelaxable"),
        ({"unrelaxable": [True, False]}, "unrelaxable"),
        ({"unrelaxable": 0}, "unrelaxable"),
        ({"seed": "a"}, "seed"),
        ({"callback": 3}, "callback"),
        ({"search_points": 0}, "search_points"),
        ({"min_mesh_size": 0}, "min_mesh_size"),
        ({"surrogate": "gp"}, "TreedGP"),
        ({"surrogate": mt.TreedGP()}, "uses no treed GP"),
        ({"surrogate": mt.TreedGP(prior=lambda n: None), "method": "tgp"}, "lengthscale"),
    ],
)
def test_bad_arguments_cost_no_evaluation(options, words):
    calls = []
    with pytest.raises((TypeError, ValueError), match=words):
        run(calls.append, **options)
    assert not calls
