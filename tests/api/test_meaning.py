"""Numbers keep their meaning, and a result says only what is so."""

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.report import run_of_journal


def test_a_named_output_may_be_huge(tmp_path):
    options = {"objectives": {"doping": "max"}, "constraints": ["doping <= 3e20"]}
    options |= {"bounds": {"dose": (0, 5)}, "method": "mads", "journal": tmp_path / "j"}
    result = mt.minimize(lambda p: {"doping": 1e20 * p["dose"]}, max_evals=80, **options)
    assert (result.success, result.fun) == (True, pytest.approx(3e20, rel=1e-3))
    assert mt.History.from_journal(tmp_path / "j").f.tolist() == result.history.f.tolist()


@pytest.mark.parametrize(
    ("limit", "values", "feasible"),
    [
        ("c == 5e-12", [9e-12, 5.001e-12, 5.000001e-12], [False, False, True]),
        ("c == 0", [1e-19, 4e-12, -2e-12, 1e-15], [True, False, False, False]),
        ("c == 0", [3.0, 5e-7, 2e-6], [False, True, False]),
        ("c == 2.4e9", [2.4e9 + 0.5, 2.4e9 + 100], [True, False]),
    ],
)
def test_an_equalitys_tolerance_follows_its_size(limit, values, feasible, tmp_path):
    options = {"bounds": {"t": (0, 9)}, "objectives": "f", "constraints": [limit]}
    with mt.Optimizer(**options, journal=tmp_path / "j") as told:
        for t, value in enumerate(values):
            told.tell({"t": t}, {"f": -t, "c": value})
        assert told.result().history.feasible.tolist() == feasible
    with mt.Optimizer(**options, journal=tmp_path / "j") as resumed:
        assert resumed.result().history.feasible.tolist() == feasible
    assert mt.History.from_journal(tmp_path / "j").feasible.tolist() == feasible
    stated = mt.Optimizer(**options, equality_tolerance=1e3)
    stated.tell({"t": 0}, {"f": 0, "c": values[1]})
    assert stated.result().history.feasible.all()


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (mt.Real(25, 65, step=10), [25, 35, 45, 55, 65]),
        (mt.Real(0.15, 0.5, step=0.2), [0.15, 0.35]),
        (mt.Real(0.05, 0.36, step=0.1, log=True), [0.05, 0.15, 0.25, 0.35]),
        (mt.Real(1, 20, step=5), [5, 10, 15, 20]),
        (mt.Integer(1, 7, step=2), [1, 3, 5, 7]),
    ],
)
def test_a_step_counts_from_the_lower_bound(kind, values, tmp_path):
    options = {"bounds": {"a": kind, "b": (0, 0)}, "method": "mads", "journal": tmp_path / "j"}
    for budget in (2, 30):
        result = mt.minimize(lambda p: -p["a"], n_initial=20, max_evals=budget, **options)
    assert set(result.history.x[:, 0]) <= set(values)
    assert result.params["a"] == values[-1]


@pytest.mark.parametrize("sizes", [(1, 0), (0, 1)], ids=["by its bounds", "by its constraints"])
def test_a_known_point_outside_teaches_and_is_never_the_answer(sizes, tmp_path):
    options = {"bounds": [(40, 120 + sizes[1] * 5)], "method": "mads", "journal": tmp_path / "j"}
    options["known_constraints"] = lambda x: x - 120 if sizes[1] else -1
    for known in (([[121.0], [80.0]], [-99.0, -5.0]), None):  # The journal keeps it.
        states, budget = [], 6 if known else 40
        result = mt.minimize(
            lambda x: -x[0] / 10, known=known, searches=[states.append], max_evals=budget, **options
        )
        assert -99 in states[0].f
        assert result.history.x.max() <= 120
        assert result.fun == result.history.f.min()
    assert run_of_journal(tmp_path / "j").best.outcome.f == result.fun


@pytest.mark.parametrize("seed", range(3))
def test_a_lucky_value_is_no_success(seed):
    rng = np.random.default_rng(seed)
    options = {"bounds": [(-2, 2)] * 2, "method": "mads", "max_evals": 80, "seed": seed}
    with pytest.warns(UserWarning, match="one point gave two values"):
        noisy = mt.minimize(lambda x: x @ x + rng.normal(0, 0.3), **options)
    assert (noisy.success, noisy.status, noisy.history.step.count("control")) == (False, 11, 2)
    assert "noisy=True" in noisy.message
    rough = mt.minimize(lambda x: x @ x + 0.3 * np.sin(1e6 * x).sum(), **options)
    assert (rough.success, rough.history.step.count("control")) == (True, 1)
    assert "control" not in mt.minimize(lambda x: x @ x, **options).history.step


def test_a_run_that_was_cut_off_says_so(tmp_path):
    options = {"x0": [9.0] * 4, "method": "mads", "journal": tmp_path / "j"}
    for budget, is_cut_off in ((40, True), (600, False)):
        result = mt.minimize(lambda x: x @ x, max_evals=budget, **options)
        state = run_of_journal(tmp_path / "j").state
        assert ["far from converged" in text for text in (result.message, state)] == [
            is_cut_off
        ] * 2
