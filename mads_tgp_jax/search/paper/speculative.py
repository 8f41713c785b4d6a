"""The speculative search of MADS (Audet and Dennis, 2006)."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.poll import within_domain
from mads_tgp_jax.mads.state import SearchStep, State, Trial


class SpeculativeSearch(SearchStep):
    """After a success, one point further along the same direction."""

    def propose(self, state: State) -> Iterator[Trial]:
        if state.last_success == Success.DOMINATING and state.last_move is not None:
            start, end = state.last_move
            # Go twice as far, as the frame has about doubled, but no farther than two frames.
            move = (end - start) * ~state.mesh.bounds.categorical
            frames = np.abs(move / state.mesh.frame).max()
            step = move * 2 / max(frames, 1.0)
            points = within_domain(state.mesh.project(end + step, end)[None], state)
            yield from (Trial(x, "speculative") for x in points)
