"""The examples in the docstrings run, and print what they say."""

import doctest
import importlib.util
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import mads_tgp_jax as mt

MODULES = [
    found.name
    for found in pkgutil.walk_packages(mt.__path__, "mads_tgp_jax.")
    if ">>> " in Path(importlib.util.find_spec(found.name).origin).read_text(encoding="utf-8")
]


def simulate(p):
    strength = {"steel": 1.0, "brass": 0.6}[p["alloy"]]
    return {"lift": 3 * p["width"], "stress": 10 * p["width"] ** 2 / strength}


@pytest.fixture(scope="module")
def names():
    """What an example may take for granted; docs/api.md says the same."""
    X = np.random.default_rng(0).random((40, 2))
    y = np.sin(6 * X[:, 0]) + X[:, 1]
    result = mt.minimize(
        simulate,
        bounds={"width": (1, 9), "alloy": mt.Choice(["steel", "brass"])},
        objectives={"lift": "max"},
        constraints=["stress <= 250"],
        method="mads",
        max_evals=30,
    )
    posterior = mt.TreedGP().fit(X, y)
    return {"mt": mt, "np": np, "X": X, "y": y, "posterior": posterior, "result": result}


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES)
def test_the_examples(module, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(module), globs=dict(names))
    assert (failed, tried > 0) == (0, True)
