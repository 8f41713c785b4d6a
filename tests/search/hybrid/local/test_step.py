"""The trust-region subproblem and its planes, against independent solutions."""

import numpy as np
from scipy import optimize

from mads_tgp_jax.search.hybrid.local.boundaries import separating_plane
from mads_tgp_jax.search.hybrid.local.quadratic import QuadraticModel
from mads_tgp_jax.search.hybrid.local.step import StepLimits, best_step

U = np.random.default_rng(0).uniform(-1, 1, (40, 2))
NO_PLANES = StepLimits(np.empty((0, 2)), np.empty(0))


def test_the_step_solves_the_constrained_model():
    model = QuadraticModel(U[:9], np.column_stack([U[:9].sum(axis=1), (U[:9] ** 2).sum(axis=1)]))
    step = best_step(model, np.array([-0.25]), NO_PLANES)
    np.testing.assert_allclose(step, [-(0.125**0.5)] * 2, atol=1e-4)
    limited = best_step(model, np.array([-9.0]), StepLimits(np.array([[-1.0, 0]]), np.array([0.6])))
    np.testing.assert_allclose(limited, [-0.6, -0.8], atol=1e-4)


def test_a_separating_plane_has_the_widest_margin():
    u = 0.3 * U[np.abs(U @ [0.6, 0.8] - 0.3) > 0.15]
    bad = u @ [0.6, 0.8] > 0.09
    normal, offset = separating_plane(u, bad)
    signs = np.where(bad, 1, -1)
    widest = optimize.minimize(
        lambda w: w[:2] @ w[:2],
        np.zeros(3),
        constraints={"type": "ineq", "fun": lambda w: signs * (u @ w[:2] - w[2]) - 1},
    ).x[:2]
    np.testing.assert_allclose(normal, widest / np.linalg.norm(widest), atol=0.01)
    assert np.array_equal(u @ normal > offset, bad)
