"""The whole sampler against exact answers. Each check is shown to fail on a broken ratio.

tests/tgp/trees/test_moves.py breaks each move in turn, and benchmarks/surrogate/sampler.py does so
here.
"""

import calibration
import pytest
from calibration import remove


@pytest.mark.parametrize("term", [None, "new leaf"])
def test_the_tree_posterior_is_the_enumerated_one(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    distance = calibration.distance_from_enumeration(chains=64, draws=8000, thin=2)
    assert distance < 0.07 if term is None else distance > 0.12


@pytest.mark.parametrize("term", [None, "new leaf"])
def test_the_prior_comes_back_with_the_likelihood_off(term, monkeypatch):
    remove(monkeypatch.setattr, term)
    least = min(calibration.recover_prior(chains=300, steps=30).values())
    assert least > 0.001 if term is None else least < 1e-5


def test_simulation_based_calibration_of_whole_trees():
    """The prior is simulated apart from the library. `mt.calibrate` is tested on a broken ratio."""
    p_values = calibration.calibrate(problems=120, draws=5, thin=20, together=True)
    assert min(p_values.values()) > 0.001
