"""The TGP search: step 1.1 of the paper's figure 3."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.paper.oracle import oracle_candidates
from mads_tgp_jax.search.paper.surrogate import Surrogate
from mads_tgp_jax.spec.outputs import (
    OBJECTIVE,
    column_of,
    constraints,
    feasible,
    objective,
    violated,
)
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.outputs import OutputModels

PREDICTION_POINTS = 500
# The chains carry over and the data change little, so a few draws an iteration are enough.
DEFAULT_MODEL = TreedGP(draws=12, chains=2, burn_in=60, thin=1)


def max_data_points(n: int) -> int:
    """p_max of section 3.1."""
    return max(30, min(100, math.isqrt(180 * n)), n + 2)


class TgpSurrogate(Surrogate):
    """A treed GP of each output. Its Markov chains carry over from one fit to the next."""

    def __init__(self, n: int, model: TreedGP | None) -> None:
        super().__init__(max_data_points(n))
        self.models = OutputModels(model or DEFAULT_MODEL, max(n, 1), self.max_points)

    def _fit(self, state: State) -> None:
        self.models.refit(self.data, state.rng)

    def _mean(self, points: Points) -> Outputs:
        return self.models.means(points)


class TgpSearch:
    """Up to `limit` points an iteration, taken in turn by EI, from the oracle, and by Δσ²."""

    def __init__(self, surrogate: TgpSurrogate, limit: int) -> None:
        self._surrogate, self._limit = surrogate, limit

    def propose(self, state: State) -> Iterator[Trial]:
        with self._surrogate.guarded():
            self._surrogate.refit(state)
            if self._surrogate.ready:
                yield from itertools.islice(self._round_robin(state), self._limit)

    def _round_robin(self, state: State) -> Iterator[Trial]:
        """Section 3.4. The lists are lazy, so an early success saves the work of the rest."""
        # Section 3.2
        points = state.candidates(self._surrogate.box.latin_hypercube(PREDICTION_POINTS, state.rng))
        predicted = self._surrogate.predict(points)
        lists = {
            "improvement": self._by_improvement(state, points, predicted),
            "oracle": self._oracle(state, points, predicted),
            "variance": self._by_variance_reduction(points, predicted),
        }
        while lists:
            for name, candidates in list(lists.items()):
                # Skip a point that another list has had evaluated.
                fresh = (
                    x for x in candidates if len(state.cache.unseen(x[None], state.mesh.frame))
                )
                if (x := next(fresh, None)) is None:
                    del lists[name]
                else:
                    yield Trial(x, name)

    def _by_improvement(self, state: State, points: Points, predicted: Outputs) -> Iterator[Point]:
        allowed = feasible(constraints(predicted))
        if allowed.any() and self._surrogate.data[OBJECTIVE].varies:
            incumbent = state.barrier.feasible
            f_min = incumbent.f if incumbent else objective(predicted[allowed]).min()
            rank = self._surrogate.models.rank_by_improvement
            yield from points[rank(points, allowed, f_min, self._limit, state.rng)]

    def _oracle(self, state: State, points: Points, predicted: Outputs) -> Iterator[Point]:
        surrogate = self._surrogate
        if len(points) == 0:
            return
        yield from oracle_candidates(surrogate.predict, surrogate.box, points, predicted, state)

    def _by_variance_reduction(self, points: Points, predicted: Outputs) -> Iterator[Point]:
        """One point an output: the objective, then the constraints most often broken."""
        if len(points) == 0:
            return
        broken = violated(constraints(predicted)).mean(axis=0)
        for output in [OBJECTIVE, *map(column_of, np.argsort(-broken, kind="stable"))]:
            if self._surrogate.data[output].varies:
                posterior = self._surrogate.models.posteriors[output]
                yield points[posterior.variance_reduction(points).argmax()]
