"""What a design shows by itself: which rows are one point, and which inputs are tied."""

import numpy as np
import pytest
from scipy.stats import qmc

from mads_tgp_jax.tgp.data import check_data
from mads_tgp_jax.tgp.replicates import point_numbers, points_of
from mads_tgp_jax.tgp.uses.dependence import dependent_inputs
from mads_tgp_jax.tgp.uses.grid_lines import line_folds
from mads_tgp_jax.variables.tables import unbounded


@pytest.mark.parametrize("rounding", [np.float64, np.float32])
def test_rows_that_are_equal_but_for_rounding_are_one_point(rounding):
    x = np.random.default_rng(0).random((30, 2))
    rows = np.vstack([x, x[[7, 3, 7]].astype(rounding)])
    assert point_numbers(rows).tolist() == [*range(30), 7, 3, 7]


@pytest.mark.parametrize("log", [(), [0]])
@pytest.mark.parametrize("decimals", [2, 3])
def test_a_copy_with_fewer_decimals_is_the_same_point(decimals, log):
    x = 1 + qmc.Halton(2, scramble=False).random(20)
    data = check_data(np.vstack([x, x.round(decimals)]), np.arange(40), log=log)
    assert points_of(data).tolist() == [*range(20)] * 2


@pytest.mark.parametrize(
    "x",
    [
        np.linspace(0, 1, 201),
        [0, 1, 2, 3, 4, 5, 10, 20, 50, 100],
        np.vstack([np.eye(2), 0.5 + (np.indices((5, 5)).reshape(2, -1).T - 2) / 1000]),
    ],
)
def test_round_numbers_in_a_sweep_or_a_crowd_are_no_copies(x):
    assert points_of(check_data(x, np.arange(len(x)))).tolist() == list(range(len(x)))


def test_rows_that_crowd_towards_one_end_stay_apart():
    assert point_numbers(np.geomspace(1, 1e-9, 40)[:, None]).tolist() == list(range(40))


@pytest.mark.parametrize(("step", "held"), [(1, 0), (2, 21), (60, 21)])
def test_lines_of_integers_are_held_out_if_there_is_room_between_them(step, held):
    a, b = step * np.indices((5, 5)).reshape(2, -1)
    assert (line_folds(check_data({"a": a, "b": b}, a + b))[0] >= 0).sum() == held


FREE = np.random.default_rng(0).random((40, 3))
A, B, C = FREE.T
LEVEL = np.arange(40) % 2
DESIGNS = {  # with the inputs that are tied
    "random": (FREE, []),
    "skewed": (np.exp(8 * FREE), []),
    "grid": (np.indices((4, 3, 2)).reshape(3, -1).T, []),
    "fewer points than inputs": (FREE.T, []),
    "a constant": (np.c_[A, B, np.ones(40)], []),
    "a search's path": (np.vstack([FREE, np.outer(np.geomspace(1e-3, 0.2, 300), [1, 1, 1])]), []),
    "a rounded mixture": (np.c_[np.c_[A, B, 1 - B] / (1 + A[:, None]), C].round(2), [0, 1, 2]),
    "two units": (np.c_[A, B, 1.8 * A + 32], [0, 2]),
    "a product": (np.c_[A, B, C, A * B], [0, 1, 3]),
    "a ring": (np.c_[np.sin(7 * A), B, np.cos(7 * A)], [0, 2]),
    "one factor at a time": (np.c_[A * LEVEL, B * (1 - LEVEL)], [0, 1]),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_inputs_that_depend_on_each_other_are_named(name):
    x, tied = DESIGNS[name]
    assert dependent_inputs(x, unbounded(x.shape[1], None, {}, {})) == tied


def test_a_label_with_a_range_of_its_own_is_tied_to_it():
    variables = unbounded(3, None, {0: ("tin", "zinc")}, {})
    assert dependent_inputs(np.c_[LEVEL, A + 2 * LEVEL, B], variables) == [0, 1]
    assert dependent_inputs(np.c_[LEVEL, A, B], variables) == []
