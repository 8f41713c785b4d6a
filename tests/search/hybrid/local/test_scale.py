"""The local search on a log scale, by itself."""

import numpy as np
import pytest
from searching import local_searches_of, run_search, state_with

from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.search.hybrid.local import multistart
from mads_tgp_jax.search.hybrid.local.scale import LogScale
from mads_tgp_jax.variables.box import Box


def box_with(lower, upper):
    return Box(np.array([lower, -3.0]), np.array([upper, 3.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("misfit", "start", "lower", "upper"),
    [
        (lambda v: np.log(v / 0.02) ** 2, 10, 1e-6, 2e5),
        (lambda v: np.log(v / 0.02) ** 2, 1e-6, 1e-6, 2e5),
        (lambda v: np.log(v / 2e-7) ** 2, 10, 1e-12, 1e9),
        (lambda v: np.log((v + 1e-12) / 2e-7) ** 2, 10, 0, 1e9),
        (lambda v: np.log((107 - v) / 0.02) ** 2, 97, -2e5, 107 - 1e-6),
        (lambda v: np.log1p((v + 3) ** 2), 10, -1e6, 1e6),
        (lambda v: np.log1p((v + 3) ** 2), 0, -1e6, 1e6),
    ],
    ids=["near 0", "from a bound", "21 decades", "down to 0", "near a bound", "across 0", "from 0"],
)
def test_it_finds_a_small_scale_in_a_wide_range(monkeypatch, misfit, start, lower, upper):
    def fun(x):
        return misfit(x[0]) + (x[1] - 1) ** 2

    state = state_with(fun, [[start, 0.5]], box=box_with(lower, upper))
    monkeypatch.setattr(multistart, "SHARES", {"log scale": 1})
    searches = local_searches_of(state)
    for _ in range(60):  # The multistart becomes the main search once it has gained.
        run_search(searches.propose_multistart, state, fun, 1)
        run_search(searches.propose_main, state, fun, 1)
    assert state.barrier.best.f < 1e-8


@pytest.mark.parametrize(
    ("x", "applies"), [([9e4, 1], False), ([2e5, -3], False), ([5e3, 0], False), ([10, 1], True)]
)
def test_it_applies_only_where_a_variable_is_out_of_proportion(x, applies):
    box = box_with(0, 3e5)
    assert bool(LogScale.at(np.array(x), Mesh.initial(box, None))) == applies


def test_the_scale_has_an_inverse_that_meets_the_bounds_exactly():
    box = box_with(1e-6, 2e5)
    scale = LogScale.at(np.array([10.0, 1]), Mesh.initial(box, None))
    x = np.array([box.lower, box.upper, [0.02, 0.3]])
    np.testing.assert_array_equal(scale.back(scale.forward(x), box)[:2], x[:2])
    np.testing.assert_allclose(scale.back(scale.forward(x), box), x, rtol=1e-14)
