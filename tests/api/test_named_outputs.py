"""Outputs by name: the goal, its limits, and the owner's signs."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.problem.limits import Limit

BOUNDS = {"width": (1, 9), "alloy": mt.Choice(["steel", "brass"])}
GOAL = {"objectives": {"lift": "max"}, "constraints": ["stress <= 250"]}


def simulate(p):
    """The most lift is 75, in brass at a width of 5."""
    lift = p["width"] * (15 if p["alloy"] == "brass" else 10)
    return {"lift": lift, "stress": 10 * p["width"] ** 2, "mass": 2 * p["width"], "mesh": "fine"}


def run(fun=simulate, **options):
    return mt.minimize(
        fun, **{"bounds": BOUNDS, "method": "quadratic", "max_evals": 80} | GOAL | options
    )


@pytest.mark.parametrize("method", ["quadratic", "hybrid"])
def test_everything_has_the_owners_names_and_signs(method, tmp_path):
    result = run(method=method, max_evals=60, journal=tmp_path / "j")
    assert result.fun == pytest.approx(75, rel=1e-3)
    assert result.outputs == simulate(result.params)
    for history in (result.history, mt.History.from_journal(tmp_path / "j")):
        table = history.to_pandas()
        assert list(table)[:6] == ["width", "alloy", "lift", "stress", "mass", "mesh"]
        assert table.lift.tolist() == history.f.tolist()
        assert history.front.f.tolist() == [result.fun]
    ax = mt.plot.progress(result)
    assert ax.get_ylabel() == "lift"
    assert ax.lines[-1].get_ydata()[-1] == result.fun
    assert ax.get_ylim()[0] < result.fun < ax.get_ylim()[1]
    assert pickle.loads(pickle.dumps(result)).outputs == result.outputs


def test_a_target_is_in_the_owners_sign():
    result = run(target=70)
    assert result.status == 7
    assert 70 <= result.fun == result.history.f[-1]


def test_several_objectives_give_a_front_in_the_owners_signs():
    front = run(objectives=[{"lift": "max"}, "mass"]).front
    assert len(front) > 5
    assert (np.diff(front.f, axis=0) > 0).all()  # More lift weighs more.
    assert front.outputs["lift"].tolist() == front.f[:, 0].tolist()


def test_a_goal_may_name_a_variable():
    result = run(objectives="width", constraints=["lift >= 45"])
    assert result.fun == result.params["width"] == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_an_equality_a_range_and_a_surrogate_by_name():
    def plane(p):
        return {"sum": p["a"] + p["b"], "radius": p["a"] ** 2 + p["b"] ** 2, "twice": 2 * p["a"]}

    limits, bounds = ["radius == 1", "-1.2 <= twice <= 1"], {"a": (-2, 2), "b": (-2, 2)}
    result = mt.minimize(plane, bounds=bounds, objectives="sum", constraints=limits, max_evals=50)
    assert result.x == pytest.approx([-0.6, -0.8], abs=1e-3)
    assert result.surrogate("twice").predict({"a": 0.3, "b": 0})[0] == pytest.approx(0.6, abs=0.01)
    with pytest.raises(ValueError, match="did you mean 'radius'"):
        result.surrogate("radios")


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("stress<=250", [("stress", "<=", 250)]),
        ("2.5e2 ≥ stress", [("stress", "<=", 250)]),
        ("yield (%) > −1", [("yield (%)", ">", -1)]),
        ("0.6 >= lift/drag >= .4", [("lift/drag", "<=", 0.6), ("lift/drag", ">=", 0.4)]),
        ("balance = 0", [("balance", "==", 0)]),
        ("n <= 0.1234567891", [("n", "<=", 0.1234567891)]),
    ],
)
def test_a_limit_is_parsed_and_survives_being_stored(text, limits):
    goal = read_goal("f", [text])
    assert goal.limits == tuple(Limit(*own) for own in limits)
    assert read_goal(**json.loads(json.dumps(goal.stored()))) == goal


@pytest.mark.parametrize(
    "text",
    [
        "1 <= 2",
        "a != 1",
        "1 <= a >= 0",
        "a",
        "a =< 1",
    ],
)
def test_any_other_limit_is_refused(text):
    with pytest.raises(ValueError, match="plain numbers"):
        run(pytest.fail, constraints=[text])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": ["2 <= a <= 1"]}, "no value meets"),
        ({"constraints": ["a == 2", "a <= 1"]}, "no value meets"),
        ({"objectives": {"lift": "most"}}, "'max'"),
        ({"objectives": None}, "name the one to optimize"),
        ({"objectives": "alloy"}, "not always a number"),
        ({"unrelaxable": ["stres"]}, "did you mean 'stress'"),
        ({"equalities": [0]}, "write an equality in constraints"),
        ({"known": ([[2, 0]], [1.0], [[0.0]])}, r"\(X, outputs\)"),
    ],
)
def test_a_mistake_costs_no_evaluation(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(pytest.fail, **options)


@pytest.mark.parametrize(
    ("limit", "value", "holds"),
    [("a < 1", 1, False), ("a <= 1", 1, True), ("a >= 1", 1e20, True), ("a >= 1", math.inf, True)],
)
def test_the_edges_of_a_limit(limit, value, holds):
    result = run(lambda p: {"lift": 1, "a": value}, constraints=[limit], max_evals=1)
    assert result.success is holds


def test_a_missing_key_is_a_missing_output():
    result = run(lambda p: {"lift": 100.0} if p["width"] > 4 else simulate(p))
    assert result.fun == pytest.approx(60, rel=0.02)
    assert set(result.history.error) == {None, "missing: stress"}


@pytest.mark.parametrize(("name", "calls"), [("stres", 3), ("temperature", 20)])
def test_a_name_that_never_appears_is_an_error_and_loses_nothing(name, calls, tmp_path):
    with pytest.raises(ValueError, match=f"no result has the output '{name}'") as caught:
        run(constraints=[f"{name} <= 250"], journal=tmp_path / "j")
    assert "'stress'" in str(caught.value)
    assert caught.value.result.nfev == calls
    assert run(pytest.fail, journal=tmp_path / "j", max_evals=calls).success


def test_a_short_run_ends_with_that_error_too():
    with pytest.raises(ValueError, match="the nearest name is 'stress'"):
        run(constraints=["stres <= 250"], max_evals=2)


def test_limits_may_change_when_a_run_resumes(tmp_path):
    first = run(journal=tmp_path / "j", max_evals=30)
    table = first.history.to_pandas()
    again = run(pytest.fail, journal=tmp_path / "j", max_evals=30, constraints=["mass <= 8"])
    assert again.fun == table.lift[table.mass <= 8].max() < first.fun
    assert mt.History.from_journal(tmp_path / "j").front.f.tolist() == [again.fun]
    more = run(journal=tmp_path / "j", max_evals=90, constraints=["mass <= 8"])
    assert more.fun == pytest.approx(60, rel=1e-3)
    assert not more.history.replicate.any()
    before = (tmp_path / "j").read_bytes()
    with pytest.raises(ValueError, match="nearest name is 'mass'"):
        run(pytest.fail, journal=tmp_path / "j", max_evals=99, constraints=["mas <= 8"])
    assert (tmp_path / "j").read_bytes() == before


def test_known_takes_every_form_alike(tmp_path):
    first = run(max_evals=12, journal=tmp_path / "j")
    first.history.to_csv(tmp_path / "h.csv")
    points = first.history.params
    outputs = list(map(simulate, points))
    rows = [point | own for point, own in zip(points, outputs, strict=True)]
    forms = [
        first,
        first.history,
        first.history.to_pandas(),
        rows,
        pd.DataFrame(rows).to_dict("list"),
    ]
    forms += [(points, outputs), (pd.DataFrame(points), pd.DataFrame(outputs))]
    for known in [*forms, tmp_path / "j", tmp_path / "h.csv"]:
        result = mt.Optimizer(bounds=BOUNDS, method="mads", known=known, **GOAL).result()
        assert (result.params, result.outputs) == (first.params, first.outputs)


def test_tell_takes_a_growing_frame():
    optimizer = mt.Optimizer(bounds=BOUNDS, method="mads", **GOAL)
    points = optimizer.ask(4)
    frame = pd.DataFrame([point | simulate(point) for point in points]).astype({"lift": object})
    frame.loc[2, "lift"] = "failed"
    early = frame.copy()
    early.loc[3, ["lift", "stress"]] = np.nan
    optimizer.tell(early)
    assert optimizer.pending == points[3:]
    optimizer.tell(frame)
    history = optimizer.result().history
    assert (len(history), optimizer.pending, history.error[2]) == (4, [], "it failed, by the table")


def test_tell_refuses_a_misspelt_name_before_it_takes_the_result():
    optimizer = mt.Optimizer(bounds=BOUNDS, method="mads", **GOAL)
    x = optimizer.ask()
    with pytest.raises(ValueError, match="nearest name is 'Stress'"):
        optimizer.tell(x, {"lift": 1, "Stress": 2})
    assert optimizer.pending == [x]


def test_the_message_names_the_limit_that_is_missed():
    assert "misses stress <= 5 (it is 10)" in run(constraints=["stress <= 5"]).message


LINE = {"bounds": {"t": (40, 120)}, "objectives": {"y": "max"}}


@pytest.mark.slow
def test_equal_rows_of_a_table_are_replicates_under_noise():
    optimizer, table = mt.Optimizer(**LINE, noisy=True), pd.DataFrame({"t": 50, "y": [1, 1, 0, 1]})
    optimizer.tell(table[:3])
    optimizer.tell(table)
    assert optimizer.result().history.f.tolist() == [1, 1, 0, 1]


def test_repeated_known_rows_count_by_their_mean():
    known = pd.DataFrame({"t": [50, 50, 60], "y": [10, 90, 30]})
    with pytest.warns(UserWarning, match="rows 1 and 2 .* `noisy`"):
        assert mt.Optimizer(**LINE, method="mads", known=known).result().fun == 50


def test_two_frames_are_matched_by_their_index():
    points = pd.DataFrame({"t": [50, 70, 60]})
    outputs = pd.DataFrame({"y": points.t}).sort_values("y")
    optimizer = mt.Optimizer(**LINE, method="mads")
    optimizer.tell(points, outputs)
    for own in (optimizer, mt.Optimizer(**LINE, method="mads", known=(points, outputs))):
        assert own.result().params == {"t": 70}
    with pytest.raises(ValueError, match="nearest name is 'Y'"):
        optimizer.tell({"t": 80}, {"Y": 1})


def test_a_limit_on_an_output_that_the_simulator_has_gained(tmp_path):
    options = LINE | {"method": "quadratic", "journal": tmp_path / "j"}
    mt.minimize(lambda p: {"y": p["t"]}, max_evals=25, **options)
    limited = options | {"constraints": ["stress <= 70"], "max_evals": 70}
    result = mt.minimize(lambda p: {"y": p["t"], "stress": p["t"]}, **limited)
    assert result.fun == pytest.approx(70, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [{"lift": "max"}, {"lift": "max", "mass": "min"}])
@pytest.mark.parametrize("count", [1, 3])
def test_a_report_of_very_few_points(objectives, count):
    page = run(
        x0={"width": 2, "alloy": "steel"}, max_evals=count, objectives=objectives
    )._repr_html_()
    assert "too poor to say" in page
