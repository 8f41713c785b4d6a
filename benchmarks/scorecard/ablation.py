"""The default method with a part taken out, or with more effort: by setting names of its code."""

import contextlib
import functools
from dataclasses import replace
from pkgutil import resolve_name
from unittest import mock

import numpy as np


def _without_member(*names):
    def member(kind, propose, weight, **fields):
        return kind(propose, (lambda _: 0) if propose.__qualname__ in names else weight, **fields)

    return {"method.Member": lambda kind: functools.partial(member, kind)}


def _without_start(kind):
    return {"local.multistart.SHARES": lambda old: {k: v for k, v in old.items() if k != kind}}


def _as_printed(u, y, _):
    return y, np.ones(len(u), dtype=bool), np.zeros(u.shape[1])


def _in_the_model(**options):
    return {"bayesian.prior.MODEL": lambda model: replace(model, **options)}


# Each name is under `search.hybrid`. A function gives its new value from the old one.
PARTS = {
    "surrogate": _without_member("BayesianSearch.propose"),
    "tree": _in_the_model(max_leaves=1),
    "bowl": _in_the_model(mean="constant"),
    "plateau warp": {"bayesian.warp.PLATEAU": np.inf},
    "zoom": {"bayesian.search.ZOOMS": 1},
    "oracle": {"bayesian.criteria.EXPLOITING": 1.0},
    "exploring": {
        "bayesian.search.EXPLORING_PERIOD": 10**9,
        "bayesian.search.NEGLIGIBLE_GAIN": 1e-300,
    },
    "repairs": _without_member("Repairs.propose"),
    "label": _without_member("BayesianSearch.propose_label"),
    "local search": _without_member("LocalSearches.propose_main"),
    "straightening": {"local.straightening._EVIDENCE": np.inf},
    "censoring": {"local.neighbourhood.uncensored": lambda _: _as_printed},
    "jumps": {"local.boundaries.JUMP_RATIO": np.inf},
    "multistart": _without_member("LocalSearches.propose_multistart"),
    **{k: _without_start(k) for k in ("regime", "basin", "log scale", "restart")},
}
EFFORTS = {
    "all points": {"bayesian.fitter.data_sizes": lambda old: lambda n, _: old(n, True)},
    "64 draws": {"bayesian.fitter.DRAWS": 64, **_in_the_model(draws=64)},
    "100,000 candidates": {"bayesian.maximizer.POPULATION": 100_000 // 7},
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
    "straightening": ("funnels, log", "funnels, root", "funnels, exp"),
    "censoring": ("clipped limits",),
    "jumps": ("cliffs",),
    "multistart": ("regimes", "rugged", "scales"),
    "regime": ("regimes",),
    "basin": ("rugged", "GRIEWANK", "two plumes"),
    "log scale": ("scales",),
    "restart": ("rugged", "GRIEWANK", "two plumes", "cliffs"),
}


@contextlib.contextmanager
def applied(solver):
    """Gives the solver to run: "hybrid", within this block, for one such as "without tree"."""
    part = solver.removeprefix("without ").removeprefix("with ")
    if part == solver:
        yield solver
        return
    with contextlib.ExitStack() as patches:
        for path, value in (PARTS | EFFORTS)[part].items():
            module, name = f"mads_tgp_jax.search.hybrid.{path}".rsplit(".", 1)
            module = resolve_name(module)
            new = value(getattr(module, name)) if callable(value) else value
            patches.enter_context(mock.patch.object(module, name, new))
        yield "hybrid"
