"""The options of a run, after `api/options.py` has checked them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.stopping import StoppingSizes
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.space import SearchSpace

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

Known = tuple[tuple[Point, Outcome], ...]


@dataclass(frozen=True)
class Options:
    """The problem, and how to search it. See `minimize` for the meaning of each option."""

    problem: Problem
    starts: Points
    space: SearchSpace = field(repr=False)
    method: str
    max_evals: int
    n_initial: int
    is_design_default: bool  # If so, known points take the place of its points.
    seed: int | None
    known: Known
    journal: str | None
    same_deck: bool
    target: float  # with the search's sign
    patience: float
    cheap_cost: float | None
    max_time: float
    surrogate: "TreedGP | None"
    acquisition: Callable[..., Any] | None
    searches: tuple[Any, ...]
    search_points: int
    initial_frame: Point
    min_mesh_size: float
    stopping_sizes: StoppingSizes | None = None  # only a parameter file sets it
    max_cheap_calls: int | None = None  # only a parameter file sets it
    least_pending_gap: float = 0.0  # only a sheet sets it; see `State`
    has_controls: bool = True  # A sheet pools its rows at one point, and a catalogue repeats none.
    known_source: str | None = None  # the name of the file that `known` was read from
