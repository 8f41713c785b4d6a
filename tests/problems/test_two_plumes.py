"""The pump-and-treat problem."""

import numpy as np
import pytest

from mads_tgp_jax.problems import PROBLEMS


def test_two_plumes_is_flat_where_it_is_feasible():
    fun = PROBLEMS["two-plumes"].fun
    assert fun(np.zeros(6))[1].tolist() == [0.999, 0.999]
    assert fun(np.full(6, 800.0))[1].tolist() == fun(np.full(6, 900.0))[1].tolist() == [-1e-3] * 2
    assert fun(np.arange(6.0))[0] == 15


def test_the_best_known_value_of_two_plumes_is_attained():
    problem = PROBLEMS["two-plumes"]
    f, c = problem.fun(np.array([0, 755.72, 0, 0, 99.9, 647.4]))
    assert f == pytest.approx(problem.best_known)
    assert (c <= 0).all()
