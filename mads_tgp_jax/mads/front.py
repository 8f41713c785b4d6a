"""The barrier for several objectives, after DMulti-MADS (Bigeon, Le Digabel and Salomon, 2021).

Each point of the Pareto front has a mesh of its own, and each iteration polls around a point that
lies beside a wide gap. A `Scalarization` states the task of filling that gap as a problem with one
objective, so that every search can work on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from jaxtyping import Float, Int

from mads_tgp_jax._common.arrays import Outputs, Point, Values
from mads_tgp_jax.mads.barrier import Barrier, Incumbent, Success
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Snapshot, checkpointed
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.pareto import added_volume, nondominated, scaled

_GAIN_AT_AN_END = 0.05  # the hypervolume that is expected beyond an end of the front
_AUGMENTATION = 1e-3  # ρ in `Scalarization`
_NO_LIMIT = 1e3  # in ranges of an objective
_LEVELS_APART = 3  # A point is polled only while its mesh is within so many levels of the coarsest.
_MOST_COMPARED = 300  # the points of the front that compete to be the next centre
_SAVED_GAINS = 100  # A checkpoint holds only the latest gains, since older ones have been used.


@checkpointed
@dataclass(frozen=True, eq=False)
class Scalarization:
    """The augmented ε-constraint problem around one point of the front.

    With r = (f − f(centre)) / scale and i = `objective`, it minimizes r_i + ρ·Σ_j r_j, subject to
    f_j ≤ limits_j for each j ≠ i. The small second term keeps its solution from being dominated.
    """

    centre: Evaluation
    objective: int
    limits: Values
    scale: Values  # the range of each objective on the front
    expected_gain: float  # the hypervolume that a solution should add
    towards: Point | None  # the neighbour across the gap, or None at an end of the front

    def value(self, objectives: Float[np.ndarray, "*points k"]) -> np.ndarray:
        rise = (objectives - self.centre.objectives) / self.scale
        return rise[..., self.objective] + _AUGMENTATION * rise.sum(axis=-1)

    def excess(self, objectives: Float[np.ndarray, "*points k"]) -> np.ndarray:
        """The k − 1 limits, as constraints that hold at or below 0."""
        return np.delete((objectives - self.limits) / self.scale, self.objective, axis=-1)

    def outputs(self, objectives: Outputs, c: Outputs, n_equalities: int) -> Outputs:
        """The outputs of the scalar problem, a row for each point.

        The limits go before the last `n_equalities` constraints, since the second side of each
        equality must stay at the end.
        """
        first, last = np.split(c, [c.shape[1] - n_equalities], axis=1)
        return np.column_stack([self.value(objectives), first, self.excess(objectives), last])

    def converted(self, evaluation: Evaluation, n_equalities: int) -> Evaluation:
        """One of the run's evaluations, as an evaluation of the scalar problem."""
        if evaluation.empty:
            return evaluation
        (y,) = self.outputs(evaluation.objectives[None], evaluation.c[None], n_equalities)
        return Evaluation(evaluation.x, y[:1], y[1:], parts=evaluation.parts)


