"""What a run knows, and the two ways to plug into it: a search and an ordering."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Memory
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.variables.box import Box

_TWIN_SHARE = 0.1
_TWIN_GAPS = (1e-4, 0.1)  # in first frames: a nearer point is always a twin, a farther one never


@dataclass
class State:
    """What a run knows. A search draws its random numbers from `rng`."""

    mesh: Mesh
    barrier: Barrier
    cache: Cache
    rng: np.random.Generator
    domain: Domain  # the bounds and the known constraints, outside which nothing is evaluated
    iteration: int = 0
    last_success: Success = Success.NONE  # of the previous iteration
    last_move: tuple[Point, Point] | None = None  # from and to, of the latest dominating point
    finest: np.ndarray | float = -np.inf  # the mesh's last levels before it counts as converged
    cheap: Cache = field(init=False)  # the evaluations of a cheap simulator, which only models see
    budget_left: float = np.inf  # in true calls
    least_pending_gap: float = 0.0  # in first frames: a person could tell no nearer point apart

    def __post_init__(self) -> None:
        self.cheap = Cache(self.mesh.bounds)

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

    def candidates(self, points: Points) -> Points:
        """`points` projected to the mesh, if they are new and within the domain."""
        points = self.mesh.project(points, self.centre)
        return self.domain.inside(self.cache.unseen(points, self.mesh.frame))

    def follow(self, reach: Point) -> None:
        """Give the poll the scale of a descent. Only a failed poll may take it under `finest`."""
        mesh = self.mesh.with_frame(np.minimum(reach, self.mesh.bounds.width))
        self.mesh = replace(mesh, level=np.maximum(mesh.level, self.finest).astype(int))

    def apart(self, points: Points) -> Points:
        """`points` without the twins of those in flight, which would be the same experiment.

        A twin is nearer to a pending point than `_TWIN_SHARE` of its way to any evaluated one.
        """
        if not self.cache.pending or not len(points):
            return points
        to_pending, to_known = (
            self.mesh.gaps(points, others)
            for others in (self.cache.pending_points(), self.cache.table()[0])
        )
        least = np.clip(_TWIN_SHARE * to_known, *_TWIN_GAPS)
        return points[to_pending > np.maximum(least, self.least_pending_gap)]

    def pulled_in(self, points: Points, scale: Point) -> Points:
        """`points`, with each one outside the domain moved to the nearest in units of `scale`."""
        return self.domain.pulled_in(points, self.centre, scale, self.rng)


class Trial(NamedTuple):
    """A point that a search or the poll wants evaluated."""

    x: Point
    step: str  # who proposed it, for the history
    on_mesh: bool = True  # If so, it may carry the rounding error of a step as long as the frame.
    again: bool = False  # It repeats an evaluated point: as a replicate, or for a cheap value.
    cheap: bool = False  # It is for the cheap simulator.


class Estimate(NamedTuple):
    """What a model makes of an evaluated point that it believes best, or on the front."""

    evaluation: Evaluation
    objectives: Values
    deviations: Values  # of `objectives`
    c: Values
    chance: float  # that all the constraints hold
    feasible: bool  # whether that is high enough


class Search(Protocol):
    """The search step of MADS: any way to propose points before the poll.

    One that keeps state between proposals is also `Stateful`, and must be able to go on from a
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
    spaced: bool = False  # Its poll passes over the twins of points in flight.
    self_test: Callable[[Box], None] | None = None  # raises if its models cannot work at all
    estimate: Callable[[State], list[Estimate]] | None = None  # gives a noisy run its answer
