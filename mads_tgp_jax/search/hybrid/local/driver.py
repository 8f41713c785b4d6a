"""The one driver of all descents: it begins them, gives them their results, and ends them.

The *lead* descends from the incumbent, or with several objectives into one gap of the front after
another. A *rival* descends from elsewhere, and becomes the lead if it beats the incumbent.
"""

from collections.abc import Callable, Iterator

from mads_tgp_jax._common.blas import SERIAL_BLAS
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.local.front import Gaps
from mads_tgp_jax.search.hybrid.local.merit import new_descent
from mads_tgp_jax.search.hybrid.local.multistart import Rivals
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.regimes import Regimes
from mads_tgp_jax.search.hybrid.local.search import Course
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS

_TRIES = 20  # bounds the work of one call
_LAST_RADIUS = 1e-7  # Below this, the lead has converged.
_SETTLED_RADIUS = 1e-3  # Below this, it has no more to gain than digits.
_NEW_BASIN = 0.1  # A longer move of the incumbent unsettles it. All three are in first frames.


class LocalSearches(Stateful):
    """Two members of the portfolio: `propose_main` and `propose_multistart`."""

    remembered = ("_lead", "_rival", "_followed", "has_settled", "_gaps", "_rivals")

    def __init__(self, modeller: SurrogateFitter) -> None:
        self._lead: Course | None = None
        self._rival: Course | None = None
        self._followed: Evaluation | None = None  # the incumbent when the lead last looked
        self.has_settled = False
        self._gaps, self._rivals = Gaps(), Rivals()
        self._regimes = Regimes(modeller)

    @property
    def has_converged(self) -> bool:
        return self._lead is not None and self._lead.descent.radius < _LAST_RADIUS

    def propose_main(self, state: State) -> Iterator[Trial]:
        return self._drive(state, self._next_lead)

    def propose_multistart(self, state: State) -> Iterator[Trial]:
        return self._drive(state, self._next_rival)

    def _drive(
        self, state: State, next_course: Callable[[State], Course | None]
    ) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        for _ in range(_TRIES):
            self._absorb_rival(state)
            if (course := next_course(state)) is None:
                return
            descent, view = course.descent, course.view(state)
            with SERIAL_BLAS:
                trial = descent.propose(view)
            # The poll takes up at the scale that the lead has reached. One that only waits must not
            # hold the frame, or iterations without any point would never end.
            if course is self._lead and (trial is not None or not descent.pending):
                state.follow(descent.reach(view))
            if trial is not None:
                if course is not self._lead:
                    course.asked.append(trial.x)
                if course.promise is not None:
                    course.values.append(float(course.promise(descent.centre.outputs)))
                yield Trial(trial.x, course.rival or trial.step, on_mesh=False)
            elif descent.pending:
                return

    def _next_lead(self, state: State) -> Course | None:
        if isinstance(front := state.barrier, Front) and front.members:
            self._lead, self.has_settled = None, False
            return self._gaps.next_course(state, front)
        best = state.barrier.best
        self._lead = lead = self._lead or Course(new_descent(View(state), best, FIRST_RADIUS))
        descent, view = lead.descent, lead.view(state)
        descent.absorb(view)
        if best is not self._followed:
            centre = view.copy_of(best)
            self.has_settled &= view.distance(centre.x, descent.centre.x) < _NEW_BASIN
            descent.move_to(view, centre)
        self._followed = best
        self.has_settled |= descent.radius < _SETTLED_RADIUS
        return None if self.has_converged else lead

    def _next_rival(self, state: State) -> Course | None:
        if self._rival is None:
            self._rival = self._rivals.begin(state, self._regimes)
            self._wall_in(state)
        return self._rival

    def _wall_in(self, state: State) -> None:
        if self._rival is not None and self._rival.rival == "regime":
            self._rival.walled = self._regimes.incumbent_rows(state)

    def _absorb_rival(self, state: State) -> None:
        if (rival := self._rival) is None:
            return
        self._wall_in(state)
        rival.descent.absorb(view := rival.view(state))
        best = state.barrier.best
        holds_best = any((x == best.x).all() for x in rival.asked)
        if holds_best and not isinstance(state.barrier, Front):
            # It keeps its region and its coordinates, and sees all the points from now on.
            self._lead, self._rival = Course(rival.descent, scale=rival.scale), None
            self.has_settled &= rival.descent.radius < _NEW_BASIN
        elif self._rivals.is_over(rival, view, best):
            self._rivals.end(rival, view)
            self._rival = None
