"""`make gpu`, at a small size, with a CPU that stands in for the card and gets its layout."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from benchmarks.gpu import card, hlo  # noqa: E402
from benchmarks.gpu.__main__ import CHECKS  # noqa: E402
from mads_tgp_jax.tgp.device import Program  # noqa: E402

pytestmark = pytest.mark.slow


def run(folder, *steps):
    command = [sys.executable, "-m", "benchmarks.gpu", "--stand-in", "--small", *steps]
    done = subprocess.run([*command, "--record", folder / "r.json"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads((folder / "r.json").read_bytes())


def test_the_checks_pass_and_one_seed_gives_one_fit(tmp_path):
    record = run(tmp_path, *(f"checks.{name}" for name in CHECKS))
    assert record["versions"]["jax"] == jax.__version__
    assert record["together"] == {"one seed agrees in two processes": True}


def test_a_check_fails_if_its_work_ran_elsewhere():
    elsewhere = "cpu"  # It serves as a default device, and is not equal to one.
    with pytest.raises(AssertionError, match="it ran on"), card.forced_to(elsewhere):
        Program(lambda static, x: x + 1)(None, 1.0)


def test_the_count_of_a_compiled_program():
    def cost(function, *arguments):
        return hlo.cost_of(jax.jit(function).lower(*arguments).compile().as_text())

    def looped(a, count=7):
        return jax.lax.fori_loop(0, count, lambda _, b: jnp.sin(b), a)

    a = np.ones((100, 100), np.float32)
    assert cost(looped, a)[:2] == (8, 0)
    assert cost(looped, a, 7).steered == 1
    assert cost(lambda a: jnp.exp(a + 1), a).bytes == 2 * a.nbytes
    assert cost(lambda a, i: 2 * a[i], a, 3).bytes < a.nbytes / 10
    assert cost(lambda a: a @ a[:, :50], a).operations == 2 * 100 * 100 * 50
