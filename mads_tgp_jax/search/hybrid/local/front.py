"""Where the lead descends under several objectives: on one aim after another."""

from dataclasses import dataclass, field

import numpy as np

from mads_tgp_jax.mads.front import Aim, Front
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.local.merit import new_descent
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.search import Course
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS

_PATIENCE = 1  # times n + 2: the most evaluations on one aim
_PATIENCE_WITH_EQUALITIES = 3  # A point that meets them takes several steps.
_REACH = 0.7  # the first radius, as a share of the distance across the gap
_LEAST_RADIUS = 1e-5
_ENOUGH = 0.3  # the share of an aim's promise at which it is met
_DISTRUST = 0.2  # multiplies the weight of an aim that yielded nothing, or that is under way
_NARROWING = 0.4  # The first radius goes with this power of that weight.


@plain
@dataclass(eq=False)
class Gaps:
    """An aim that yields little is seldom taken again."""

    under_way: list[Course] = field(default_factory=list)
    # Rows of a point of the front, an objective, and the weight that an aim there has.
    trust: list[tuple[Evaluation, int, float]] = field(default_factory=list)

    def next_course(self, state: State, front: Front) -> Course:
        """One with a point still out waits for it, while another begins."""
        for course in list(self.under_way):
            course.descent.absorb(course.view(state))
            if course.descent.pending:
                continue
            if not self._is_over(state, front, course):
                return course
            self._end(state, front, course)
        trust = self._weights()
        for aim in (_aim_of(course) for course in self.under_way):
            trust[aim.centre, aim.objective] = _DISTRUST * trust.get((aim.centre, aim.objective), 1)
        aim = front.choose(lambda *place: trust.get(place, 1.0), state.rng)
        radius = FIRST_RADIUS
        if aim.towards is not None:
            radius = min(_REACH * float(state.mesh.distance(aim.towards, aim.centre.x)), radius)
        radius *= self._weights().get((aim.centre, aim.objective), 1.0) ** _NARROWING
        descent = new_descent(View(state, aim), aim.centre, max(radius, 2 * _LEAST_RADIUS))
        self.under_way.append(Course(descent, aim=aim))
        return self.under_way[-1]

    def _weights(self) -> dict[tuple[Evaluation, int], float]:
        return {(point, objective): weight for point, objective, weight in self.trust}

    def _is_over(self, state: State, front: Front, course: Course) -> bool:
        aim, unit = _aim_of(course), len(state.centre) + 2
        patience = unit * (_PATIENCE_WITH_EQUALITIES if front.equalities else _PATIENCE)
        if len(course.asked) >= patience or course.descent.radius < _LEAST_RADIUS:
            return True
        is_filled = sum(_gains(state, front, course).values()) >= _ENOUGH * aim.promise
        return is_filled and aim.towards is not None

    def _end(self, state: State, front: Front, course: Course) -> None:
        self.under_way.remove(course)
        aim, gains, trust = _aim_of(course), _gains(state, front, course), self._weights()
        least = _DISTRUST * trust.get((aim.centre, aim.objective), 1.0)
        for point in (aim.centre, *gains):
            trust[point, aim.objective] = float(
                np.clip(sum(gains.values()) / aim.promise, least, 1)
            )
        members = set(front.members)
        self.trust = [(*place, weight) for place, weight in trust.items() if place[0] in members]


def _aim_of(course: Course) -> Aim:
    assert course.aim is not None
    return course.aim


def _gains(state: State, front: Front, course: Course) -> dict[Evaluation, float]:
    """The hypervolume that each of its points added."""
    results = filter(None, map(state.cache.find, course.asked))
    return {result: front.gains[result] for result in results if result in front.gains}
