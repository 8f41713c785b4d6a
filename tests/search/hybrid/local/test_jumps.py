"""A local search finds a jump, follows its foot, and sees none where there is none."""

import numpy as np
import pytest
from searching import local_searches_of, run_search, state_with

from mads_tgp_jax.search.hybrid.local import boundaries
from mads_tgp_jax.search.hybrid.local.boundaries import cutting_planes, jump_height

U = np.random.default_rng(0).normal(size=(30, 3))


def test_a_jump_is_found_and_a_narrow_valley_is_none():
    smooth = U @ [1.0, -2.0, 0.5]
    beyond = U[:, 0] > 0.2
    assert jump_height(U, smooth + 100 * beyond) == pytest.approx(100, abs=4)
    assert jump_height(U, smooth) == jump_height(U, U**2 @ [1e6, 1, 1]) == np.inf


def test_two_steps_get_a_plane_each():
    beyond = (U[:, 0] > 0.5) | (U[:, 2] < -0.5)
    planes = cutting_planes(U, beyond, np.eye(3))
    assert sorted(normal.tolist() for normal, _ in planes) == [[0, 0, -1], [1, 0, 0]]
    np.testing.assert_array_equal(np.any([U @ w > b for w, b in planes], axis=0), beyond)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "succeeds"), [(4.0, True), (np.inf, False)])
def test_the_local_search_reaches_the_foot_of_a_slanted_step(monkeypatch, ratio, succeeds):
    monkeypatch.setattr(boundaries, "JUMP_RATIO", ratio)

    def gap(seed):
        def fun(x):
            return x @ x - 0.2 + 3 * (x[0] + 2 * x[1] < 1)

        state = state_with(fun, [np.random.default_rng(seed).uniform(0.5, 2, 2)], seed)
        search = local_searches_of(state).propose_main
        return min(result.f for result in run_search(search, state, fun, 70))

    assert (np.median([gap(seed) for seed in range(7)]) < 1e-3) == succeeds
