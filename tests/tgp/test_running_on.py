"""How long a fit samples. Chains of known autocorrelation stand in for the sampler's."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import mads_tgp_jax as mt
from mads_tgp_jax.tgp import running_on
from mads_tgp_jax.tgp.leaves import priors
from mads_tgp_jax.tgp.options import NARROW_RUN
from mads_tgp_jax.tgp.sampling.diagnostics import diagnose

OWN = {"prior": priors.wide}


class Chains:
    """Autoregressive ones, which forget a state in so many `steps`, around means `apart`."""

    def __init__(self, steps, apart, points):
        self.steps, self.apart, self.length, self.runs = steps, apart, NARROW_RUN, [1]
        self.space = SimpleNamespace(data=SimpleNamespace(modelled=points))
        self.rng = np.random.default_rng(0)

    def run_on(self, factor):
        self.length = self.length._replace(thin=factor * self.length.thin)
        self.runs.append(self.length.thin)

    def draws(self):
        return [self]

    def diagnostics(self):
        rho, noise = np.exp(-self.length.thin / self.steps), self.rng.normal(size=(4, 2000, 64))
        values = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, -50:]
        return diagnose(values + self.apart * np.arange(4)[:, None, None])


@pytest.mark.parametrize(
    ("options", "steps", "apart", "points", "runs", "words"),
    [
        (OWN, 1, 0, 60, [1], None),
        (OWN, 14, 0, 60, [1, 8], None),
        (OWN, 60, 0, 60, [1, 8, 32], None),
        (OWN, 400, 0, 60, [1, 8, 32], "raise max_thin (now 32)"),
        (OWN, 60, 0, 400, [1, 8], "raise max_thin (now 8)"),
        (OWN, 1, 2, 60, [1, 8], "separate modes"),
        (OWN | {"max_thin": 64}, 1, 2, 60, [1, 8, 64], "raise max_thin (now 64)"),
        (OWN | {"max_thin": 1}, 60, 0, 60, [1], None),
        ({}, 60, 0, 60, [1], None),
        ({"stacking": False}, 60, 0, 60, [1, 8], "raise max_thin (now 8)"),
    ],
)
def test_chains_run_as_long_as_they_need(monkeypatch, options, steps, apart, points, runs, words):
    monkeypatch.setattr(running_on, "Posterior", lambda draws: draws)
    warning = running_on.run_on(mt.TreedGP(**options), chains := Chains(steps, apart, points))
    assert chains.runs == runs
    assert words in warning if words else warning is None
