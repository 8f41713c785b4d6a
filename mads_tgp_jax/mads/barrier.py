"""The progressive barrier (Audet and Dennis, 2009), behind an extreme barrier.

A point is *admissible* when it gave every output and satisfies the unrelaxable constraints.
Until there is one, the run is in its first phase and follows the point that comes closest.
The violation of a point is h = Σ_j max(c_j, 0)² (equation 2.2 of the paper).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Stateful, checkpointed
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import shortfall, violated, violation

# The infeasible incumbent is the primary poll centre if its f is lower by this share.
_PRIMARY_MARGIN = 0.1


class Success(IntEnum):
    """What a point, or the best point of an iteration, achieved against the incumbents."""

    NONE = 0
    IMPROVING = 1  # less violation than the infeasible incumbent, for a worse objective
    DOMINATING = 2


@checkpointed
@dataclass(frozen=True, eq=False)
class Incumbent:
    """An admissible point, with its objective f and its constraint violation h."""

    f: float
    h: float
    evaluation: Evaluation

    def dominates(self, other: "Incumbent") -> bool:
        return self.f <= other.f and self.h <= other.h and (self.f, self.h) != (other.f, other.h)


class Barrier(Stateful):
    """Keeps the best feasible point, and the best infeasible one whose violation is within h_max.

    The threshold h_max falls from iteration to iteration, which drives the infeasible incumbent
    toward the feasible region.
    """

    saved_fields: tuple[str, ...] = ("h_max", "feasible", "infeasible", "closest", "_undominated")

    def __init__(self, unrelaxable: Sequence[int] = (), equalities: Sequence[int] = ()) -> None:
        self.unrelaxable, self.equalities = list(unrelaxable), list(equalities)
        self.h_max = np.inf
        self.feasible: Incumbent | None = None
        self.infeasible: Incumbent | None = None  # changes only between iterations
        self.closest: Evaluation | None = None  # the first phase's incumbent
        self._undominated: list[Incumbent] = []

    @property
    def first_phase(self) -> bool:
        return self.feasible is None and not self._undominated

    @property
    def best(self) -> Evaluation:
        """The feasible incumbent, or else the point nearest to being one."""
        if self.first_phase:
            assert self.closest is not None
            return self.closest
        return (self.feasible or min(self._undominated, key=lambda point: point.h)).evaluation

    def next_mesh(self, mesh: Mesh, converged: bool, rng: np.random.Generator) -> Mesh:
        """The mesh of the next iteration, given the one that the last iteration left."""
        return mesh

    def admits(self, evaluation: Evaluation) -> bool:
        """Whether the point passes the extreme barrier."""
        return evaluation.complete and not violated(evaluation.c[self.unrelaxable]).any()

    def centres(self) -> list[Point]:
        """The poll centres, the primary one first. It is empty until a point gives an output."""
        if self.first_phase:
            return [] if self.closest is None else [self.closest.x]
        both = [i for i in (self.feasible, self.infeasible) if i is not None]
        if len(both) == 2 and both[1].f < both[0].f - _PRIMARY_MARGIN * abs(both[0].f):
            both.reverse()
        return [incumbent.evaluation.x for incumbent in both]

    def shortfall(self, evaluation: Evaluation) -> tuple[float, ...]:
        """How far a point is from feasible, as a tuple that is compared entry by entry."""
        return shortfall(evaluation.f, evaluation.c, self.unrelaxable)

    def insert(self, evaluation: Evaluation) -> tuple[Success, Evaluation | None]:
        """Take in a point. Returns what it achieved, and the incumbent that it beat."""
        if evaluation.empty:
            return Success.NONE, None
        admissible = self.admits(evaluation)
        if self.first_phase:
            beaten = self.closest
            if beaten is not None and self.shortfall(evaluation) >= self.shortfall(beaten):
                return Success.NONE, None
            self.closest = evaluation
            if admissible:
                self._admit(evaluation)
            return Success.DOMINATING, beaten
        return self._admit(evaluation) if admissible else (Success.NONE, None)

    def _admit(self, evaluation: Evaluation) -> tuple[Success, Evaluation | None]:
        new = Incumbent(evaluation.f, float(violation(evaluation.c)), evaluation)
        others = self._undominated + ([self.feasible] if self.feasible else [])
        if new.h > self.h_max or any(old.f <= new.f and old.h <= new.h for old in others):
            return Success.NONE, None
        self._undominated = [old for old in self._undominated if not new.dominates(old)]
        if new.h == 0:
            beaten, self.feasible = self.feasible or self.infeasible, new
            return Success.DOMINATING, beaten.evaluation if beaten else None
        self._undominated.append(new)
        if self.infeasible is None or new.h > self.infeasible.h:
            return Success.NONE, None
        success = Success.DOMINATING if new.dominates(self.infeasible) else Success.IMPROVING
        return success, self.infeasible.evaluation

    def tighten(self, success: Success) -> None:
        """End an iteration: lower h_max, and choose the next infeasible incumbent."""
        if self.infeasible is None:
            # The first infeasible incumbent is the point of least violation.
            self.h_max = min((point.h for point in self._undominated), default=self.h_max)
        elif success == Success.IMPROVING:
            self.h_max = max(point.h for point in self._undominated if point.h < self.infeasible.h)
        else:
            self.h_max = self.infeasible.h
        self._undominated = [point for point in self._undominated if point.h <= self.h_max]
        self.infeasible = min(self._undominated, key=lambda point: point.f, default=None)
