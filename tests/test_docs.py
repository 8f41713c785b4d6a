"""The code in the docs and the examples runs."""

import math
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.nomad.keywords import USED

ROOT = Path(__file__).parents[1]


def code_blocks(name):
    return re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    exec(code_blocks("README.md")[0], names)
    assert names["result"].fun == pytest.approx(15, abs=1e-2)
    assert "stress &lt;= 250" in (tmp_path / "report.html").read_text("utf-8")


def run_page(name):
    names = {}
    for block in code_blocks(f"docs/{name}.md"):
        exec(block, names)
    return names


def test_the_engineers_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    depth = (4e3 / (70e9 * 0.01 * 5e-3)) ** (1 / 3)  # of the thinnest aluminium that sags 5 mm
    assert run_page("engineer")["result"].fun == pytest.approx(27 * depth, rel=1e-2)


def test_the_laboratorys_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("laboratory")
    assert (names["result"].fun, names["lab"].pending) == (70.2, [])


def test_the_researchers_page():
    names = run_page("researcher")
    assert np.median(np.abs(names["mean"] - names["simulate"](names["grid"]))) < 0.02
    assert str(names["table"]).index("mine") < str(names["table"]).index("plain GP")


def test_the_optimizing_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mt": mt, "jnp": jnp}
    for block in code_blocks("docs/optimizing.md")[:-1]:  # The last changes JAX's settings.
        exec(block, names)
        made = names[re.findall(r"^(?:\w+, )?(\w+) = ", block, re.MULTILINE)[-1]]
        assert made.fun == pytest.approx(-(2**0.5), abs=1e-2)
        if "known=" in block:
            earlier = names["result"]
            assert made.fun <= earlier.fun
            assert "design" not in made.history.step


def test_the_designs_page():
    names = {"mt": mt, "math": math}
    for block in code_blocks("docs/designs.md"):
        exec(block, names)
    best = {"thickness": 0.5, "rate": 0.01, "stages": 1}
    assert names["design"].params.pop("alloy") == "titanium"
    assert names["design"].params == pytest.approx(best, rel=1e-2)
    assert names["named"].outputs == pytest.approx(
        {"lift": 15, "stress": 250, "mass": 10}, rel=1e-3
    )
    assert names["cooled"].params == pytest.approx(
        {"size": 0.5, "cooling": "water", "flow": 0.3}, abs=1e-2
    )
    assert names["point"].x == pytest.approx([-0.6, -0.8], abs=1e-3)
    assert names["blend"].x == pytest.approx([0.5, 0.25, 0.25], abs=1e-3)
    assert names["trade"].x == pytest.approx([0.5, 0.5], abs=0.15)


def test_the_goals_page(without_treed_gps):
    names = {"mt": mt}
    exec(code_blocks("docs/goals.md")[0], names)
    assert 1 < names["found"].fun < 1.41
    assert names["found"].history.x.sum(axis=1).max() <= 1.5


def test_the_nomad_page_lists_every_keyword_that_is_used():
    page = (ROOT / "docs/from-nomad.md").read_text(encoding="utf-8")
    assert [keyword for keyword in USED if f"`{keyword}`" not in page] == []


def test_the_surrogate_pages():
    x, new = np.random.default_rng(0).random((2, 30, 2))
    names = {"np": np, "mt": mt, "jax": jax, "jnp": jnp, "numpyro": numpyro, "dist": dist}
    names |= {"X": x, "y": 2 * x[:, 0] - x[:, 1], "X_new": new}
    for page in ("surrogate", "sweeps", "reliability", "priors"):
        for block in code_blocks(f"docs/{page}.md"):
            exec(block, names)
    np.testing.assert_allclose(names["slopes"], np.tile([2, -1], (30, 1)), atol=0.2)
    np.testing.assert_allclose(names["minima"], [[0, 1]] * 3, atol=0.01)
    assert names["ascent"].shape == (4, 2)


@pytest.mark.parametrize(
    ("example", "script", "printed"),
    [
        ("wing.py", "echo -7 0 0 0", "f = -7\n"),
        ("styrene.py", "echo " + "0 " * 11 + "-7", "f = -7\n"),
        (
            "lockwood.py",
            'test "$*, $(wc -l < $1)" = "input.tst output.tst 1, 7" && echo 1 0 0 > $2',
            "budget was spent",
        ),
    ],
)
def test_an_example_reads_its_simulator(example, script, printed, tmp_path, monkeypatch, capsys):
    program = tmp_path / "simulator"
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [example, str(program), "--max-evals=3", "--method=mads"])
    runpy.run_path(str(ROOT / "examples" / example))
    assert printed in capsys.readouterr().out


@pytest.mark.parametrize(
    ("example", "best"),
    [("ask_tell.py", 12 + 40**0.5), ("with_scipy.py", 0.045675), ("coupled.py", 3.18339)],
)
def test_a_quick_example_finds_its_optimum(example, best):
    names = runpy.run_path(str(ROOT / "examples" / example))
    assert names["result"].fun == pytest.approx(best, rel=1e-3)
