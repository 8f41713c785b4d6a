"""Variables that are in use only under some labels."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import mads_tgp_jax as mt

BOUNDS = {
    "speed": mt.Real(1, 100, log=True, when={"pump": "electric"}),
    "cooling": mt.Choice(["water", "air", "none"]),
    "pump": mt.Choice(["gravity", "electric"], when={"cooling": "water"}),
    "fins": mt.Integer(1, 9, when={"cooling": ["air", "water"]}),
    "size": (0, 1),
}
NAMES = {
    ("none", None): {"cooling", "size"},
    ("air", None): {"cooling", "size", "fins"},
    ("water", "gravity"): {"cooling", "size", "fins", "pump"},
    ("water", "electric"): set(BOUNDS),
}


def cost(p):
    assert set(p) == NAMES[p["cooling"], p.get("pump")]
    own = np.log10(p["speed"] / 20) ** 2 if "speed" in p else 0.5 + (p["cooling"] != "water")
    return own + (p.get("fins", 3) - 3) ** 2 / 20 + (p["size"] - 0.3) ** 2


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
def test_a_run_sees_only_the_variables_in_use(method, tmp_path):
    options = {"bounds": BOUNDS, "method": method, "journal": tmp_path / "j", "n_initial": 12}
    mt.minimize(cost, max_evals=25, **options)
    result = mt.minimize(cost, max_evals=80 if method == "hybrid" else 300, **options)
    assert not any(result.history.error)
    assert result.fun < 1e-3
    params = mt.History.from_journal(tmp_path / "j").params
    assert len({str(point) for point in params}) == len(params) == result.nfev
    table = result.history.to_pandas()
    assert table.speed.isna().tolist() == ["speed" not in point for point in params]
    result.history.to_csv(tmp_path / "h.csv")
    for known in (tmp_path / "h.csv", (table, table.f), result.history):
        again = mt.Optimizer(bounds=BOUNDS, method="mads", known=known).result()
        assert again.params == result.params


@pytest.mark.parametrize("method", ["mads", "tgp", "hybrid"])
def test_a_finite_problem_ends_after_each_of_its_points(method):
    bounds = {"kind": mt.Choice(["a", "b", "c"]), "n": mt.Integer(1, 3, when={"kind": "a"})}
    size = 9 if method == "hybrid" else 90  # The others poll only next to the best point.
    result = mt.minimize(lambda p: -p.get("n", 0), bounds=bounds, method=method, n_initial=size)
    assert (result.nfev, result.params) == (5, {"kind": "a", "n": 3})


def test_points_that_differ_only_in_unused_variables_are_one():
    optimizer = mt.Optimizer(bounds=BOUNDS, method="mads")
    optimizer.tell({"cooling": "none", "size": 0.5}, 1.0)
    with pytest.raises(ValueError, match="told already"):
        optimizer.tell({"cooling": "none", "size": 0.5, "fins": 2, "pump": "electric"}, 2.0)
    with pytest.raises(ValueError, match="no value for 'fins'"):
        optimizer.tell({"cooling": "air", "size": 0.5}, 2.0)


@pytest.mark.slow
def test_unused_variables_cost_the_descent_nothing():
    unused = {f"u{i}": mt.Real(0, 1, when={"kind": "other"}) for i in range(10)}
    bounds = {"kind": mt.Choice(["plain", "other"]), "a": (0, 1), "b": (0, 1)} | unused

    def fun(p):
        return (p["a"] - 0.3) ** 2 + 3 * (p["b"] - p["a"]) ** 2 + 5 * (p["kind"] == "other")

    assert mt.minimize(fun, bounds=bounds, max_evals=45).fun < 1e-6


@pytest.mark.slow
def test_the_surrogate_takes_points_as_fun_does(tmp_path):
    result = mt.minimize(cost, bounds=BOUNDS, method="mads", n_initial=40, max_evals=80)
    result.surrogate().save(tmp_path / "p.npz")
    posterior, points = mt.Posterior.load(tmp_path / "p.npz"), result.history.params[:10]
    for given in (points, pd.DataFrame(points)):
        assert posterior.predict(given)[0] == pytest.approx(result.history.f[:10], abs=0.1)
    with pytest.raises(ValueError, match=r"finite|NaN"):
        posterior.predict({"cooling": "air", "size": 0.5})


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"a": mt.Real(0, 1, when={"colling": "air"})}, "did you mean 'cooling'"),
        ({"a": mt.Real(0, 1, when={"cooling": "oil"})}, "'oil', which is not one of"),
        ({"a": mt.Real(0, 1, when={"size": 1})}, "must then be a Choice"),
        (
            {"cooling": mt.Choice(["water", "air"], when={"pump": "gravity"})},
            "cycle: 'cooling'|cycle: 'pump'",
        ),
    ],
)
def test_a_bad_condition_is_refused(bounds, words):
    with pytest.raises(ValueError, match=words):
        mt.minimize(pytest.fail, bounds=BOUNDS | bounds)


def test_a_linear_constraint_cannot_weigh_a_variable_that_may_be_unused():
    with pytest.raises(ValueError, match="weighs 'fins'"):
        mt.minimize(
            pytest.fail, bounds=BOUNDS, known_constraints=LinearConstraint([0, 0, 0, 1, 1], ub=3)
        )


def test_a_variable_that_is_never_in_use_is_refused():
    never = mt.Real(0, 1, when={"pump": "electric", "cooling": "air"})
    with pytest.raises(ValueError, match="'noise' is never in use: no label of 'cooling'"):
        mt.Optimizer(bounds=BOUNDS | {"noise": never})


@pytest.mark.slow
def test_a_surrogate_passes_over_unused_entries_of_rows():
    """With water, f is 3·flow, and otherwise 0. The label's total index is 0.75 / (15/16) = 0.8."""
    bounds = {"cool": mt.Choice(["air", "water"]), "flow": mt.Real(0, 1, when={"cool": "water"})}
    options = {"bounds": bounds | {"size": (0, 1)}, "method": "mads", "n_initial": 40}
    surrogate = mt.minimize(lambda p: 3 * p.get("flow", 0), max_evals=40, **options).surrogate()
    rows = [["air", flow, 0.5] for flow in (0.02, 0.9, None)]
    assert surrogate.predict(rows)[0] == pytest.approx(
        np.repeat(surrogate.predict({"cool": "air", "size": 0.5})[0], 3)
    )
    assert surrogate.sensitivity(size=8).total == pytest.approx([0.8, 0.4, 0], abs=0.05)
