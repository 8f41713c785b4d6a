"""Soft steps, which guess at the direction of a jump."""

import numpy as np
import pytest

from mads_tgp_jax.tgp.greedy.cliffs import _fit_steps


@pytest.mark.parametrize("softness", [1e-7, 1e-8])
def test_a_nearly_flat_start_on_twin_inputs_does_not_spoil_the_others(softness):
    """Such a step needs a huge height, beside which a fixed damping is lost in rounding."""
    v = np.linspace(-0.5, 0.5, 40)
    twin = np.arange(40) % 2 - 0.5
    features, y = np.column_stack([np.ones(40), v, twin, twin]), np.sign(v - 0.2)
    starts = np.array([[0, softness, 0, 0], [0, 6, 0, 0]])
    whitener = 100 * np.eye(40)
    best, _ = _fit_steps(features, starts, whitener, y / np.linalg.norm(y))
    np.testing.assert_array_equal(np.sign(features @ best) * np.sign(best[1]), y)
