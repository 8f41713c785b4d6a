"""What counts as a satisfied constraint."""

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.report import fragment, run_of_journal

SQUARE = [(-2, 2), (-2, 2)]


def corner(x):
    return -x[0] - x[1], [x[0] - 1, x[1] - 0.5]


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_journal_and_its_report_keep_the_latest_tolerance(tmp_path):
    options = {"x0": [0, 0], "bounds": SQUARE, "method": "quadratic", "journal": tmp_path / "j"}
    for tolerance in (0.0, 0.25, [0.0, 0.1]):  # Each run converges, and the next reopens it.
        result = mt.minimize(corner, constraint_tolerance=tolerance, min_mesh_size=1e-6, **options)
        assert result.status == 0
        np.testing.assert_allclose(result.x, np.add([1, 0.5], tolerance), atol=0.01)
        journaled = mt.History.from_journal(tmp_path / "j")
        np.testing.assert_array_equal(journaled.feasible, result.history.feasible)
        report = fragment(run_of_journal(tmp_path / "j"))
        assert f"f = {result.fun:.10g} at evaluation" in report
        assert "violated" not in report


def test_a_programs_count_of_constraints_is_checked_before_it_runs(tmp_path):
    program = mt.Executable(["touch", str(tmp_path / "ran")], n_constraints=1)
    with pytest.raises(ValueError, match="constraint_tolerance has 2 values"):
        mt.minimize(program, [0], method="mads", constraint_tolerance=[0, 1])
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "far"),
    [
        ("mads", -np.inf),
        ("mads", -1e20),
        ("quadratic", -1e300),
        ("tgp", -1e20),
        ("hybrid", -np.inf),
    ],
)
def test_a_hugely_negative_constraint_holds(method, far, tmp_path, monkeypatch):
    """Always, on one side of the box, and in place of 0 in a flag.

    The barrier nears an active constraint from outside, for as long as that keeps gaining. So the
    evaluations that a run needs vary severalfold with its rounding, and a target ends this one.
    """
    told, tell = [], Mads.tell
    monkeypatch.setattr(Mads, "tell", lambda *call: told.append(call[1].c) or tell(*call))

    def fun(x):
        c = [far, x[0] - 1 if x[0] > 0 else far, 1.0 if x[1] > 1.5 else far]
        return (x[0] - 2) ** 2 + x[1] ** 2, c

    options = {"method": method, "max_evals": 200 if method == "hybrid" else 1000, "target": 1.002}
    result = mt.minimize(fun, [-1, 1], SQUARE, journal=tmp_path / "j", unrelaxable=[2], **options)
    assert (result.success, result.maxcv) == (True, 0)
    assert 1 <= result.fun <= 1.002
    assert np.abs(told).max() <= 1  # The searches get stand-ins of the usual size.
    for history in (result.history, mt.History.from_journal(tmp_path / "j")):
        np.testing.assert_array_equal(history.c, [fun(x)[1] for x in history.x])
        np.testing.assert_array_equal(history.feasible, (history.x <= [1, 1.5]).all(axis=1))
        assert set(history.error) == {None}
    assert "slack" in fragment(run_of_journal(tmp_path / "j"))
    known = mt.minimize(fun, bounds=SQUARE, known=result.history, method="mads", max_evals=1)
    assert known.fun <= result.fun


def test_a_hugely_negative_objective_is_still_missing():
    optimizer = mt.Optimizer([0], method="mads")
    optimizer.tell([1], -np.inf, [-np.inf])
    assert optimizer.result().history.error == ("missing: f is -inf",)
