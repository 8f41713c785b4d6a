"""Constraints that cost no evaluation: no point breaks them, and their edge is still reached."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mads_tgp_jax as mt

SQUARE = [(-2, 2), (-2, 2)]


def disc(x):
    return x @ x - 1


def distance_to(*target):
    return lambda x: float(np.sum((x - target) ** 2))


def run(fun, known_constraints, x0=None, bounds=SQUARE, **options):
    options = {"method": "mads", "max_evals": 150} | options
    return mt.minimize(fun, x0, bounds, known_constraints=known_constraints, **options)


def inside(result, known_constraints):
    return all(np.max(known_constraints(x)) <= 0 for x in result.history.x)


@pytest.mark.parametrize(
    ("method", "budget", "steps"),
    [
        ("mads", 100, {"poll"}),
        ("quadratic", 60, {"quadratic"}),
        ("tgp", 100, {"improvement", "oracle"}),
        ("hybrid", 50, {"trust region", "improvement", "restart"}),
    ],
)
def test_every_method_stays_inside_and_reaches_the_edge(method, budget, steps):
    result = run(np.sum, disc, method=method, max_evals=budget)
    assert inside(result, disc)
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-4)
    assert result.history.step.count("design") == 6
    assert steps < set(result.history.step)


REGIONS = {
    "vertex": (lambda x: -x[0] - 2 * x[1], lambda x: [x.sum() - 1, x[1] - x[0] - 0.3], -1.65, {}),
    "hole": (distance_to(0.3, 0.4), lambda x: -disc(x), 0.25, {}),
    "kink": (distance_to(2, 0.5), lambda x: np.abs(x).sum() - 1, 1.25, {}),
    "flag": (np.sum, lambda x: float(disc(x) > 0), -math.sqrt(2), {}),
    "sliver": (distance_to(1, 1), lambda x: [x.sum() - 1 - 1e-7, 1 - x.sum()], 0.5, {}),
    "speck": (np.sum, disc, -math.sqrt(2), {"bounds": [(-900, 1000)] * 2}),
    "no bounds": (np.sum, disc, -math.sqrt(2), {"bounds": None, "x0": [0, 0]}),
    "fixed variable": (np.sum, disc, -0.2, {"bounds": [(0.6, 0.6), (-2, 2)]}),
    "beside a costly one": (lambda x: (-x.sum(), [x[0] - 0.6]), disc, -1.4, {}),
    "integers": (
        distance_to(9, 7, 4),
        lambda x: sum(map(range(101).index, x)) - 8,  # It takes only integers within the bounds.
        48,
        {"bounds": [(0, 100)] * 3, "granularity": 1},
    ),
}


@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.parametrize("name", REGIONS)
def test_regions_of_every_shape(name, method):
    fun, region, best, options = REGIONS[name]
    options = options | {"method": method, "max_evals": 300, "target": best + 1e-3}
    # On a grid, a poll can fail next to the optimum, as it has no finer mesh to try.
    results = [run(fun, region, seed=s, **options) for s in range(3 if name == "integers" else 1)]
    assert all(inside(result, region) for result in results)
    assert min(result.fun for result in results) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        LinearConstraint([1, 1], -1e30, 1),
        NonlinearConstraint(sum, -np.inf, 1),
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": [1]},
        [lambda x: x[0] - 1.9, LinearConstraint([-1, -1], lb=-1)],
    ],
)
def test_scipys_forms(given):
    result = run(distance_to(1.5, 1), given, max_evals=100)
    assert result.history.x.sum(axis=1).max() <= 1
    assert result.x == pytest.approx([0.75, 0.25], abs=1e-3)


@pytest.mark.parametrize(
    ("given", "x0", "error", "message"),
    [
        (lambda x: [x[0] - 1, 1.5 - x[0]], None, ValueError, "empty region"),
        (lambda x: 3 - x[0], [0, 0], ValueError, "empty region"),
        (disc, [1, 1], ValueError, "x0 = .* is outside known_constraints"),
        (lambda x: x[2], None, ValueError, "raised at every point.*IndexError"),
        (lambda x: x.sum() <= 1, None, TypeError, "write a <= b as a - b"),
        (lambda x: None, None, TypeError, "must return numbers"),
        (NonlinearConstraint(np.prod, 1, 1), None, ValueError, "equality"),
        ("x0 < 1", None, TypeError, "not one of SciPy's"),
    ],
)
def test_bad_constraints_cost_no_evaluation(given, x0, error, message):
    with pytest.raises(error, match=message):
        run(pytest.fail, given, x0)


def test_a_start_on_the_edge_but_for_rounding_is_moved_in():
    history = run(np.sum, lambda x: x.sum() - 0.3, [0.1, 0.2], max_evals=1).history
    assert history.x[0] == pytest.approx([0.1, 0.2], abs=1e-12)
    assert history.x[0].sum() <= 0.3


def test_where_the_function_raises_is_outside():
    with pytest.warns(UserWarning, match="known_constraints raised") as seen:
        result = run(distance_to(4, 3), lambda x: x[1] - math.sqrt(x[0]), [1, 0])
    assert len(seen) == 1
    assert result.history.x[:, 0].min() >= 0
    assert result.x == pytest.approx([2, math.sqrt(2)], abs=1e-6)


def test_a_point_from_elsewhere_cannot_be_the_answer_if_it_is_outside(tmp_path):
    journal = tmp_path / "journal"
    free = run(np.sum, None, max_evals=30, journal=journal)
    with pytest.warns(UserWarning, match="kept, but cannot be the answer"):
        assert disc(run(np.sum, disc, journal=journal, max_evals=31).x) <= 0
    result = run(np.sum, disc, known=journal)
    assert free.fun < -2 < result.fun == pytest.approx(-math.sqrt(2), abs=1e-4)
    with pytest.raises(ValueError, match="outside known_constraints"):
        mt.Optimizer(bounds=SQUARE, method="mads", known_constraints=disc).tell([-2, -2], -4)


@pytest.mark.slow
def test_ask_and_tell_with_one_process_a_step(tmp_path):
    options = {"method": "mads", "known_constraints": disc, "journal": tmp_path / "journal"}
    for _ in range(30):
        with mt.Optimizer(bounds=SQUARE, **options) as optimizer:
            for x in optimizer.pending:
                optimizer.tell(x.round(6), x.sum())
            optimizer.ask(3)
            result = optimizer.result()
    assert inside(result, disc)
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-3)
