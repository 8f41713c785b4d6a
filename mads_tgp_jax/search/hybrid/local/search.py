"""One local search: its trust region, the problem that it solves, and its record so far."""

from dataclasses import dataclass, field
from typing import Any

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.front import Scalarization
from mads_tgp_jax.mads.snapshot import checkpointed
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.local.merit import Lagrangian, MeritTrustRegion
from mads_tgp_jax.search.hybrid.local.problem import LocalProblem
from mads_tgp_jax.search.hybrid.local.scale import LogScale
from mads_tgp_jax.search.hybrid.local.trust_region import TrustRegion


@checkpointed
@dataclass(eq=False)
class LocalSearch:
    """`scalarization`, `scale`, `since` and `excluded` define its `LocalProblem`."""

    region: TrustRegion
    kind: str | None = None  # the kind of a multistart, which names its points in the history
    scalarization: Scalarization | None = None
    scale: LogScale | None = None
    since: int = 0
    excluded: list[int] = field(default_factory=list)
    asked: list[Point] = field(default_factory=list)  # its points, unless it is the main search
    lagrangian: Lagrangian | None = None  # It measures the progress of a multistart,
    values: list[float] = field(default_factory=list)  # and had these values at the centres so far.

    @classmethod
    def start(cls, state: State, centre: Evaluation, radius: float, **fields: Any) -> "LocalSearch":
        """A new search from one of the run's evaluations."""
        region = (MeritTrustRegion if state.barrier.equalities else TrustRegion)(centre, radius)
        search = cls(region, **fields)
        region.centre = search.problem(state).converted(centre)
        return search

    def problem(self, state: State) -> LocalProblem:
        return LocalProblem(state, self.scalarization, self.scale, self.since, self.excluded)
