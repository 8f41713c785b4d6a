"""Step 0 of the paper's figure 2: the first points."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.state import State, Trial


def first_trials(
    state: State, starts: Points, n_initial: int, done: Points, centred: bool = False
) -> Iterator[Trial]:
    """Yield `starts` and a Latin hypercube, then more hypercubes until a point gives an output.

    `done` holds the hypercube's points that were evaluated before the run was resumed. If it is
    `centred`, a hypercube of one point is the centre of the box, which is nearest to all others.
    """
    yield from (Trial(x, "x0") for x in starts)
    bounds, frame = state.mesh.bounds, state.mesh.first_frame
    count, radius = n_initial, 10 * frame
    while len(frame) and (count or state.barrier.closest is None):
        is_extra = not count
        count = count or 2 * len(radius) + 2
        box = bounds.closed(starts[0], radius) if len(starts) else bounds
        design = state.domain.sample(box, count, state.rng)
        if centred and count == 1:
            centre = box.clip((box.lower + box.upper)[None] / 2)
            design = np.vstack([state.domain.inside(centre), design])[:1]
        # Each point already evaluated stands for the nearest one of the design, since another
        # machine or release may draw other points.
        for x in done[: len(design)]:
            design = np.delete(design, np.abs((design - x) / frame).sum(axis=1).argmin(), axis=0)
        if len(design) > 1 and len(state.cache.unseen(design, frame)) == 0:
            design = state.cache.unseen(state.domain.sample(box, 1000, state.rng), frame)[:count]
            if len(design) == 0:
                return  # The bounds hold only a few points.
        for x in design:
            if is_extra and state.barrier.closest is not None:
                return
            yield Trial(x, "design")
        count, radius, done = 0, (1.5 * radius).clip(max=1e100), done[count:]
