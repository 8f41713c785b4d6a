"""Bayesian optimization over the rows of a table.

It has the surrogates and the criteria of `BayesianSearch`. Only the maximizer differs: each new
result brings a sweep of the criterion over all rows. The points of a batch then come from the best
of those, which are scored again with the pending points.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.poll import sort_by_direction
from mads_tgp_jax.mads.state import Method, SearchStep, State, Trial
from mads_tgp_jax.problem.rows import RowSpace
from mads_tgp_jax.search.guard import Guard
from mads_tgp_jax.search.hybrid.bayesian import noise, prior
from mads_tgp_jax.search.hybrid.bayesian.criteria import EXPLOITING, Criterion
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.search import BayesianSearch
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK, OutputSurrogate, Prediction
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import DeviceChoice
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.trees.tree import Coordinates

SWEPT = 8192  # Up to so many rows, the search's own predictor is done before a sweep has compiled.
_BLOCK = 262144  # rows
_SHORTLIST = 2048  # rows, from which a batch is chosen
# Descriptors never say all about a row, so even exact values scatter around a function of them.
_NUGGET = (0.03, 1.5)  # the median, and the deviation of its logarithm
MODEL = replace(prior.MODEL, prior=lambda n_inputs: prior.with_nugget(n_inputs, _NUGGET))


def row_method(options: MethodOptions, space: RowSpace) -> Method:
    device = options.surrogate and options.surrogate.device
    fitter = SurrogateFitter(options._replace(surrogate=options.surrogate or MODEL))
    return Method(
        (RowSearch(fitter, options, space, device), RandomRows(space, options.noisy)),
        sort_by_direction,
        self_test=fitter.startup.self_test,
        estimate=(lambda s: noise.estimates(fitter.peek(s), s)) if options.noisy else None,
    )


class RandomRows(SearchStep):
    """The design, and the next row while there is no model."""

    def __init__(self, space: RowSpace, is_noisy: bool) -> None:
        self._space, self._is_noisy = space, is_noisy

    def propose(self, state: State) -> Iterator[Trial]:
        order = state.rng.permutation(len(self._space.coordinates))
        for may_repeat in (False, True)[: 1 + self._is_noisy]:
            for row in _open_rows(self._space, state, order, may_repeat):
                yield Trial(self._space.coordinates[row], "replicate" if may_repeat else "design")


class RowSearch(BayesianSearch, SearchStep):
    """It proposes the one row that the criterion ranks highest."""

    def __init__(
        self, fitter: SurrogateFitter, options: MethodOptions, space: RowSpace, device: DeviceChoice
    ) -> None:
        super().__init__(fitter, options, has_stalled=lambda: False)
        self._space, self._device, self._guard = space, device, Guard()
        self._order, self._swept_at = np.arange(0), -1  # the last sweep's ranking, and its results

    def propose(self, state: State) -> Iterator[Trial]:
        row = None
        with self._guard.errors():
            row = self._best_row(state)
        if row is not None:
            x, options = self._space.coordinates[row], self._options
            step = "improvement" if options.objectives == 1 else "hypervolume"
            step = "acquisition" if options.acquisition else step
            yield Trial(x, "replicate" if x in state.cache else step)

    def _best_row(self, state: State) -> int | None:
        space, points = self._space, self._space.coordinates
        if state.barrier.closest is None:  # Until a row has a result, those outside are to beat.
            state = replace(state, barrier=copy.deepcopy(state.barrier))
            for evaluation in state.cache.evaluations:
                state.barrier.insert(evaluation)
        if state.barrier.closest is None:
            return None
        if not (surrogate := self._surrogate(state, Region.whole(state))).outputs:
            return None
        exploration = EXPLOITING if len(state.cache.asked()) % 2 else 1.0
        if self._swept_at != len(state.cache):
            self._swept_at, size = len(state.cache), CHUNK
            if len(points) > SWEPT:
                outputs = {j: Swept.of(each, self._device) for j, each in surrogate.outputs.items()}
                surrogate, size = replace(surrogate, outputs=outputs), _BLOCK
                size = size if surrogate.k == 1 else _SHORTLIST  # The hypervolume takes memory.
            scores = _scores(self._criterion(state, surrogate, exploration), points, size)
            # Ties, as among rows that are alike, must not follow the order of the table.
            shuffled = state.rng.permutation(len(points))
            self._order = shuffled[np.argsort(-scores[shuffled], kind="stable")]
            return next(_open_rows(space, state, self._order, self._options.noisy), None)
        rows = _open_rows(space, state, self._order, self._options.noisy)
        if not (best := list(itertools.islice(rows, _SHORTLIST))):
            return None
        criterion = self._criterion(state, surrogate, exploration)
        return best[_scores(criterion, points[best], CHUNK).argmax()]


def _open_rows(space: RowSpace, state: State, order: np.ndarray, may_repeat: bool) -> Iterator[int]:
    """Those that may be asked for, in the given `order`."""
    cache, order = state.cache, order[~space.is_barred[order]]
    for rows in np.array_split(order, len(order) // _SHORTLIST + 1) if len(order) else ():
        for row in rows[state.known_gain(space.coordinates[rows]) > 0]:
            x = space.coordinates[row]
            is_taken = x in cache and not (may_repeat and cache.find(x))
            if not is_taken and space.allows(row):
                yield row


def _scores(criterion: Criterion, points: Points, size: int) -> np.ndarray:
    return np.concatenate([criterion(points[at : at + size]) for at in range(0, len(points), size)])


@dataclass(frozen=True)
class Swept(OutputSurrogate):
    """The same draws, predicted by the sweep of `Posterior`: on a GPU, if there is one."""

    sweep_device: DeviceChoice = None

    @classmethod
    def of(cls, model: OutputSurrogate, device: DeviceChoice) -> OutputSurrogate:
        if type(model) is not OutputSurrogate:  # One that is computed from parts predicts itself.
            return model
        return cls(**{f.name: getattr(model, f.name) for f in fields(model)}, sweep_device=device)

    def predict(self, points: Points) -> Prediction:
        if len(points) <= CHUNK:
            return super().predict(points)
        blocks = self._sweeper.each(tasks.scaled_moments, [points])
        mean, variance, noise = np.concatenate([values for _, values in blocks], axis=-1)
        level, spread = self.structure.scaling[2:]
        deviation = spread * np.sqrt(variance + 1e-14)
        return Prediction(level + spread * mean, deviation, spread * np.sqrt(noise))

    @cached_property
    def _sweeper(self) -> Sweeper:
        (scaling, trees, hyper), covariance = self.structure, self.shape.covariance
        x, y = self.x[: self.shape.points], self.warped[: self.shape.points]
        levels = {i: list(range(count)) for i, count in covariance.levels}
        data = Dataset(x, y, levels, pooled=False, scaling=scaling)
        # With its degrees of freedom in place of a χ² draw, each σ² is what `conditioned` takes.
        slots, count = Coordinates(x, scaling).slots, hyper.nugget.shape[1]
        freedom = hyper.variance_shape + [np.bincount(slots(t), minlength=count) for t in trees]
        draws = Draws(data, covariance, trees, hyper, {}, freedom, np.zeros(len(trees)), [], [])
        return Sweeper(draws, Factors, self.sweep_device)
