"""The state of a run, and the two ways to extend MADS: a search step and an order for the poll."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.problem.composition import Composition
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.variables.box import Box

# See `State.apart_from_pending`. The two limits are in first frames.
_DUPLICATE_SHARE = 0.1
_DUPLICATE_LIMITS = (1e-4, 0.1)


@dataclass
class State(Stateful):
    """All that a search step may read. It must draw its random numbers from `rng`."""

    mesh: Mesh
    barrier: Barrier
    cache: Cache
    rng: np.random.Generator
    domain: Domain  # the bounds and the known constraints, outside which nothing is evaluated
    iteration: int = 0
    last_success: Success = Success.NONE  # the outcome of the previous iteration
    last_move: tuple[Point, Point] | None = None  # the old and new incumbent of the last success
    finest: np.ndarray | float = -np.inf  # the mesh's last levels before it counts as converged
    cheap: Cache = field(init=False)  # the cheap simulator's evaluations, which only models see
    composition: Composition | None = None  # if the goal is made of outputs, once one is known
    budget_left: float = np.inf  # in calls of the true simulator
    is_noisy: bool = False  # Its answer is the method's estimate.
    max_cheap_calls: int | None = None
    least_pending_gap: float = 0.0  # the least distance from a pending point, in first frames

    saved_fields = ("iteration", "last_success", "last_move")

    def __post_init__(self) -> None:
        self.cheap, self.parts = Cache(self.mesh.bounds), [self.barrier]

    @property
    def centre(self) -> Point:
        """The primary poll centre."""
        return self.barrier.centres()[0]

    @property
    def front(self) -> Front | None:
        """The Pareto front, if the run has several objectives and a feasible point."""
        return self.barrier if isinstance(self.barrier, Front) and self.barrier.members else None

    def candidates(self, points: Points) -> Points:
        """Project `points` to the mesh, and keep those that are new and within the domain."""
        points = self.mesh.project(points, self.centre)
        return self.domain.inside(self.cache.unseen(points, self.mesh.frame))

    def worth_evaluating(self, points: Points, step_size: Point | float = 0.0) -> Points:
        """Keep the `points` that are new, allowed, `hopeful` and apart from the pending ones.

        Unlike `candidates`, it uses no mesh. `step_size` is that of `Cache.unseen`.
        """
        return self.apart_from_pending(
            self.hopeful(self.domain.inside(self.cache.unseen(points, step_size)))
        )

    def known_gain(self, points: Points) -> Values:
        """How far an objective of the variables alone lies below the feasible incumbent's.

        It is infinite for any other objective, and under noise, where feasibility may be luck.
        """
        composition, is_sure = self.composition, self.barrier.feasible and not self.is_noisy
        if composition is None or composition.known != (True,) or not is_sure:
            return np.full(len(points), np.inf)
        return self.barrier.best.f - composition(points, np.zeros(composition.size))[0][:, 0]

    def hopeful(self, points: Points) -> Points:
        """Drop the points that are known not to beat the incumbent."""
        return points[self.known_gain(points) > 0]

    def apart_from_pending(self, points: Points) -> Points:
        """Drop each point that would nearly repeat an experiment under way.

        A point is kept if its distance from every pending point exceeds a tenth of its distance
        from the nearest evaluated one. That threshold is clipped to `_DUPLICATE_LIMITS`.
        """
        if not self.cache.pending or not len(points):
            return points
        to_pending = self.mesh.distance_to_nearest(points, self.cache.pending_points())
        to_evaluated = self.mesh.distance_to_nearest(points, self.cache.points())
        threshold = np.clip(_DUPLICATE_SHARE * to_evaluated, *_DUPLICATE_LIMITS)
        return points[to_pending > np.maximum(threshold, self.least_pending_gap)]

    def set_frame(self, frame: Point) -> None:
        """Move the poll to the scale of a local search. Only a failed poll goes below `finest`."""
        mesh = self.mesh.with_frame(np.minimum(frame, self.mesh.bounds.width))
        self.mesh = replace(mesh, level=np.maximum(mesh.level, self.finest).astype(int))


class Trial(NamedTuple):
    """A point that a search or the poll wants evaluated."""

    x: Point
    step: str  # the name of what proposed it, for the history
    on_mesh: bool = True  # If so, it may carry the rounding error of a step as long as the frame.
    again: bool = False  # It repeats an evaluated point: as a replicate, or for a cheap value.
    cheap: bool = False  # It is for the cheap simulator.


class Estimate(NamedTuple):
    """The surrogate's estimate at an evaluated point that it ranks best, or puts on the front."""

    evaluation: Evaluation
    objectives: Values
    deviations: Values  # the standard deviations of `objectives`
    c: Values
    chance: float  # the probability that all the constraints hold
    feasible: bool  # whether that probability is high enough


class SearchStep(Stateful, ABC):
    """The search step of MADS: any way to propose points before the poll.

    A resumed run calls `propose` anew. A search that saves any state must then go on from where it
    stopped. Of a search that saves none, the run skips as many points as it had already taken.
    """

    @abstractmethod
    def propose(self, state: State) -> Iterator[Trial]:
        """Yield finitely many mesh points, best first. The first success ends the search."""


PollOrdering: TypeAlias = Callable[[State, Points], Points]
"""Sorts the poll's points. The poll stops at its first success, so a good order saves calls."""


class Method(NamedTuple):
    """The searches that each iteration tries in turn, and the order of its poll."""

    searches: tuple[SearchStep, ...]
    ordering: PollOrdering
    persistent: bool = False  # Its searches go on after the mesh has converged.
    spaced: bool = False  # Its poll skips the points that nearly repeat a pending one.
    self_test: Callable[[Box], None] | None = None  # It raises if the surrogate cannot work at all.
    estimate: Callable[[State], list[Estimate]] | None = None  # It gives a noisy run its answer.
    centred: bool = False  # Without a start, the first point of its design is the box's centre.
