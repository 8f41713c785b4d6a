"""Scores come from points that the model has not seen, in any row."""

import numpy as np
import pytest

from mads_tgp_jax.tgp.replicates import point_numbers


@pytest.mark.parametrize("rounding", [np.float64, np.float32])
def test_rows_that_are_equal_but_for_rounding_are_one_point(rounding):
    x = np.random.default_rng(0).random((30, 2))
    rows = np.vstack([x, x[[7, 3, 7]].astype(rounding)])
    assert point_numbers(rows).tolist() == [*range(30), 7, 3, 7]


def test_rows_that_crowd_towards_one_end_stay_apart():
    assert point_numbers(np.geomspace(1, 1e-9, 40)[:, None]).tolist() == list(range(40))
