"""Random sampling, while no point gives every output and satisfies the unrelaxable constraints.

Such constraints are often 0/1 flags. They are constant around a point that breaks them, so a finer
poll would learn nothing.
"""

from collections.abc import Iterator

from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.state import SearchStep, State, Trial


class RandomSearch(SearchStep):
    """A Latin hypercube of 2n points after each failed iteration of the first phase."""

    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase and state.iteration and state.last_success == Success.NONE:
            radius = (10 + state.iteration) * state.mesh.first_frame
            box = state.mesh.bounds.closed(state.centre, radius)
            for x in state.candidates(state.domain.sample(box, 2 * len(radius), state.rng)):
                yield Trial(x, "hunt")
