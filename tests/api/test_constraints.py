"""What counts as a satisfied constraint."""

import numpy as np
import pytest

import mads_tgp_jax as mt

SQUARE = [(-2, 2), (-2, 2)]


def corner(x):
    return -x[0] - x[1], [x[0] - 1, x[1] - 0.5]


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
@pytest.mark.parametrize("tolerance", [0.25, [0.1, 0], np.array([0, 0.3])])
@pytest.mark.parametrize("unrelaxable", [(), (0, 1)])
def test_the_answer_uses_the_tolerance_and_no_more(method, tolerance, unrelaxable):
    options = {"constraint_tolerance": tolerance, "unrelaxable": unrelaxable, "method": method}
    budget = {"hybrid": 40, "quadratic": 120, "mads": 600}[method]
    result = mt.minimize(corner, [0, 0], SQUARE, max_evals=budget, **options)
    history = result.history
    assert result.success
    np.testing.assert_allclose(result.x, np.add([1, 0.5], tolerance), atol=0.02)
    assert 0 < result.maxcv == max(corner(result.x)[1]) <= np.max(tolerance)
    np.testing.assert_array_equal(history.c, [corner(x)[1] for x in history.x])
    np.testing.assert_array_equal(history.feasible, (history.c <= tolerance).all(axis=1))
    assert result.fun == history.f[history.feasible].min()


@pytest.mark.parametrize(("c", "status"), [(1e-13, 7), (np.nextafter(1e-13, 1), 2)])
def test_a_value_at_the_tolerance_holds_and_reaches_a_target(c, status):
    options = {"constraint_tolerance": 1e-13, "target": 0, "method": "mads", "max_evals": 5}
    assert mt.minimize(lambda x: (0.0, [c]), [0], **options).status == status


def test_failures_and_tolerances_for_each():
    optimizer = mt.Optimizer([0], method="mads", constraint_tolerance=[0.1, 0.2])
    optimizer.tell([1], None)
    assert optimizer.result().history.feasible.tolist() == [False]
    with pytest.raises(ValueError, match="constraint_tolerance has 2 values, but there are 1"):
        optimizer.tell([2], 1.0, [0.0])
    optimizer.tell([2], 1.0, [0.1, 0.2])
    optimizer.tell([3], 0.0, [0.2, 0.1])
    assert optimizer.result().history.feasible.tolist() == [False, True, False]


@pytest.mark.parametrize("bad", [-1e-9, np.nan, np.inf, "0.1", None, True, [[0.1]], [0, [1]]])
def test_a_bad_tolerance_costs_no_evaluation(bad):
    calls = []
    with pytest.raises((TypeError, ValueError), match="constraint_tolerance must be"):
        mt.minimize(calls.append, [0], method="mads", constraint_tolerance=bad)
    assert not calls
