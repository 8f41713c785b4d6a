"""What a method needs to know of a run in order to build its searches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from mads_tgp_jax.mads.state import SearchStep

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP


class MethodOptions(NamedTuple):
    """The run's options that reach its searches."""

    n: int  # the number of free variables
    surrogate: "TreedGP | None"
    search_points: int
    acquisition: Callable[..., Any] | None = None
    user_searches: tuple[SearchStep, ...] = ()
    noisy: bool = False
    labels: bool = False  # whether a variable is categorical
    only_labels: bool = False  # whether each variable is categorical, or has two values
    equalities: bool = False
    objectives: int = 1
    is_fit: bool = False  # The objective is a sum of squared residuals.
    cheap_cost: float | None = None  # the cost of a cheap simulator's call, in true calls
