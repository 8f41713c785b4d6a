"""The barrier of several objectives, after DMulti-MADS (Bigeon, Le Digabel and Salomon, 2021).

Each point of the front has its own mesh, and each iteration polls around one that lies by a wide
gap. An *aim* states what would fill that gap as a problem with one objective, so that every search
can work on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from mads_tgp_jax._common.arrays import Outputs, Point, Values
from mads_tgp_jax.mads.barrier import Barrier, Incumbent, Success
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.snapshot import Memory, plain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.pareto import added_volume, nondominated, scaled

_END = 0.05  # the hypervolume that is hoped for beyond an end of the front
_TIE = 1e-3  # the weight of the other objectives, which keeps an aim from a dominated point
_NO_LIMIT = 1e3  # in ranges of an objective
_LEVELS_APART = 3  # A point is polled only while its frame is within this of the widest.
_MOST_COMPARED = 300  # points of the front, in choosing an aim


@plain
@dataclass(frozen=True, eq=False)
class Aim:
    """Lower one objective from `centre`, while the others rise to no more than their limits."""

    centre: Evaluation
    objective: int
    limits: Values
    scale: Values  # each objective's range
    promise: float  # the hypervolume that it should add
    towards: Point | None  # the neighbour across the gap; None at an end

    def value(self, objectives: Float[np.ndarray, "*points k"]) -> np.ndarray:
        rise = (objectives - self.centre.objectives) / self.scale
        return rise[..., self.objective] + _TIE * rise.sum(axis=-1)

    def excess(self, objectives: Float[np.ndarray, "*points k"]) -> np.ndarray:
        return np.delete((objectives - self.limits) / self.scale, self.objective, axis=-1)

    def outputs(self, objectives: Outputs, c: Outputs, mirrors: int) -> Outputs:
        """The table of a problem with one objective. The equalities' `mirrors` stay last."""
        own, last = np.split(c, [c.shape[1] - mirrors], axis=1)
        return np.column_stack([self.value(objectives), own, self.excess(objectives), last])

    def copy_of(self, evaluation: Evaluation, mirrors: int) -> Evaluation:
        if evaluation.empty:
            return evaluation
        (y,) = self.outputs(evaluation.objectives[None], evaluation.c[None], mirrors)
        return Evaluation(evaluation.x, y[:1], y[1:])


class Front(Barrier):
    """The progressive barrier until a point is feasible. From then on, the undominated points.

    The feasible incumbent is the centre of the iteration's aim.
    """

    def __init__(self, unrelaxable: Sequence[int] = (), equalities: Sequence[int] = ()) -> None:
        super().__init__(unrelaxable, equalities)
        self.members: list[Evaluation] = []
        self.aim: Aim | None = None
        self.gains: dict[Evaluation, float] = {}  # the hypervolume that each added on arrival
        # Each member's mesh, or None once that has converged. A new member has none yet.
        self._levels: dict[Evaluation, Int[np.ndarray, " n"] | None] = {}
        self._objectives = np.empty((0, 0))

    def save(self) -> Memory:
        saved = {"members": self.members, "aim": self.aim, "levels": list(self._levels.items())}
        return super().save() | saved | {"gains": list(self.gains.items())[-100:]}

    def restore(self, saved: Memory) -> None:
        super().restore(saved)
        self.members, self.aim = saved["members"], saved["aim"]
        self._objectives = np.array([member.objectives for member in self.members])
        self._levels, self.gains = dict(saved["levels"]), dict(saved["gains"])

    def insert(self, evaluation: Evaluation) -> tuple[Success, Evaluation | None]:
        """Only a point that meets the aim is a success, though any may join the front."""
        f = evaluation.objectives
        if not evaluation.feasible:
            return (Success.NONE, None) if self.members else super().insert(evaluation)
        if (aim := self.aim) is None:
            outcome = super().insert(evaluation)
            self.members, self._objectives, self.gains[evaluation] = [evaluation], f[None], _END
            self._undominated, self.infeasible = [], None
            self._turn_to(Aim(evaluation, 0, f, np.ones(len(f)), _END, None))
            return outcome
        if (self._objectives <= f).all(axis=1).any():
            return Success.NONE, None
        self.gains[evaluation] = added_volume(self._objectives, f)
        kept = nondominated(objectives := np.vstack([self._objectives, f]))
        self.members = [
            own for own, is_kept in zip([*self.members, evaluation], kept, strict=True) if is_kept
        ]
        self._objectives = objectives[kept]
        beats_centre = (f <= aim.centre.objectives).all()
        if beats_centre or (aim.value(f) < 0 and (aim.excess(f) <= 0).all()):
            self._turn_to(replace(aim, centre=evaluation))
            return Success.DOMINATING, aim.centre
        return Success.NONE, None

    def next_mesh(self, mesh: Mesh, converged: bool, rng: np.random.Generator) -> Mesh:
        """The centre and the new points take `mesh`. Then the next centre brings its own."""
        if self.aim is None:
            return mesh
        self._levels[self.aim.centre] = None if converged else mesh.level
        self._levels = {own: self._levels.get(own, mesh.level) for own in self.members}
        widths = {own: level.mean() for own, level in self._levels.items() if level is not None}
        if not widths:
            return mesh
        least = max(widths.values()) - _LEVELS_APART
        self._turn_to(aim := self.choose(lambda own, _: widths.get(own, -np.inf) >= least, rng))
        level = self._levels[aim.centre]
        return mesh if level is None else replace(mesh, level=level)

    def choose(self, weight: Callable[[Evaluation, int], float], rng: np.random.Generator) -> Aim:
        """The aim that promises most, times the `weight` of its centre and objective."""
        f, k = self._objectives, self._objectives.shape[1]
        weights = np.array([[weight(own, i) for i in range(k)] for own in self.members], float)
        rows = np.argsort(-weights.max(axis=1) * rng.random(len(f)))[:_MOST_COMPARED]
        u = scaled(f)
        steps = u - u[rows, None]
        # For each point and objective, the nearest point that is better in that objective.
        distance = np.where(steps < 0, np.linalg.norm(steps, axis=2, keepdims=True), np.inf)
        others, is_end = distance.argmin(axis=1), np.isinf(distance.min(axis=1))
        gaps = u[others] - u[rows, None]
        sides = -gaps.diagonal(axis1=1, axis2=2) * gaps.max(axis=2) / 4
        promise = np.where(is_end, _END, np.abs(sides) ** (k / 2)) + 1e-12
        score = weights[rows] * promise * rng.lognormal(0, 0.3, promise.shape)
        place, i = np.unravel_index(score.argmax(), score.shape)
        centre, own, other = self.members[rows[place]], f[rows[place]], others[place, i]
        scale = np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), np.abs(own) + (own == 0))
        if is_end[place, i]:
            return Aim(centre, int(i), own + _NO_LIMIT * scale, scale, _END, None)
        limits = own + rng.uniform(0.4, 0.6) * np.maximum(f[other] - own, 0)
        return Aim(centre, int(i), limits, scale, float(promise[place, i]), self.members[other].x)

    def _turn_to(self, aim: Aim) -> None:
        self.aim, self.feasible = aim, Incumbent(aim.centre.f, 0.0, aim.centre)
