"""Trust-region steps from the incumbent."""

from collections.abc import Iterator

from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.descent import Descent
from mads_tgp_jax.search.hybrid.local.merit import descent_for
from mads_tgp_jax.search.hybrid.settings import DescentSettings
from mads_tgp_jax.spec.evaluation import Evaluation

_TRIES = 20  # bounds the work of one call


class TrustRegionSearch(Remembering):
    """A descent that moves to the incumbent whenever another search or the poll improves it."""

    remembered = ("_followed", "_settled")

    def __init__(self, settings: DescentSettings) -> None:
        self._settings = settings
        self._descent: Descent | None = None
        self._followed: Evaluation | None = None  # the incumbent at the last proposal
        self._settled = False  # whether the descent has converged in the incumbent's basin

    @property
    def is_descending(self) -> bool:
        return not self._settled

    def save(self) -> Memory:
        return super().save() | {"descent": self._descent and self._descent.save()}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        if saved["descent"]:
            self._descent = descent_for(state).restored(saved["descent"], state, self._settings)

    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        settings = self._settings
        for _ in range(_TRIES):
            best = state.barrier.best
            descent = self._descent = self._descent or descent_for(state)(
                best, settings.first_radius, settings
            )
            descent.absorb(state)
            if best is not self._followed and best is not descent.centre:
                move = state.mesh.distance(best.x, descent.centre.x)
                self._settled &= bool(move < 100 * settings.settled_radius)
                descent.move_to(state, best)
            self._settled |= descent.radius < settings.settled_radius
            self._followed = best
            if descent.radius < settings.last_radius:
                # A kink or noise can shrink the region far from the optimum, so start afresh.
                self._descent = descent_for(state)(best, 10 ** state.rng.uniform(-3, 0), settings)
                return
            if (trial := descent.propose(state)) is not None:
                yield trial
