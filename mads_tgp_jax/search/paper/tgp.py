"""The TGP search: step 1.1 of the paper's figure 3."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.problem.outputs import OBJECTIVE, column_of, constraints, feasible, violated
from mads_tgp_jax.search.acquisition import scored
from mads_tgp_jax.search.guard import StartupCheck, require_finite
from mads_tgp_jax.search.models import OutputModels, dataset, easy_data
from mads_tgp_jax.search.paper.surrogate import Data, LocalSurrogate
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction import conditioned, criteria, predictor
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY, chunks, padded
from mads_tgp_jax.variables.box import Box

PREDICTION_POINTS = 500
# The chains carry over and the data change little, so a few draws an iteration are enough.
DEFAULT_MODEL = TreedGP(kernel="separable", draws=12, chains=2, thin=2, oblique=0)
_NEGLIGIBLE_GAIN = 1e-6  # A smaller share of the response's range is not worth an evaluation.


def max_data_points(n: int) -> int:
    """p_max of section 3.1."""
    return max(30, min(100, math.isqrt(180 * n)), n + 2)


class TgpSurrogate(LocalSurrogate):
    """A treed GP of each output. Its Markov chains carry over from one fit to the next."""

    def __init__(self, n: int, model: TreedGP | None) -> None:
        super().__init__(max_data_points(n))
        self._models = OutputModels(model or DEFAULT_MODEL, n, self.max_points)
        self._models.check()
        self._device = self._models.model.device
        self.startup = StartupCheck(self._fit_easy_data)

    def refit(self, state: State) -> None:
        with self.startup.attempt(state):
            super().refit(state)
            if self.ready and not self.startup.has_worked:
                self.predict(state.centre[None])  # A fit has worked only if it can predict.
                self.startup.has_worked = True

    def by_acquisition(
        self, state: State, points: Points, function: Callable[..., Any]
    ) -> Iterator[Point]:
        """Up to 512 `points` in the order of the user's acquisition function."""
        chunk, best = padded(points, MANY), np.array(state.barrier.best.f)
        moments = [self._posterior(output).predict(chunk) for output in self._draws]
        mean, variance = np.transpose(moments, (1, 2, 0))
        scores = scored(function, mean, np.sqrt(variance), best, self._device)
        yield from points[np.argsort(-scores[: len(points)])]

    def by_improvement(
        self, state: State, points: Points, predicted: Outputs, count: int
    ) -> Iterator[Point]:
        """Up to `count` of the points that are predicted feasible, ranked by EI (equation 2.4)."""
        allowed, draws = feasible(constraints(predicted)), self._draws[OBJECTIVE]
        if not (allowed.any() and self.data[OBJECTIVE].varies):
            return
        incumbent = state.barrier.feasible
        f_min = incumbent.f if incumbent else predicted[allowed, OBJECTIVE].min()
        f_min = draws.data.scaling.response(f_min)
        allowed = np.pad(allowed, (0, MANY - len(points)))
        normals = state.rng.standard_normal((min(count, MANY), len(draws.trees)))
        with float64(self._device):
            factors, ranking = Factors(draws, self._device), criteria.rank_by_improvement
            chunk = padded(points, MANY)
            order, gain = predictor.apply(factors, chunk, ranking, f_min, allowed, normals)
        yield from points[order[gain > _NEGLIGIBLE_GAIN].astype(int)]

    def by_variance_reduction(self, points: Points, predicted: Outputs) -> Iterator[Point]:
        """The point of greatest Δσ² for each output: f, then the constraints most often broken."""
        broken = violated(constraints(predicted)).mean(axis=0)
        for output in [OBJECTIVE, *map(column_of, np.argsort(-broken, kind="stable"))]:
            if self.data[output].varies:
                yield points[self._posterior(output).variance_reduction(points).argmax()]

    def _posterior(self, output: int) -> Posterior:
        return Posterior(self._draws[output], device=self._device)

    def _fit_easy_data(self, bounds: Box, rng: np.random.Generator) -> None:
        other = TgpSurrogate(len(bounds.lower), self._models.model)
        x, y = easy_data(bounds, self.max_points, rng)
        other.data = [Data(x, y)]
        other._fit_within(bounds, rng)
        require_finite(other._mean(x))

    def _fit(self, state: State) -> None:
        self._fit_within(state.mesh.bounds, state.rng)

    def _fit_within(self, bounds: Box, rng: np.random.Generator) -> None:
        datasets = {output: dataset(bounds, *data) for output, data in enumerate(self.data)}
        self._draws = self._models.fit(datasets, bounds, rng)
        self._shape = self._models.shape(self.max_points, variances=False)
        count = self._models.model.draws
        structures = [conditioned.Structure.of(fit, count) for fit in self._draws.values()]
        outputs = [conditioned.Output(s, *d) for s, d in zip(structures, self.data, strict=True)]
        with float64(self._device):
            self._conditioned = conditioned.condition(self._shape, outputs)

    def _mean(self, points: Points) -> Outputs:
        result = np.empty((len(points), len(self.data)))
        with float64(self._device):
            for place, chunk in chunks(points, FEW):
                means = conditioned.means(self._shape, self._conditioned, chunk)
                result[place] = means[: place.stop - place.start]
        return result


class TgpSearch(SearchStep):
    """Up to `limit` points an iteration, taken in turn by EI, from the oracle, and by Δσ²."""

    def __init__(
        self, surrogate: TgpSurrogate, limit: int, acquisition: Callable[..., Any] | None = None
    ) -> None:
        """An `acquisition` function takes the place of EI."""
        self._surrogate, self._limit, self._acquisition = surrogate, limit, acquisition

    def propose(self, state: State) -> Iterator[Trial]:
        with self._surrogate.guarded():
            self._surrogate.refit(state)
            if self._surrogate.ready:
                yield from itertools.islice(self._round_robin(state), self._limit)

    def _round_robin(self, state: State) -> Iterator[Trial]:
        """Section 3.4. The lists are lazy, so an early success saves the work of the rest."""
        surrogate = self._surrogate
        # These are the prediction points of section 3.2.
        points = state.candidates(surrogate.box.latin_hypercube(PREDICTION_POINTS, state.rng))
        if not len(points):
            return
        predicted = surrogate.predict(points)
        lists = {"improvement": surrogate.by_improvement(state, points, predicted, self._limit)}
        if self._acquisition is not None:
            lists = {"acquisition": surrogate.by_acquisition(state, points, self._acquisition)}
        lists["oracle"] = surrogate.oracle(state, points, predicted)
        lists["variance"] = surrogate.by_variance_reduction(points, predicted)
        while lists:
            for name, candidates in list(lists.items()):
                # Skip a point that another list has had evaluated.
                new = (x for x in candidates if len(state.cache.unseen(x[None], state.mesh.frame)))
                if (x := next(new, None)) is None:
                    del lists[name]
                else:
                    yield Trial(x, name)
