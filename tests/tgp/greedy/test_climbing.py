"""Newton's method and Laplace's evidence, on a density whose integral is known."""

import numpy as np
import pytest
from scipy import stats

from mads_tgp_jax.tgp.greedy.climbing import Climb, climbed
from mads_tgp_jax.tgp.greedy.queries import Expansion, run_together

SPREAD, OBSERVED = np.array([2.0, 0.5]), np.array([5.0, -1.0])
NOISE = np.array([[0.02, 0.01], [0.01, 0.03]])


def climb_to(to_beat, wall=np.inf):
    """z has a normal prior, and is observed with normal noise. C is singular beyond `wall`."""
    probes = []

    def answer(queries):
        ((_, (_, z)),) = queries
        probes.append(z)
        height = stats.norm(0, SPREAD).logpdf(z).sum()
        height += stats.multivariate_normal(z, NOISE).logpdf(OBSERVED) if z[0] < wall else -np.inf
        gradient = np.linalg.solve(NOISE, OBSERVED - z) - z / SPREAD**2
        return [Expansion(height, gradient, np.linalg.inv(NOISE), np.zeros(1), np.ones(1))]

    climb = Climb(np.arange(1), np.zeros(2), SPREAD)
    (log_evidence,) = run_together([climbed([climb], to_beat)], answer)
    return climb, log_evidence, probes


def test_a_climb_ends_at_the_mode_with_the_evidence():
    climb, log_evidence, probes = climb_to(-np.inf)
    total = np.diag(SPREAD**2) + NOISE
    np.testing.assert_allclose(
        climb.z, SPREAD**2 * np.linalg.solve(total, OBSERVED), atol=0.17
    )  # a deviation
    assert log_evidence == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(OBSERVED), abs=0.5
    )
    assert np.abs(probes[1] / SPREAD).max() <= 0.7  # The first step stays within its reach.


def test_a_climb_gives_up_before_a_value_that_it_cannot_reach():
    assert len(climb_to(to_beat=1e5)[2]) == 1


def test_a_climb_steps_back_from_a_singular_matrix():
    assert 3.5 < climb_to(-np.inf, wall=4)[0].z[0] < 4
