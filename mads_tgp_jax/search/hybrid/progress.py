"""How much each evaluation has gained, and whether the run has stalled."""

from collections.abc import Sequence

import numpy as np

from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation

_REWARDED_DECADES = 4  # A gain this many decades below the run's whole gain earns nothing.
_FULL_REPAIR = 0.1  # Lowering the violation by this share earns the full reward.
_VOLUME_MEMORY = 10  # the evaluations over which the usual gain in hypervolume is averaged
_REAL_GAIN = 0.3  # the least reward that ends a stall
_STALL = 3  # times `recent`: the evaluations without such a gain that make one
_EXTRA_RECENT = 4


def recent(n: int) -> int:
    """How many evaluations count as recent: a few more than a plane in n variables needs."""
    return n + _EXTRA_RECENT


class Progress(Stateful):
    """Scores each evaluation from 0 to 1, by how much it improves on all before it.

    A feasible point scores by the logarithm of its gain over the run's whole gain. Before there is
    one, a point scores by how much it lowers the violation. With several objectives, it scores by
    the hypervolume that it adds, beside the recent average.
    """

    remembered = ("has_stalled", "_idle", "_shortfall", "_first", "_best", "_usual_volume")

    def __init__(self) -> None:
        self.has_stalled = False
        self._idle = 0  # evaluations since the last real gain
        self._shortfall: Sequence[float] = (np.inf,)  # the least so far; see `Barrier.shortfall`
        self._first = np.inf  # the first feasible f
        self._best = np.inf  # the least
        self._usual_volume = 0.0

    def reward(self, state: State, evaluation: Evaluation) -> float:
        """Call it once for each evaluation, in their order."""
        reward = self._score(state.barrier, evaluation)
        self._idle = 0 if reward >= _REAL_GAIN else self._idle + 1
        self.has_stalled = self._idle > _STALL * recent(len(evaluation.x))
        return reward

    def _score(self, barrier: Barrier, evaluation: Evaluation) -> float:
        if evaluation.empty:
            return 0.0
        if isinstance(barrier, Front) and barrier.members:
            gain = barrier.gains.get(evaluation, 0.0)
            # One large gain must not make all the next ones look small.
            counted = min(gain, _VOLUME_MEMORY * self._usual_volume or gain)
            self._usual_volume += (counted - self._usual_volume) / _VOLUME_MEMORY
            return gain / (gain + self._usual_volume) if gain else 0.0
        before, now = tuple(self._shortfall), barrier.shortfall(evaluation)
        self._shortfall = min(before, now)
        if not any(now) and evaluation.f < self._best:
            gain, self._best = self._best - evaluation.f, evaluation.f
            if any(before):
                self._first = evaluation.f
                return 1.0
            share = gain / (self._first - evaluation.f)
            return max(1 + np.log10(share + 1e-300) / _REWARDED_DECADES, 0.0)
        if now >= before:
            return 0.0
        if now[:-1] != before[:-1]:  # It gave more outputs, or met an unrelaxable constraint.
            return 1.0
        return min((1 - now[-1] / before[-1]) / _FULL_REPAIR, 1.0)
