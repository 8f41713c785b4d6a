"""Rounding loses no point of a grid, and no evaluation made elsewhere."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import mads_tgp_jax as mt
from mads_tgp_jax.api.minimize import options_from
from mads_tgp_jax.engine.known import known_records, sorted_out
from mads_tgp_jax.problem.evaluation import Past

SQUARE = [(0, 1)] * 2
AT_MOST = LinearConstraint([1, 1], -np.inf, 0.3)
BLEND = {"bounds": [(0, 1)] * 3, "known_constraints": LinearConstraint([1, 1, 1], 1, 1)}
DISC = {"bounds": SQUARE, "known_constraints": lambda x: x @ x - 1}


def run(fun, **options):
    return mt.minimize(fun, **{"method": "mads", "max_evals": 40} | options)


@pytest.mark.parametrize("limit", [AT_MOST, lambda x: x.sum() - 0.3, lambda x: 1e6 * x.sum() - 3e5])
def test_the_edge_of_a_known_constraint_on_a_grid(limit):
    problem = {"bounds": SQUARE, "granularity": 0.1, "known_constraints": limit}
    assert run(lambda x: -x.prod(), **problem).fun == pytest.approx(-0.02)
    assert run(np.sum, x0=(0.1, 0.2), max_evals=1, **problem).x.tolist() == [0.1, 0.2]


def test_that_edge_beside_a_large_constant():
    assert 0.1 + 100.1 < 100.2  # by 1.4e-14
    problem = {"bounds": [(0, 1)], "granularity": 0.1}
    assert run(np.sum, known_constraints=lambda x: 100.2 - (x + 100.1), **problem).fun == 0.1


def test_that_edge_through_scipy():
    options = {"method": "mads", "granularity": 0.1}
    given = {"bounds": SQUARE, "constraints": AT_MOST, "options": options}
    result = minimize(lambda x: -x.prod(), [0, 0], method=mt.scipy_method, **given)
    assert result.fun == pytest.approx(-0.02)


@pytest.mark.parametrize(
    ("bounds", "limit", "start"),
    [
        ([mt.Integer(0, 9)] * 2, LinearConstraint([0.1, 0.2], ub=0.3), [1, 1]),
        (
            [mt.Choice([10.1, 10.3]), mt.Choice([0.2, 5])],
            LinearConstraint([1, 1], lb=10.3),
            [10.1, 0.2],
        ),
        ([mt.Integer(0, 9), (0, 1)], LinearConstraint([0.1, 1], ub=0.3), [3, 0]),
    ],
)
def test_that_edge_with_integers_labels_and_a_real_variable_on_its_bound(bounds, limit, start):
    bounds, start = dict(zip("ab", bounds, strict=True)), dict(zip("ab", start, strict=True))
    result = run(lambda p: 0, x0=start, bounds=bounds, known_constraints=limit, max_evals=1)
    assert result.params == start


def test_a_strict_inequality_stays_strict_and_a_real_variable_stays_inside():
    bounds = [mt.Integer(0, 9), mt.Integer(0, 9)]
    below = run(
        lambda x: x[1] - x[0], bounds=bounds, known_constraints=lambda x: x[0] - x[1] + 1e-12
    )
    assert below.fun == 1
    mixed = {"granularity": [0.1, 0], "known_constraints": AT_MOST}
    assert run(np.sum, x0=[0.1, 0.2], bounds=SQUARE, max_evals=1, **mixed).x.sum() <= 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (BLEND, [0.333333] * 3),
        (BLEND, np.full(3, 1 / 3, np.float32)),
        (BLEND, [0, 0.666667, 0.333334]),
        (DISC, [0.707107] * 2),
        ({"bounds": [(0, 2 / 3)]}, [0.666667]),
        ({"bounds": [(0, 1000)], "granularity": 0.01}, np.float32([912.37])),
    ],
)
def test_a_point_printed_with_six_digits_is_kept(problem, x, tmp_path):
    result = run(np.sum, known=([x], [-1]), max_evals=1, **problem)
    assert result.fun == -1
    assert result.x == pytest.approx(x, rel=1e-7, abs=2e-6)
    with mt.Optimizer(method="mads", journal=tmp_path / "j", **problem) as optimizer:
        optimizer.tell(x, -1)
    assert run(np.sum, journal=tmp_path / "j", max_evals=2, **problem).fun == -1


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (BLEND, [0.3333] * 3),
        (DISC, [0.7072] * 2),
        (DISC, [0.5**0.5 + 1e-7] * 2),  # It has all its digits, so it was not printed.
        ({"bounds": [(0, 2)]}, [2.000001]),
    ],
)
def test_a_point_that_is_truly_outside_is_not(problem, x):
    with pytest.raises(ValueError, match="outside"):
        mt.Optimizer(method="mads", **problem).tell(x, -1)


@pytest.mark.slow
def test_equal_readings_under_noise_are_each_an_observation(tmp_path):
    options = {"bounds": SQUARE, "noisy": True, "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        x = optimizer.ask()
        for f in (7.2, 7.4, 7.2):
            optimizer.tell(x, f)
    with mt.Optimizer(**options) as optimizer, pytest.warns(UserWarning, match="one more obs"):
        optimizer.tell(x, 7.2)
    assert mt.History.from_journal(tmp_path / "j").f.tolist() == [7.2, 7.4, 7.2, 7.2]


def test_equal_known_readings_under_noise_are_all_kept():
    known = [[0.5, 0.5]] * 3, [7.2, 7.4, 7.2]
    options = options_from({"bounds": SQUARE, "noisy": True, "known": known})
    given = sorted_out(options, Past())[0]
    records = known_records(options, Past(), given, np.ones(2))
    assert [record.outcome.f for record in records] == [7.2, 7.4, 7.2]
    assert len(known_records(options, Past(records=records[:1]), given, np.ones(2))) == 2
