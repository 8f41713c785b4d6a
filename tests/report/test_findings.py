"""The report's figures, against closed forms."""

import re

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.api.result import run_of_result
from mads_tgp_jax.report import designs, failures, limits, variables
from mads_tgp_jax.report.findings import findings
from mads_tgp_jax.report.models import fitted

pytestmark = pytest.mark.slow
CUBE = {"a": (0, 2), "b": (0, 2), "c": (0, 2)}


def run_of(fun, **options):
    return run_of_result(
        mt.minimize(fun, **{"bounds": CUBE, "objectives": "f", "max_evals": 70} | options)
    )


def told(rows, **options):
    """A run of just these rows."""
    options = {"bounds": CUBE, "objectives": "f", "method": "mads", "known": rows} | options
    return run_of_result(mt.Optimizer(**options).result())


def sample(fun, count=40):
    points = [
        dict(zip(CUBE, x, strict=True)) for x in np.random.default_rng(0).uniform(0, 2, (count, 3))
    ]
    return [point | fun(point) for point in points]


@pytest.fixture(scope="module")
def ball():
    """With a² + b² <= r, the most lift is 5√r, so its multiplier at r = 1 is 2.5. c is inert."""

    def simulate(p):
        return {
            "lift": 3 * p["a"] + 4 * p["b"],
            "load": p["a"] ** 2 + p["b"] ** 2,
            "sum": p["a"] + p["b"],
        }

    goal = {"objectives": {"lift": "max"}, "constraints": ["load <= 1", "sum <= 3"]}
    return mt.minimize(simulate, bounds=CUBE, max_evals=70, **goal)


def test_multipliers_importance_and_ranges(ball):
    run = run_of_result(ball)
    models = [fitted(run, radius) for radius in (1.0, 0.2)]
    assert limits.states(run) == ["active", "slack"]
    assert limits.multipliers(run, models) == {0: pytest.approx(2.5, rel=0.03)}
    assert variables.total_indices(run, models[0][0]) == pytest.approx([0.36, 0.64, 0], abs=0.03)
    down, up = variables.range_of(run, models, 1)
    assert down == (
        pytest.approx(0.8 - variables.ALLOWED_LOSS * run.typical_sizes[0] / 4, abs=2e-3),
        0,
    )
    assert up == (pytest.approx(0.8, abs=2e-3), 1)
    assert variables.range_of(run, models, 2) == ((0, "bound"), (2, "bound"))


def test_the_page_gives_the_best_point_first_and_is_the_results_display(ball, tmp_path):
    page = ball.report(tmp_path / "r.html").read_text("utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert (headings[0], headings[-1]) == ("The best point", "Inside the search")
    words = " ".join(page.split())
    assert re.search(r"lift rises by about 2\.[45]\d* for each unit", words)
    assert "With the limit at 1.01, the gain is 0.025." in words
    assert "c[0]" not in page
    assert ball._repr_html_() in page


def test_an_equality_has_a_signed_multiplier():
    """The least of a² + 2b² on a + b = s is 2s²/3, which falls by 4/3 as s falls from 1."""
    run = run_of(
        lambda p: {"f": p["a"] ** 2 + 2 * p["b"] ** 2, "s": p["a"] + p["b"]}, constraints=["s == 1"]
    )
    assert limits.multipliers(run, [fitted(run, 1.0), fitted(run, 0.2)]) == {
        0: pytest.approx(-4 / 3, rel=0.05)
    }


def test_the_ranges_in_a_bowl():
    run = run_of(lambda p: {"f": (p["a"] - 1) ** 2 + 9 * (p["b"] - 0.8) ** 2 + p["c"]})
    models, loss = (
        [fitted(run, 1.0), fitted(run, 0.2)],
        variables.ALLOWED_LOSS * run.typical_sizes[0],
    )
    for i, (centre, weight) in enumerate([(1, 1), (0.8, 9)]):
        moves = [end.value - centre for end in variables.range_of(run, models, i)]
        assert moves == pytest.approx(np.array([-1, 1]) * (loss / weight) ** 0.5, rel=0.05)


def test_a_poor_model_gives_no_figures():
    rows = sample(lambda p: {"f": np.sin(1e4 * p["a"] + 1e3 * p["b"])})
    page = (
        mt.Optimizer(bounds=CUBE, objectives="f", method="mads", known=rows).result()._repr_html_()
    )
    assert page.count("too poor to say") == 2
    assert "Sobol" not in page


def test_the_last_printed_digit_binds_and_rounding_is_at_a_bound():
    rows = sample(lambda p: {"f": p["a"] + 1, "gain": round(80.2 + p["a"], 2)})
    best = {"a": 1e-13, "b": 1, "c": 2 - 1e-13, "f": 0}
    for gain, state in [(80.01, "active"), (80.15, "slack")]:
        run = told([*rows, best | {"gain": gain}], constraints=["gain >= 80"])
        assert limits.states(run) == [state]
    assert variables.at_bounds(run).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("around", "verdict"), [([69] * 4, True), ([184, 69, 183.9, 184], False), ([183.9] * 4, None)]
)
def test_a_value_that_stands_alone(around, verdict):
    rows = sample(lambda p: {"f": 30 * p["a"]})
    rows += [{"a": 1, "b": 1, "c": 1 + 1e-9 * i, "f": 184.1 - 1e-6 * i} for i in range(9)]
    rows += [{"a": 1 + 1e-4 + 1e-5 * i, "b": 1, "c": 1, "f": f} for i, f in enumerate(around)]
    drop = designs.drop_nearby(told(rows, objectives={"f": "max"}))
    assert (drop and drop.is_isolated) == verdict


