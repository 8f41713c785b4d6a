"""Which points the wide search models, and how it warps their values."""

import numpy as np

from mads_tgp_jax.search.hybrid.wide.responses import spread_out, warp_of

U = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def test_a_warp_keeps_order_and_sign_and_tames_a_penalty():
    y = np.array([-2, -1, 0.5, 1, 3, 1e15])
    warped = warp_of(y, 0.0, is_constraint=True)(y)
    assert (np.diff(warped) > 0).all()
    assert np.array_equal(warped > 0, y > 0)
    assert warped[-1] < 100 * warped[-2]


def test_a_cluster_does_not_crowd_out_the_rest_of_a_region():
    rows = spread_out(np.vstack([1e-5 * np.tile(U, (5, 1)), U]), 6, 20)
    assert (len(rows), (rows < 200).sum()) == (20, 1)


def test_a_tiny_tolerance_leaves_a_clipped_constraint_as_it_is():
    y = np.array([0.0, 0.0, 0.0, 0.5, 1.0, 4.0])
    plain, shifted = (warp_of(own, 0.0, is_constraint=True)(own) for own in (y, y - 1e-13))
    np.testing.assert_allclose(shifted, plain)
    assert plain[0] < 0
