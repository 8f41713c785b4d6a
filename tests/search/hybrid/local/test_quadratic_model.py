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


def test_a_separable_quadratic_needs_no_more_than_two_points_a_variable():
    rng, n = np.random.default_rng(0), 12
    axes, curvatures = np.eye(n) + rng.normal(0, 0.1, (n, n)), rng.uniform(1, 30, n)
    u, new = rng.normal(size=(2 * n + 4, n)), rng.normal(size=n)

    def rise(u):
        return (u @ axes.T) ** 2 @ curvatures / 2 + u.sum(axis=-1)

    model = QuadraticModel(u, rise(u)[:, None], axes=axes)
    np.testing.assert_allclose(model.hessian[0], axes.T * curvatures @ axes, atol=1e-4)
    assert model.predict(new)[0] == pytest.approx(rise(new), rel=1e-6)
    assert model.error(new)[1][0] < 1e-3
    assert abs(QuadraticModel(u, rise(u)[:, None]).rise(new)[0] - rise(new)) > 0.1


@pytest.mark.parametrize(
    "printed",
    [lambda f: 7 * np.log(f + 1e-4), np.sqrt, np.exp, lambda f: -np.exp(-f), lambda f: f],
    ids=["log", "root", "exp", "well", "itself"],
)
def test_a_monotone_change_of_a_quadratic_is_undone(printed):
    def f(u):
        return (u - [0.3, -0.2]) ** 2 @ [1, 3]

    rise = printed(f(U[:12])) - printed(f(np.zeros(2)))
    model = QuadraticModel(U[:12], rise[:, None], straightens=True)
    least = np.linalg.solve(model.hessian[0], -model.slope[0])
    np.testing.assert_allclose(least, [0.3, -0.2], atol=1e-3)


def test_noise_and_kinks_are_seldom_straightened():
    rng, bends = np.random.default_rng(0), []
    for u in rng.uniform(-1, 1, (20, 20, 3)):
        for rise in (rng.normal(size=20), np.abs(u - 0.2).sum(axis=1) - 0.6):
            bends.append(QuadraticModel(u, rise[:, None], straightens=True).straightening.bend)
    assert np.count_nonzero(bends) <= 4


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