def test_other_good_designs_and_where_failures_lie():
    rows = sample(lambda p: {"f": "failed" if p["b"] > 1.5 else 10 + p["c"]}, 80)
    rows += [
        {"a": a, "b": 1, "c": 1, "f": f}
        for a, f in [(0.5, 0), (0.55, 0.1), (1.5, 0.2), (1.52, 0.3)]
    ]
    run = told(rows)
    assert run.y[designs.alternatives(run), 0].tolist() == [0.2]
    (zone,) = failures.zones(run)
    assert zone.description == f"b >= {min(row['b'] for row in rows if row['b'] > 1.5):.4g}"
    assert zone.failed == zone.points == sum(row["f"] == "failed" for row in rows)
    at_random = sample(lambda p: {"f": "failed" if np.sin(1e4 * p["a"]) > 0.7 else 1.0}, 80)
    assert failures.zones(told(at_random)) == []


def test_a_lucky_replicate_is_no_good_design():
    rows = sample(lambda p: {"f": 5 + p["a"]}, 8)
    rows += [{"a": a, "b": 1, "c": 1, "f": f} for a, f in [(0, -2), (0, 9), (0, 9), (2, 0), (2, 0)]]
    run = told(rows, noisy=True, method="hybrid")
    assert 8 not in designs.alternatives(run)


def test_a_limit_that_binds_on_an_integer_shows_what_it_keeps_out():
    rows = [{"n": n, "mass": 10 * n, "stress": 1000 / n} for n in range(4, 12)]
    options = {"objectives": "mass", "constraints": ["stress <= 142"], "method": "mads"}
    result = mt.Optimizer(bounds={"n": mt.Integer(1, 20)}, known=rows, **options).result()
    assert "found mass = 70 at stress = 142.9, and mass = 40 at" in result._repr_html_()


def test_only_the_nearer_side_of_a_narrow_range_binds():
    rows = sample(lambda p: {"f": 1 + p["a"], "hz": 1000 * p["a"]})
    rows.append({"a": 1.4999, "b": 1, "c": 1, "f": 0, "hz": 1499.9})
    assert limits.states(told(rows, constraints=["1499.9 <= hz <= 1500.1"])) == ["active", "slack"]


def test_an_output_that_spans_decades_keeps_its_limit():
    """The life is 1,000 at a = 0.5."""
    rows = sample(lambda p: {"f": 1 + (p["a"] - 0.6) ** 2, "life": 10 ** (6 * p["a"])}, 60)
    rows.append({"a": 0.6, "b": 1, "c": 1, "f": 1, "life": 10**3.6})
    run = told(rows, constraints=["life >= 1000"])
    assert limits.states(run) == ["slack"]
    down, _ = variables.range_of(run, [fitted(run, 1.0), fitted(run, 0.2)], 0)
    assert 0.495 < down.value < 0.6


def test_a_range_ends_at_the_failures_beside_the_answer():
    rows = sample(lambda p: {"f": "failed" if p["a"] > 1.4 else 2 - p["a"]}, 60)
    rows += [{"a": a, "b": 1, "c": 1, "f": f} for a, f in [(1.399, 0.601), (1.401, "failed")]]
    run = told(rows)
    assert designs.failures_nearby(run) == 1
    _, up = variables.range_of(run, [fitted(run, 1.0)], 0)
    assert up == (pytest.approx(1.4, abs=1e-3), "failure")


@pytest.mark.parametrize("seed", range(4))
def test_a_few_points_of_pure_noise_give_no_figures(seed):
    rng = np.random.default_rng(seed)
    table = np.c_[2 * rng.random((7, 3)), rng.normal(size=7)]
    found = findings(told([dict(zip("abcf", row, strict=True)) for row in table]))
    assert (found["importance"]["outputs"], found["ranges"]["rows"]) == ([], [])


def test_variables_that_depend_on_each_other_get_no_indices():
    rows = [row | {"c": row["a"] * row["b"] / 2} for row in sample(lambda p: {"f": p["a"]})]
    importance = findings(told(rows))["importance"]
    assert (importance["tied"], importance["outputs"]) == (["a", "b", "c"], [])


def test_a_held_out_point_has_not_placed_the_step():
    """All twenty points are held out. A step of 1 errs by about ½ at the two that are beside it."""
    model = fitted(told(sample(lambda p: {"f": float(p["a"] > 1)}, 20)), 1.0)[0]
    assert 0.5 < model.r_squared < 0.99
