"""What importing the package does, and what it leaves alone."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_plain_mads_does_not_import_jax():
    code = "import sys; from mads_tgp_jax.cli import main; main(['demo', 'hs67', '--method=mads'])"
    assert python("-c", code + "; print('jax' in sys.modules)").endswith("False\n")


def test_help_does_not_import_jax():
    code = "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules))"
    printed = python("-c", code + "; from mads_tgp_jax.cli import entry; entry()", "--help")
    assert printed.startswith("usage: mads-tgp")
    assert printed.endswith("False\n")


@pytest.mark.slow
def test_no_global_state_changes():
    code = """
import logging, random, jax, numpy as np

def state():
    root = logging.getLogger()
    return (jax.config.values, np.geterr(), np.get_printoptions(), str(np.random.get_state()),
            random.getstate(), root.level, list(root.handlers), jax.numpy.ones(1).dtype)

jax.config.update("jax_numpy_rank_promotion", "raise")
before, inside = repr(state()), set()
import mads_tgp_jax as mt
mt.minimize(lambda x: inside.add(repr(state())) or x @ x, [1.0], max_evals=15)
print(inside == {before} == {repr(state())})
"""
    assert python("-W", "error::RuntimeWarning", "-c", code) == "True\n"
