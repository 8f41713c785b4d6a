"""Fresh samples for a first phase that has stalled.

Unrelaxable constraints are often 0/1 flags, and a finer poll learns nothing on their plateaus.
"""

from collections.abc import Iterator

from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.state import State, Trial


class HuntSearch:
    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase and state.iteration and state.last_success is Success.NONE:
            radius = (10 + state.iteration) * state.mesh.first_frame
            box = state.mesh.bounds.closed(state.centre, radius)
            for x in state.candidates(box.latin_hypercube(2 * len(radius), state.rng)):
                yield Trial(x, "hunt")
