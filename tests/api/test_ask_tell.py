"""`Optimizer`, granular variables, the ways to stop, and SciPy's interface."""

import itertools
import time

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.search.methods import METHODS

SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def optimizer(**options):
    return mt.Optimizer(**{"bounds": SQUARE, "method": "mads", "max_evals": 300} | options)


def test_one_at_a_time_is_minimize():
    own = optimizer(max_evals=60)
    while not own.done:
        x = own.ask()
        own.tell(x, bowl(x))
    expected = mt.minimize(bowl, bounds=SQUARE, method="mads", max_evals=60)
    np.testing.assert_array_equal(own.result().history.x, expected.history.x)
    assert own.result().status == expected.status == 1


@pytest.mark.parametrize("method", METHODS)
def test_batches_told_in_any_order(method):
    own, rng, out = optimizer(method=method, max_evals=150), np.random.default_rng(0), []
    while not own.done:
        out += list(own.ask(6 - len(out)))
        assert len(out) == min(6, 150 - own.result().nfev)
        x = out.pop(rng.integers(len(out)))
        own.tell(x, bowl(x), [0.5 - x[0]])
    result = own.result()
    assert len(np.unique(result.history.x, axis=0)) == result.nfev == 150
    assert 0.04 <= result.fun + 1e-12 < 0.1  # Over 20 seeds, "mads" ends between 0.04 and 0.082.


def test_asking_far_ahead_does_not_collapse_the_mesh():
    own = optimizer(x0=[1, 1], n_initial=0)
    own.tell(own.ask(), 5.0)
    steps = np.abs(own.ask(15) - 1).max(axis=1)
    assert len(steps) == 15
    assert steps.min() >= 0.1


def test_the_defaults_are_those_of_minimize():
    own = mt.Optimizer([1, 1], method="mads")
    while (x := own.ask()) is not None:
        own.tell(x, bowl(x))
    expected = mt.minimize(bowl, [1, 1], method="mads")
    np.testing.assert_array_equal(own.result().history.x, expected.history.x)


def test_a_failure_a_stranger_and_a_rounded_point():
    own = optimizer(max_evals=4)
    first, second = own.ask(2)
    own.tell([0.25, 0.5], (-1.0, [0.0]))
    own.tell(second, None, error="out of memory")
    own.tell([float(f"{value:g}") for value in first], 3.0, [0.0])
    history = own.result().history
    assert history.x.tolist() == [[0.25, 0.5], second.tolist(), first.tolist()]
    assert (history.step[0], history.error[1]) == ("told", "out of memory")
    assert (own.result().fun, len(own.ask(5))) == (-1, 1)


def test_a_stranger_revives_a_converged_run():
    def fun(x):
        return min(bowl(x), np.sum((x - 1.8) ** 2) * 20 - 1)

    own = optimizer(x0=[0, 0], n_initial=0, min_mesh_size=1e-8, max_evals=900)
    for stranger in ([0.0, 0.01], [1.7, 1.7]):
        own.tell(stranger, fun(np.array(stranger)))
        while (x := own.ask()) is not None:
            own.tell(x, fun(x))
        assert own.result().fun == pytest.approx(0 if stranger[0] == 0 else -1, abs=1e-4)


@pytest.mark.parametrize(
    ("told", "words"),
    [
        (([3, 0], 1.0, [0]), "outside"),
        (([0], 1.0, [0]), "2 finite"),
        (([1, 1], 1.0, [0]), "already"),
        (([0, 1], 1.0, [0, 0]), "number of constraints"),
        (([0, 1], "high", [0]), "must return a number"),
    ],
)
def test_a_bad_tell_changes_nothing(told, words):
    own = optimizer()
    own.tell([1, 1], 1.0, [0])
    with pytest.raises((TypeError, ValueError), match=words):
        own.tell(*told)
    assert own.result().nfev == 1


