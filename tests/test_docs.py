"""The code in the docs and the examples runs."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mads_tgp_jax as mt

ROOT = Path(__file__).parents[1]


def code_blocks(name):
    return re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme():
    names = {}
    exec(code_blocks("README.md")[0], names)
    assert names["result"].fun == pytest.approx(-(2**0.5), abs=1e-2)


def test_the_surrogate_page():
    x, new = np.random.default_rng(0).random((2, 30, 2))
    names = {"mt": mt, "jax": jax, "jnp": jnp, "numpyro": numpyro, "dist": dist}
    names |= {"X": x, "y": 2 * x[:, 0] - x[:, 1], "X_new": new}
    for block in code_blocks("docs/surrogate.md"):
        exec(block, names)
    np.testing.assert_allclose(names["slopes"], np.tile([2, -1], (30, 1)), atol=0.2)


@pytest.mark.parametrize(
    ("example", "outputs"), [("wing.py", "-7 0 0 0"), ("styrene.py", "0 " * 11 + "-7")]
)
def test_an_example_reads_its_simulator(example, outputs, tmp_path):
    program = tmp_path / "simulator"
    program.write_text(f"#!/bin/sh\necho {outputs}\n")
    program.chmod(0o755)
    command = [sys.executable, ROOT / "examples" / example, program, "--max-evals", "3"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r"(\w+), seed 0: f = -7 ", printed) == ["tgp", "mads"]
