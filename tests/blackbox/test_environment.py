"""What the processes that a run starts are told about a GPU's memory."""

import os

import pytest

import mads_tgp_jax as mt

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
FRACTIONS = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
CODES = {"false": 0, "true": 1, None: 2}
SCRIPT = f'case "${PREALLOCATE}" in false) echo 0;; true) echo 1;; *) echo 2;; esac'


@pytest.mark.parametrize("kind", [pytest.param("function", marks=pytest.mark.slow), "program"])
@pytest.mark.parametrize(
    ("given", "seen"),
    [({}, "false"), ({PREALLOCATE: "true"}, "true"), *(({name: ".1"}, None) for name in FRACTIONS)],
)
def test_a_child_shares_the_gpu_unless_the_user_says_otherwise(kind, given, seen, monkeypatch):
    for name in (PREALLOCATE, *FRACTIONS):
        monkeypatch.delenv(name, raising=False)
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    before = dict(os.environ)
    program = mt.Executable(["sh", "-c", SCRIPT])
    fun = program if kind == "program" else lambda x: CODES[os.environ.get(PREALLOCATE)]
    result = mt.minimize(fun, [0.0], method="mads", max_evals=1, workers=2)
    assert result.fun == CODES[seen]
    assert dict(os.environ) == before
