"""Pictures of runs and surrogates. Each function draws on `ax`, or a new one, and returns it."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("pictures need matplotlib: install this package's `plot` extra")

from mads_tgp_jax.plot.calibrated import ranks
from mads_tgp_jax.plot.chains import traces, tree
from mads_tgp_jax.plot.fronts import front
from mads_tgp_jax.plot.runs import convergence, data_profile, frame, progress, steps
from mads_tgp_jax.plot.scores import calibration, sensitivity
from mads_tgp_jax.plot.slices import surrogate

__all__ = [
    "calibration",
    "convergence",
    "data_profile",
    "frame",
    "front",
    "progress",
    "ranks",
    "sensitivity",
    "steps",
    "surrogate",
    "traces",
    "tree",
]
