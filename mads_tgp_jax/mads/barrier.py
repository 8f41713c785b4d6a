"""The progressive barrier (Audet and Dennis, 2009), behind an extreme barrier.

A point is *admissible* when it gave every output and satisfies the unrelaxable constraints.
Until there is one, the run is in its first phase and follows the point that comes closest.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Memory
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import shortfall, violated, violation

# The infeasible incumbent leads the poll if its f is lower than the feasible one's by this share.
_PRIMARY_MARGIN = 0.1


class Success(IntEnum):
    """What a point, or the best point of an iteration, achieved against the incumbents."""

    NONE = 0
    IMPROVING = 1  # less violation than the infeasible incumbent, for a worse objective
    DOMINATING = 2


class Incumbent(NamedTuple):
    """An admissible point, with its objective f and its constraint violation h."""

    f: float
    h: float
    evaluation: Evaluation

    def dominates(self, other: "Incumbent") -> bool:
        return self.f <= other.f and self.h <= other.h and self[:2] != other[:2]


class Barrier:
    """Keeps the best feasible point, and the best infeasible one whose violation is within h_max.

    The threshold h_max falls from iteration to iteration, which drives the infeasible incumbent
    toward the feasible region.
    """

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

    def fresh(self) -> "Barrier":
        """An empty one for the same constraints, and one objective."""
        return Barrier(self.unrelaxable, self.equalities)

    def next_mesh(self, mesh: Mesh, converged: bool, rng: np.random.Generator) -> Mesh:
        """That of the next iteration, given how the last one left it."""
        return mesh

    def save(self) -> Memory:
        saved = {"h_max": self.h_max, "closest": self.closest, "undominated": self._undominated}
        return saved | {"incumbents": [self.feasible, self.infeasible]}

    def restore(self, saved: Memory) -> None:
        self.h_max, self.closest = saved["h_max"], saved["closest"]
        self.feasible, self.infeasible = (own and Incumbent(*own) for own in saved["incumbents"])
        self._undominated = [Incumbent(*own) for own in saved["undominated"]]

    def admits(self, evaluation: Evaluation) -> bool:
        return evaluation.complete and not violated(evaluation.c[self.unrelaxable]).any()

    def centres(self) -> list[Point]:
        """The poll centres, the primary one first. None until some output has been seen."""
        if self.first_phase:
            return [] if self.closest is None else [self.closest.x]
        both = [i for i in (self.feasible, self.infeasible) if i is not None]
        if len(both) == 2 and both[1].f < both[0].f - _PRIMARY_MARGIN * abs(both[0].f):
            both.reverse()
        return [incumbent.evaluation.x for incumbent in both]

    def shortfall(self, evaluation: Evaluation) -> tuple[float, ...]:
        """How far a point is from feasible. Unrelaxable constraints and missing values lead."""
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
        rivals = self._undominated + ([self.feasible] if self.feasible else [])
        if new.h > self.h_max or any(r.f <= new.f and r.h <= new.h for r in rivals):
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
            # A first incumbent is the least violating, as a start should be.
            self.h_max = min((point.h for point in self._undominated), default=self.h_max)
        elif success is Success.IMPROVING:
            self.h_max = max(point.h for point in self._undominated if point.h < self.infeasible.h)
        else:
            self.h_max = self.infeasible.h
        self._undominated = [point for point in self._undominated if point.h <= self.h_max]
        self.infeasible = min(self._undominated, key=lambda point: point.f, default=None)
