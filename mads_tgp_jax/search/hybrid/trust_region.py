"""Trust-region steps from the incumbent."""

from collections.abc import Iterator

from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.descent import Descent
from mads_tgp_jax.spec.evaluation import Evaluation

_FIRST_RADIUS, _LAST_RADIUS = 2.0, 1e-7  # in units of the first frame
_TRIES = 20


class TrustRegionSearch:
    def __init__(self) -> None:
        self._descent: Descent | None = None
        self._followed: Evaluation | None = None

    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        for _ in range(_TRIES):
            best = state.barrier.best
            descent = self._descent = self._descent or Descent(best, _FIRST_RADIUS)
            descent.absorb(state)
            if best is not self._followed and best is not descent.centre:
                descent.move_to(state, best)
            self._followed = best
            if descent.radius < _LAST_RADIUS:
                # A kink or noise can shrink the region far from the optimum, so it opens again.
                self._descent = Descent(best, 10 ** state.rng.uniform(-3, 0))
                return
            if (trial := descent.propose(state)) is not None:
                yield trial
