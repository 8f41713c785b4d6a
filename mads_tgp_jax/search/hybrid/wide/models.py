"""Treed GPs of the objective, of the constraints that bind in a region, and of failure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Outputs, Points
from mads_tgp_jax.search.hybrid.wide.responses import Warp, spread_out, warp_of
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.fitted import Fitted
from mads_tgp_jax.tgp.model import TreedGP, fit_together, target_of
from mads_tgp_jax.tgp.prediction.acquisition import MAX_CONSTRAINTS, Goal
from mads_tgp_jax.tgp.prediction.pure import Pytree
from mads_tgp_jax.tgp.prediction.refreshed import Frozen

DEFAULT_MODEL = TreedGP(kernel="matern52", mean="constant", draws=2, chains=2, max_leaves=4)
_FITTED, _REFRESHED = 56, 128  # the points of a full fit, and of the cheap model
ROOM = 16  # for points that arrive between two full fits

RowNumbers = Int[np.ndarray, " rows"]


class _Output(NamedTuple):
    rows: RowNumbers  # the most useful first
    warp: Warp
    frozen: Frozen


class RegionModels:
    """Output 0 is the objective."""

    def __init__(self, model: TreedGP | None, n: int) -> None:
        self._model = model or DEFAULT_MODEL
        if model is not None:
            target_of(model, max(n, 1))  # Refuses a bad prior or kernel before any evaluation.
        self._latest: dict[int, Fitted] = {}  # Each output's chains carry over.
        self._outputs: dict[int, _Output] = {}
        self._seen = 0

    def fit(
        self, x: Points, u: Points, y: Outputs, f_min: float | None, rng: np.random.Generator
    ) -> bool:
        """`u` is `x` in units of the region. Says whether there is anything to model."""
        self._outputs, self._seen, rows = {}, len(x), _rows_of_each(u, y)
        fitted = {output: y[own[:_FITTED], output] for output, own in rows.items()}
        broken = {output: (own > 0).mean() for output, own in fitted.items() if output > 0}
        binding = sorted(filter(broken.get, broken), key=lambda j: -broken[j])[:MAX_CONSTRAINTS]
        zeros = dict.fromkeys(binding, 0.0)
        if f_min is not None and 0 in fitted and np.ptp(fitted[0]) > 0:
            zeros = {0: f_min} | zeros
        for output, zero in zeros.items():
            warp = warp_of(fitted[output], zero, is_constraint=output > 0)
            data = Dataset(x[rows[output][:_FITTED]], warp(fitted[output]), _FITTED)
            previous = [self._latest.pop(output)] if output in self._latest else []
            (self._latest[output],) = fit_together(self._model, [data], rng, previous)
            frozen = Frozen.of(self._latest[output])
            frozen = frozen.as_classifier() if warp.is_label else frozen
            self._outputs[output] = _Output(rows[output], warp, frozen)
        return bool(self._outputs)

    def goal(
        self, x: Points, y: Outputs, pending: Points, f_min: float | None, doubt: float
    ) -> Goal:
        """With the points that came since the fit. A pending one is taken to bring no gain."""
        models = {}
        for output, (rows, warp, frozen) in self._outputs.items():
            newer = self._seen + np.flatnonzero(~np.isnan(y[self._seen :, output]))
            rows = np.append(newer[-ROOM:], rows)
            points, values, zero = x[rows], warp(y[rows, output]), 0.0
            if output == 0:
                zero, out = float(warp(np.array(f_min))), pending[-2 * ROOM :]
                points, values = np.vstack([out, points]), np.append([zero] * len(out), values)
            scaling, model = frozen.given(points[:_REFRESHED], values[:_REFRESHED], _REFRESHED)
            models[output] = Pytree(scaling._replace(level=scaling.level - zero), model)
        return Goal(models.pop(0, None), list(models.values()), doubt)


def _rows_of_each(u: Points, y: Outputs) -> dict[int, RowNumbers]:
    """For each output that more than n points gave. Most outputs share their rows."""
    n, rows, chosen = u.shape[1], {}, dict[bytes, RowNumbers]()
    for output, given in enumerate(~np.isnan(y.T)):
        if given.sum() > n:
            if given.tobytes() not in chosen:
                spread = spread_out(u[given], 2 * n + 2, _REFRESHED - ROOM)
                chosen[given.tobytes()] = np.flatnonzero(given)[spread]
            rows[output] = chosen[given.tobytes()]
    return rows
