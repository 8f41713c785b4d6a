"""Constrained blackbox optimization by MADS with Bayesian treed Gaussian process surrogates."""

from typing import TYPE_CHECKING, Any

from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.run import minimize

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

__all__ = ["Executable", "TreedGP", "minimize"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # JAX is slow to import, and only the treed GP needs it.
    if name == "TreedGP":
        from mads_tgp_jax.tgp.model import TreedGP

        return TreedGP
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
