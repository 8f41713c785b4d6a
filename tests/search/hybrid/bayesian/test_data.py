"""Which points the surrogate models, and how it warps their values."""

import numpy as np

from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.search.hybrid.bayesian.data import spread_out
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.warp import warp_of, warp_of_objective
from mads_tgp_jax.variables.box import Box

U = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def test_a_warp_keeps_order_and_sign_and_tames_a_penalty():
    y = np.array([-2, -1, 0.5, 1, 3, 1e15])
    warped = warp_of(y, 0.0, is_constraint=True)(y)
    assert (np.diff(warped) > 0).all()
    assert np.array_equal(warped > 0, y > 0)
    assert warped[-1] < 100 * warped[-2]


def test_a_plateau_is_stretched_and_a_bowl_is_not():
    """The logarithm of a Gaussian dip is a bowl, which the mean can follow."""
    r = np.linspace(0, 2, 30)
    dip, bowl = -np.exp(-(r**2)), r**2
    assert np.corrcoef(dip[10:], bowl[10:])[0, 1] < 0.92
    assert np.corrcoef(warp_of_objective(dip[10:], dip[10])(dip[10:]), bowl[10:])[0, 1] > 0.97
    assert warp_of_objective(bowl, 0.0).zero == 0


def test_a_cluster_does_not_crowd_out_the_rest_of_a_region():
    rows = spread_out(np.vstack([1e-5 * np.tile(U, (5, 1)), U]), 6, 20)
    assert (len(rows), (rows < 200).sum()) == (20, 1)


def test_points_that_differ_only_in_a_label_are_all_kept():
    box = Box(np.zeros(2), np.array([4.0, 1.0]), np.array([1.0, 0]), labels=np.array([True, False]))
    x = np.column_stack([np.arange(5), np.full(5, 0.5)])
    region = Region.around(x[0], Mesh.initial(box, None), zoom=2)
    assert sorted(spread_out(region.coordinates(x, box), 0, 20)) == [0, 1, 2, 3, 4]


def test_a_tiny_tolerance_leaves_a_clipped_constraint_as_it_is():
    y = np.array([0.0, 0.0, 0.0, 0.5, 1.0, 4.0])
    plain, shifted = (warp_of(values, 0.0, is_constraint=True)(values) for values in (y, y - 1e-13))
    np.testing.assert_allclose(shifted, plain)
    assert plain[0] < 0
