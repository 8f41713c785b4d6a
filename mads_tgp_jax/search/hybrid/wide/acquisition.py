"""The wide search, with the user's acquisition function in place of its own criteria."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.acquisition import acquired
from mads_tgp_jax.search.hybrid.settings import WideSettings
from mads_tgp_jax.search.hybrid.wide.models import DEFAULT_MODEL, rows_of_each
from mads_tgp_jax.search.hybrid.wide.search import Criterion, WideSearch, scattered
from mads_tgp_jax.search.models import OutputModels, dataset
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction.streaming import MANY

_REFINEMENTS = (0.1, 0.02)  # the spreads of further candidates around the best, in region radii


class AcquisitionSearch(WideSearch):
    """It models every output in the user's units, and fits again before each point."""

    def __init__(
        self, n: int, model: TreedGP | None, settings: WideSettings, function: Callable[..., Any]
    ) -> None:
        super().__init__(n, model, settings)
        self._function, self._quick_start = function, 0
        self._outputs = OutputModels(model or DEFAULT_MODEL, n, settings.fitted_points)
        self._criteria = (Criterion("acquisition", 1.0, settings.oracle_gap),)

    def _fit(self, state: State) -> bool:
        """Only says whether every output has enough points."""
        x, y = state.cache.table()
        self._fitted = bool(((~np.isnan(y)).sum(axis=0) > x.shape[1]).all())
        return self._fitted

    def _best_point(self, state: State, criterion: Criterion) -> Point | None:
        (x, y), box, device = state.cache.table(), self._region(state), self._outputs.model.device
        u = (bounds := state.mesh.bounds).offsets(x, state.barrier.best.x) / self._radius
        rows = rows_of_each(u, y, self._settings.fitted_points)
        datasets = {j: dataset(bounds, x[own], y[own, j]) for j, own in rows.items()}
        fits = self._outputs.fit(datasets, state.rng)
        posteriors = [Posterior(draws, device=device) for draws in fits.values()]
        points, scores = np.empty((0, x.shape[1])), np.empty(0)
        for spread in (None, *_REFINEMENTS):
            if spread is None:
                new = scattered(state, box, MANY)
            else:
                steps = state.rng.normal(0, spread, (MANY, x.shape[1]))
                new = box.clip(points[scores.argmax()] + self._radius * steps * ~bounds.categorical)
            new = state.domain.inside(new)
            points = np.vstack([points, new])
            scores = np.append(scores, acquired(self._function, posteriors, new, state, device))
            if not len(points):
                return None
        return self._first_apart(state, points[np.argsort(-scores)[:MANY]], criterion)
