"""What a run knows, and the two ways to plug into it: a search and an ordering."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.memory import Memory
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.spec.domain import Domain
from mads_tgp_jax.spec.evaluation import Evaluation


@dataclass
class State:
    """What a run knows. A search reads it, and draws its random numbers from `rng`."""

    mesh: Mesh
    barrier: Barrier
    cache: Cache
    rng: np.random.Generator
    domain: Domain  # the bounds and the known constraints, outside which nothing is evaluated
    iteration: int = 0
    last_success: Success = Success.NONE  # of the previous iteration
    last_move: tuple[Point, Point] | None = None  # from and to, of the latest dominating point

    @property
    def centre(self) -> Point:
        return self.barrier.centres()[0]

    def save(self) -> Memory:
        """All but the cache and the random generator."""
        saved: Memory = {"level": self.mesh.level, "first_level": self.mesh.first_level}
        saved |= {"barrier": self.barrier.save(), "iteration": self.iteration}
        return saved | {"last_success": self.last_success, "last_move": self.last_move}

    def restore(self, saved: Memory, evaluations: Iterable[Evaluation]) -> None:
        for evaluation in evaluations:
            self.cache.add(evaluation)
        self.mesh = replace(self.mesh, level=saved["level"], first_level=saved["first_level"])
        self.barrier.restore(saved["barrier"])
        self.iteration, self.last_success = saved["iteration"], Success(saved["last_success"])
        self.last_move = saved["last_move"] and tuple(saved["last_move"])

    def candidates(self, points: Points, fine: bool = False, scale: Point | None = None) -> Points:
        """`points` projected to the mesh, without repeats or cached points.

        Those outside the domain are dropped, or with a `scale` moved to its edge.
        """
        points = self.mesh.project(points, self.centre, fine)
        points = points if scale is None else self.pulled_in(points, scale)
        return self.domain.inside(self.cache.unseen(points, self.mesh.frame))

    def pulled_in(self, points: Points, scale: Point) -> Points:
        """`points`, with each one outside the domain moved to the nearest in units of `scale`."""
        if not self.domain.constrained:
            return points
        moved = [self.domain.pull_in(x, self.centre, scale, self.rng) for x in points]
        return np.reshape(moved, points.shape)


class Trial(NamedTuple):
    """A point that a search or the poll wants evaluated."""

    x: Point
    step: str  # who proposed it, for the history
    on_mesh: bool = True  # If so, it may carry the rounding error of a step as long as the frame.
    again: bool = False  # It is a replicate of an evaluated point.


class Estimate(NamedTuple):
    """What a model makes of the evaluated point that it believes best."""

    evaluation: Evaluation
    f: float
    deviation: float  # of `f`
    c: Values
    chance: float  # that all the constraints hold
    feasible: bool  # whether that is high enough


class Search(Protocol):
    """The search step of MADS: any way to propose points before the poll.

    One that keeps state between proposals is also `Remembering`, and must be able to go on from a
    new call of `propose`. Of any other, a resumed run skips as many points as it had already taken.
    """

    def propose(self, state: State) -> Iterator[Trial]:
        """Yield finitely many mesh points, best first. The first success ends the search."""


class Ordering(Protocol):
    """Sorts the poll. The poll stops at its first success, so a good order saves evaluations."""

    def sort(self, state: State, points: Points) -> Points:
        """Put the poll points in the order in which to try them."""


class Method(NamedTuple):
    """The searches that each iteration tries in turn, and the order of its poll."""

    searches: tuple[Search, ...]
    ordering: Ordering
    persistent: bool = False  # Its searches go on after the mesh has converged.
    rehearse: Callable[[], None] | None = None  # compiles its models ahead; safe in a thread
    estimate: Callable[[State], Estimate | None] | None = None  # gives a noisy run its answer