class Front(Barrier):
    """The progressive barrier until a point is feasible, and from then on the Pareto front.

    The feasible incumbent is the centre of the iteration's scalarization.
    """

    saved_fields = (*Barrier.saved_fields, "members", "scalarization", "gains", "_levels")

    def __init__(self, unrelaxable: Sequence[int] = (), equalities: Sequence[int] = ()) -> None:
        super().__init__(unrelaxable, equalities)
        self.members: list[Evaluation] = []
        self.scalarization: Scalarization | None = None
        self.gains: dict[Evaluation, float] = {}  # the hypervolume that each added on arrival
        # The levels of each member's mesh, or None once it has converged. A new member has none.
        self._levels: dict[Evaluation, Int[np.ndarray, " n"] | None] = {}

    def objectives(self) -> Outputs:
        """The objectives of the members, a row each."""
        return np.array([member.objectives for member in self.members])

    def save(self) -> Snapshot:
        return super().save() | {"gains": list(self.gains.items())[-_SAVED_GAINS:]}

    def insert(self, evaluation: Evaluation) -> tuple[Success, Evaluation | None]:
        """Any point may join the front, but a success must also improve the scalarization."""
        f = evaluation.objectives
        if not evaluation.feasible:
            return (Success.NONE, None) if self.members else super().insert(evaluation)
        if (current := self.scalarization) is None:
            outcome = super().insert(evaluation)
            self.members, self.gains[evaluation] = [evaluation], _GAIN_AT_AN_END
            self._undominated, self.infeasible = [], None
            self._turn_to(Scalarization(evaluation, 0, f, np.ones(len(f)), _GAIN_AT_AN_END, None))
            return outcome
        if ((front := self.objectives()) <= f).all(axis=1).any():
            return Success.NONE, None
        self.gains[evaluation] = added_volume(front, f)
        kept = nondominated(np.vstack([front, f]))
        self.members = list(compress([*self.members, evaluation], kept))
        dominates_centre = (f <= current.centre.objectives).all()
        if dominates_centre or (current.value(f) < 0 and (current.excess(f) <= 0).all()):
            self._turn_to(replace(current, centre=evaluation))
            return Success.DOMINATING, current.centre
        return Success.NONE, None

    def next_mesh(self, mesh: Mesh, converged: bool, rng: np.random.Generator) -> Mesh:
        """Give `mesh` to the centre and the new members, and return that of the next centre."""
        if self.scalarization is None:
            return mesh
        self._levels[self.scalarization.centre] = None if converged else mesh.level
        self._levels = {member: self._levels.get(member, mesh.level) for member in self.members}
        widths = [-np.inf if level is None else level.mean() for level in self._levels.values()]
        if max(widths) == -np.inf:
            return mesh
        is_coarse = np.array(widths) >= max(widths) - _LEVELS_APART
        self._turn_to(chosen := self.choose(dict(zip(self.members, is_coarse, strict=True)), rng))
        level = self._levels[chosen.centre]
        return mesh if level is None else replace(mesh, level=level)

    def choose(
        self, weights: Mapping[Evaluation, Values | float], rng: np.random.Generator
    ) -> Scalarization:
        """The scalarization with the greatest expected gain, times its weight and a random factor.

        `weights` gives a member one weight, or one for each objective. The default is 1.

        Each member and objective define a gap, up to the nearest member that is better in that
        objective. If the gap has sides a and b in scaled objectives, a point at its middle adds
        an area of ab/4. For k objectives, the gain is taken to be (ab/4)^(k/2).
        """
        k = (f := self.objectives()).shape[1]
        weight = np.array([np.ones(k) * weights.get(member, 1.0) for member in self.members])
        rows = np.argsort(-weight.max(axis=1) * rng.random(len(f)))[:_MOST_COMPARED]
        u = scaled(f)
        steps = u - u[rows, None]
        distance = np.where(steps < 0, np.linalg.norm(steps, axis=2, keepdims=True), np.inf)
        neighbours, is_end = distance.argmin(axis=1), np.isinf(distance.min(axis=1))
        gaps = u[neighbours] - u[rows, None]
        areas = -gaps.diagonal(axis1=1, axis2=2) * gaps.max(axis=2) / 4
        gain = np.where(is_end, _GAIN_AT_AN_END, np.abs(areas) ** (k / 2)) + 1e-12
        score = weight[rows] * gain * rng.lognormal(0, 0.3, gain.shape)
        place, i = map(int, np.unravel_index(score.argmax(), score.shape))
        centre, neighbour = self.members[rows[place]], self.members[neighbours[place, i]]
        here = centre.objectives
        scale = np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), np.abs(here) + (here == 0))
        if is_end[place, i]:
            return Scalarization(centre, i, here + _NO_LIMIT * scale, scale, _GAIN_AT_AN_END, None)
        limits = here + rng.uniform(0.4, 0.6) * np.maximum(neighbour.objectives - here, 0)
        return Scalarization(centre, i, limits, scale, float(gain[place, i]), neighbour.x)

    def _turn_to(self, scalarization: Scalarization) -> None:
        centre = scalarization.centre
        self.scalarization, self.feasible = scalarization, Incumbent(centre.f, 0.0, centre)
