"""The parts of the default method, and how to take each out: by setting some names of its code."""

import contextlib
import importlib
from dataclasses import replace
from unittest import mock

import numpy as np


def _without_start(kind):
    return {"local.multistart.SHARES": lambda old: {k: v for k, v in old.items() if k != kind}}


def _in_the_model(**options):
    return {"bayesian.prior.MODEL": lambda model: replace(model, **options)}


# Each name is under `search.hybrid`. A function gives its new value from the old one.
PARTS = {
    "surrogate": {"method.BAYESIAN_WEIGHT": 0, "method.NOISY_BAYESIAN_WEIGHT": 0},
    "tree": _in_the_model(max_leaves=1),
    "bowl": _in_the_model(mean="constant"),
    "plateau warp": {"bayesian.warp.PLATEAU": np.inf},
    "zoom": {"bayesian.search.ZOOMS": 1},
    "oracle": {"bayesian.search.ORACLE_EXPLORATION": 1.0},
    "exploring": {
        "bayesian.search.EXPLORING_PERIOD": 10**9,
        "bayesian.search.NEGLIGIBLE_GAIN": 1e-300,
    },
    "repairs": {"method.REPAIRS_WEIGHT": 0},
    "label": {"method.LABELS_WEIGHT": 0},
    "local search": {"method.LOCAL_WEIGHT": 0, "method.SETTLED_LOCAL_WEIGHT": 0},
    "jumps": {"local.boundaries.JUMP_RATIO": np.inf},
    "multistart": {"method.MULTISTART_WEIGHT": 0, "method.EARLY_MULTISTART_WEIGHT": 0},
    **{k: _without_start(k) for k in ("regime", "basin", "log scale", "restart")},
    "poll": {"method.POLL_WEIGHT": 1e-9, "method.FINAL_POLL_WEIGHT": 1e-9},
}

# The families that each part is there for.
SERVES = {
    "surrogate": ("rounds of 8", "reactions", "noisy"),
    "tree": ("rounds of 8", "regimes", "cliffs"),
    "bowl": ("rounds of 8",),
    "plateau warp": ("rounds of 8", "reactions"),
    "zoom": ("rounds of 8", "rugged", "GRIEWANK"),
    "oracle": ("rounds of 8",),
    "exploring": ("regimes", "rugged", "GRIEWANK"),
    "repairs": ("flags",),
    "label": ("reactions", "labels"),
    "local search": ("rounds of 8", "kinked"),
    "jumps": ("cliffs",),
    "multistart": ("regimes", "rugged", "scales"),
    "regime": ("regimes",),
    "basin": ("rugged", "GRIEWANK", "two plumes"),
    "log scale": ("scales",),
    "restart": ("rugged", "GRIEWANK", "two plumes", "cliffs"),
    "poll": ("kinked",),
}


@contextlib.contextmanager
def applied(solver):
    """Gives the solver to run: "hybrid", within this block, for one such as "without tree"."""
    part = solver.removeprefix("without ")
    if part == solver:
        yield solver
        return
    with contextlib.ExitStack() as patches:
        for path, value in PARTS[part].items():
            module, name = f"mads_tgp_jax.search.hybrid.{path}".rsplit(".", 1)
            module = importlib.import_module(module)
            new = value(getattr(module, name)) if callable(value) else value
            patches.enter_context(mock.patch.object(module, name, new))
        yield "hybrid"