@pytest.mark.parametrize("method", METHODS)
def test_every_point_is_on_its_grid(method):
    def fun(x):
        return (x[0] - 0.33) ** 2 + (x[1] - 3.4) ** 2 / 9 + x[2]

    options = {"granularity": [0.1, 1, 0], "method": method, "max_evals": 80}
    result = mt.minimize(fun, [0.1 + 0.7, 7 + 1e-9, 2], [(-0.95, 0.99), (0, 50), (2, 2)], **options)
    assert result.x.tolist() == [0.3, 3, 2]
    assert result.history.x[0].tolist() == [0.8, 7, 2]
    assert set(result.history.x[:, 0]) <= {k / 10 for k in range(-9, 10)}
    assert set(result.history.x[:, 1]) <= set(range(51))


def test_an_integer_does_not_stall_a_real():
    def fun(x):
        return np.sum((x - [2.2, 0.123456, -0.654321, 7.9]) ** 2)

    options = {"granularity": [1, 0, None, 1], "method": "mads"}
    result = mt.minimize(fun, [0, 0, 0, 0], **options)
    assert result.status == 0
    np.testing.assert_allclose(result.x, [2, 0.123456, -0.654321, 8], atol=1e-5)


@pytest.mark.parametrize("method", ["mads", "quadratic"])
def test_binary_variables_against_enumeration(method):
    def fun(x):
        return x @ [3, -2, -4, 1, -1] + 5 * x[1] * x[2], [x.sum() - 3]

    values = [fun(np.array(x)) for x in itertools.product((0, 1), repeat=5)]
    result = mt.minimize(fun, bounds=[(0, 1)] * 5, granularity=1, method=method)
    assert result.fun == min(f for f, c in values if c[0] <= 0)
    assert (result.status, result.nfev <= 32) == (0, True)


@pytest.mark.filterwarnings("ignore:the first 20")
def test_a_grid_that_always_fails_is_tried_once():
    result = mt.minimize(lambda x: None, bounds=[(0, 4)] * 2, granularity=1, method="mads")
    assert (result.nfev, result.status) == (25, 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": [0.5, 0], "granularity": 1}, "not a multiple"),
        ({"granularity": [1]}, "granularity must be"),
        ({"granularity": -1}, "granularity must be"),
        ({"bounds": [(0.2, 0.8)], "granularity": 1}, "no multiple"),
        ({"known": ([[0, 0]], [1, 2])}, "there are 1 points"),
        ({"known": ([[0, 0, 0]], [1])}, "known point"),
        ({"known": 3}, "known must be"),
        ({"journal": 3}, "journal"),
        ({"target": "low"}, "target"),
        ({"max_time": 0}, "max_time"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        optimizer(**options)


def test_a_target_must_be_met_by_a_feasible_point():
    fun = lambda x: (bowl(x), [0.5 - x[0]])  # noqa: E731
    result = mt.minimize(fun, [0.3, -0.7], SQUARE, method="mads", target=0.1)
    met = result.history.feasible & (result.history.f <= 0.1)
    assert (result.status, result.success) == (7, True)
    assert np.flatnonzero(met).tolist() == [result.nfev - 1]


def test_a_time_limit(monkeypatch):
    clock = []
    monkeypatch.setattr(time, "monotonic", lambda: len(clock))
    result = mt.minimize(lambda x: clock.append(x) or bowl(x), [0, 0], method="mads", max_time=6.5)
    assert (result.status, result.success, result.nfev) == (8, True, 7)


def test_the_first_frame_can_be_given():
    result = mt.minimize(bowl, [1e-9, 0], method="mads", initial_frame=[0.5, None])
    assert result.history.frame[0].tolist() == [0.5, 1]
    assert result.fun < 1e-9


def test_points_rounded_to_six_decimals_end_the_loop():
    optimizer = mt.Optimizer(bounds=[(-2, 2)] * 2, max_evals=120, method="mads")
    for _ in range(120):
        for x in optimizer.ask(4).round(6):
            optimizer.tell(x, x @ x)
    assert optimizer.done
    assert optimizer.pending.shape == (0, 2)


def test_a_roughly_rounded_point_warns_and_leaves_the_asked_one_pending():
    optimizer = mt.Optimizer(bounds=[(-2, 2)] * 2, max_evals=1, method="mads")
    x = optimizer.ask()
    with pytest.warns(UserWarning, match="near a pending point"):
        optimizer.tell(x + 0.003, 1.0)
    np.testing.assert_array_equal(optimizer.pending, [x])
    assert optimizer.done
