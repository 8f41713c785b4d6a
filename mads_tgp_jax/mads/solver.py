"""A run of MADS over the free variables: its start, or its resumption, and its descent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache, Evaluation
from mads_tgp_jax.mads.design import first_trials
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import Method, State


class Proposal(NamedTuple):
    """A point, and where the run stood when it was proposed."""

    x: Point
    step: str
    frame: Point
    iteration: int = 0


class Solver:
    def __init__(
        self,
        mesh: Mesh,
        method: Method,
        unrelaxable: tuple[int, ...],
        min_mesh_size: float,
        rng: np.random.Generator,
    ) -> None:
        self.cache = Cache(mesh.bounds)
        state = State(mesh, Barrier(unrelaxable), self.cache, rng)
        self._mads = Mads(state, method, min_mesh_size)

    @property
    def frame(self) -> Point:
        return self._mads.state.mesh.frame

    @property
    def iterations(self) -> int:
        return self._mads.state.iteration

    def start(
        self,
        starts: Points,
        n_initial: int,
        past: Sequence[tuple[Proposal, Evaluation]],
        last_frame: Point | None,
    ) -> None:
        """`past` holds what is known already. Nothing is replayed: it only sets the state."""
        mads, state, tried = self._mads, self._mads.state, 0
        latest = max((proposal for proposal, _ in past), key=lambda p: p.iteration, default=None)
        for proposal, evaluation in past:
            self.cache.add(evaluation)
            success, _ = state.barrier.insert(evaluation)
            in_latest = latest is not None and proposal.iteration == latest.iteration
            tried = 0 if success is Success.DOMINATING else tried + in_latest
        if latest is not None and latest.iteration:
            frame = latest.frame if last_frame is None else last_frame
            mads.resume(frame, latest.iteration - 1, tried, last_frame is not None)
        done = [proposal.x for proposal, _ in past if proposal.step == "design"]
        if latest is not None and latest.iteration:
            n_initial = min(n_initial, len(done))  # A larger budget does not reopen the design.
        first = first_trials(
            state, starts, n_initial, np.reshape(done, (len(done), len(self.frame)))
        )
        self._trials = mads.trials(first)

    def ask(self) -> Proposal | None:
        """None once it has converged."""
        if (trial := next(self._trials)) is None:
            return None
        self.cache.reserve(trial.x)
        iteration = 0 if trial.step in ("x0", "design") else self.iterations + 1
        return Proposal(*trial, self.frame, iteration)

    def unasked(self, x: Point, step: str) -> Proposal:
        """A point from outside. If it succeeds, the frame is to be as wide as its move."""
        state = self._mads.state
        first, centres = state.mesh.first_frame, state.barrier.centres()
        share = np.abs((x - centres[0]) / first).max(initial=0.0) if centres else 1.0
        return Proposal(x, step, np.maximum(min(share, 1.0) * first, self.frame))

    def tell(self, proposal: Proposal, evaluation: Evaluation) -> None:
        self.cache.add(evaluation)
        self._mads.record(evaluation, proposal.frame)
