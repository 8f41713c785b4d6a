"""The local quadratic models, against functions whose derivatives are known."""

import numpy as np
import pytest

from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel

U = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def test_the_model_recovers_a_quadratic():
    slope, hessian = np.array([1.0, -2.0]), np.array([[3.0, 0.5], [0.5, -1.0]])
    rise = U[:9] @ slope + np.einsum("pi,ij,pj->p", U[:9], hessian, U[:9]) / 2
    model = QuadraticModel(U[:9], rise[:, None])
    np.testing.assert_allclose(model.slope[0], slope, atol=1e-6)
    np.testing.assert_allclose(model.hessian[0], hessian, atol=1e-6)


def test_distant_points_do_not_spoil_the_slope():
    u = np.vstack([U[:5], 30 * U[5:12]])
    rise = np.sin(u @ [0.1, 0.2])
    plain = np.linalg.lstsq(np.column_stack([u, u**2, u.prod(axis=1)]), rise)[0][:2]
    assert np.abs(plain - [0.1, 0.2]).max() > 0.1
    np.testing.assert_allclose(QuadraticModel(u, rise[:, None]).slope[0], [0.1, 0.2], atol=0.025)


def test_the_model_measures_noise_and_the_centres_bias():
    noise = 0.1 * np.random.default_rng(1).standard_normal(len(U))
    deviation, centre_bias = QuadraticModel(U, (U @ [1.0, 2.0] + noise + 0.25)[:, None]).noise()
    assert (deviation, centre_bias) == pytest.approx((0.1, 0.25), abs=0.04)
    assert (QuadraticModel(U, np.sin(U[:, :1])).noise()) == (0, 0)
