"""The scorecard's statistics, and the problems that it holds out."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks.problems import cliffs, few_rounds
from benchmarks.problems.split import HELD_OUT
from benchmarks.scorecard import table
from benchmarks.scorecard.families import FAMILIES
from mads_tgp_jax._common.statistics import geometric, mean_and_error


def test_the_standard_error_is_over_problems():
    # The problems average 1, 3 and 8. Their variance is (9 + 1 + 16) / 2 = 13.
    values = np.array([[0, 2], [3, 3], [6, 10]])
    assert mean_and_error(values) == pytest.approx((4, (13 / 3) ** 0.5))
    assert mean_and_error(np.tile(values, 50)) == pytest.approx((4, (13 / 3) ** 0.5))


def test_the_standard_error_of_one_problem_is_over_its_seeds():
    assert mean_and_error([[1, 3, 8]]) == pytest.approx((4, (13 / 3) ** 0.5))


def test_a_geometric_error_is_a_factor():
    assert geometric(np.log([[1, 4], [8, 8]])) == "4 ×/÷ 2.0"


def test_the_table_averages_the_seeds_of_a_problem_first():
    runs = {
        ("reactions", problem, "hybrid", seed): {"n": 4, "improvements": [(1, value)]}
        for problem, values in {"a": (0, 2), "b": (3, 3), "c": (6, 10)}.items()
        for seed, value in enumerate(values)
    }
    row = next(table.rows(runs, "reactions", "title", "abc", range(2), "hybrid"))
    assert row[2] == "4.0 ± 2.1"


def test_no_function_is_both_held_out_and_tuned():
    def function(name):
        words = name.removeprefix("kinked ").removeprefix("failing ").split()
        return words[0] if words[0] in few_rounds.MAKERS else " ".join(words)

    names = {name for family in FAMILIES.values() for name in family.names}
    assert names >= HELD_OUT
    assert not set(map(function, HELD_OUT)) & set(map(function, names - HELD_OUT))


@pytest.mark.parametrize(("shape", "n"), cliffs.SHAPES.items())
def test_a_held_out_cliff_is_least_at_the_origin(shape, n):
    rng = np.random.default_rng(0)
    function = shape(n, rng)
    points = rng.normal(size=(1000, n)) * 10 ** rng.uniform(-4, 0, (1000, 1))
    assert function(np.zeros(n)) == 0
    assert min(map(function, points)) > 0


@pytest.mark.parametrize(
    ("name", "minimum"),
    [
        ("shekel", np.full(4, 0.4)),
        ("michalewicz", np.array([2.2029, 1.5708, 1.2850, 1.9231, 1.7205]) / np.pi),
        ("eggholder", (np.array([512, 404.2319]) + 512) / 1024),
        ("dixon_price", (2 ** (2.0 ** -np.arange(6) - 1) + 10) / 20),
        ("zakharov", np.full(5, 1 / 3)),
        ("powell", np.full(4, 4 / 9)),
        ("islands", np.array([1.5 * np.pi, np.arcsin(0.95)]) / 6),
    ],
)
def test_a_held_out_function_is_zero_at_its_known_minimum(name, minimum):
    f, c = few_rounds.MAKERS[name](len(minimum), None)(minimum)
    assert f == pytest.approx(0, abs=1e-4)
    assert max(c, default=0) <= 1e-12
