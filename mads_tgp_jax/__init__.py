"""Constrained blackbox optimization by MADS with Bayesian treed Gaussian process surrogates."""

import importlib
from typing import TYPE_CHECKING, Any

from mads_tgp_jax import problems as problems
from mads_tgp_jax.api.comparing.compare import compare_optimizers
from mads_tgp_jax.api.least_squares import least_squares
from mads_tgp_jax.api.minimize import minimize
from mads_tgp_jax.api.optimizer import Optimizer
from mads_tgp_jax.api.problem_file import load_problem
from mads_tgp_jax.api.scipy_adapter import scipy_method
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.engine.repeats import OutageError
from mads_tgp_jax.search.guard import SurrogateError
from mads_tgp_jax.search.user import Search, SearchState
from mads_tgp_jax.variables.kinds import Choice, Integer, Real

if TYPE_CHECKING:
    from mads_tgp_jax import plot as plot
    from mads_tgp_jax.tgp.calibration import calibrate
    from mads_tgp_jax.tgp.comparison import compare
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior
    from mads_tgp_jax.tgp.sampling.diagnostics import ConvergenceWarning

__all__ = [
    "Choice",
    "ConvergenceWarning",
    "Deck",
    "Executable",
    "History",
    "Integer",
    "Optimizer",
    "OutageError",
    "Posterior",
    "Real",
    "Search",
    "SearchState",
    "SurrogateError",
    "TreedGP",
    "calibrate",
    "compare",
    "compare_optimizers",
    "least_squares",
    "load_problem",
    "minimize",
    "scipy_method",
]
__version__ = "0.1.0"

# JAX is slow to import, so these load on first use.
_NEED_JAX = {
    "ConvergenceWarning": "sampling.diagnostics",
    "Posterior": "posterior",
    "TreedGP": "model",
    "calibrate": "calibration",
    "compare": "comparison",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "sklearn"):  # Not in __all__, as each needs an extra.
        return importlib.import_module(f"{__name__}.{name}")
    if name in _NEED_JAX:
        return getattr(importlib.import_module(f"{__name__}.tgp.{_NEED_JAX[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
