"""Line searches along the axes."""

import numpy as np
import pytest
from searching import run_search, state_with

from mads_tgp_jax.search.hybrid.axes import AxisSearch
from mads_tgp_jax.search.hybrid.settings import AxisSettings


def valleys(x):
    return np.sum((x - 0.4) ** 2 + 2 - 2 * np.cos(9 * (x - 0.4)))


def test_it_finds_the_best_valley_of_each_variable():
    state = state_with(valleys, [[-1.7, 1.8]])
    run_search(AxisSearch(2, AxisSettings()), state, valleys, 80)
    np.testing.assert_allclose(state.barrier.best.x, 0.4, atol=0.01)


@pytest.mark.parametrize(("fun", "cost"), [(np.prod, 3), (lambda x: x @ x, 5)])
def test_it_retires_from_a_product_and_from_a_parabola(fun, cost):
    state, search = state_with(fun, [[-1.7, 1.8]]), AxisSearch(2, AxisSettings())
    assert len(run_search(search, state, fun, 20)) == cost
    assert not search.applies(state)
