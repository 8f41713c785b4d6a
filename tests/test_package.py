"""The command, the layout's import rule, and what importing does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main

ROOT = Path(__file__).parents[1]
JAX = {"jax", "numpyro", "optax"}
FORBIDDEN = {
    "mads": JAX | {"tgp", "search", "blackbox"},
    "tgp": {"mads", "search", "blackbox"},
    "search": {"blackbox"},
    "blackbox": JAX | {"tgp", "search"},
    "nomad": JAX | {"tgp", "search"},
    "plot": JAX | {"mads", "search", "blackbox"},
    "problems": JAX | {"mads", "tgp", "search"},
}


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("room", FORBIDDEN)
def test_the_import_rule(room):
    imported = set()
    for path in (Path(mt.__file__).parent / room).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    tops = {name.removeprefix("mads_tgp_jax.").split(".")[0] for name in imported}
    assert "numpy" in tops
    assert not tops & FORBIDDEN[room]


def test_plain_mads_does_not_import_jax():
    code = "import sys; from mads_tgp_jax.cli import main; main(['demo', 'hs67', '--method=mads'])"
    assert python("-c", code + "; print('jax' in sys.modules)").endswith("False\n")


def test_help_does_not_import_jax():
    code = "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules))"
    printed = python("-c", code + "; from mads_tgp_jax.cli import entry; entry()", "--help")
    assert printed.startswith("usage: mads-tgp")
    assert printed.endswith("False\n")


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


@pytest.mark.parametrize("problem", ["hs67", "griewank"])
def test_the_demo_shows_its_best_value(problem, capsys):
    assert main(["demo", problem, "--max-evals", "40"]) == 0
    out, err = capsys.readouterr()
    value = out.split("f = ")[1].split()[0]
    assert "40/40" in err
    assert f"best {value}" in err


def test_the_command_refuses_bad_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "hs67", "--max-evals", "0"])
    assert "--max-evals" in capsys.readouterr().err
