"""Treed GPs of the objective, of the constraints that bind in a region, and of failure."""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax._common.levels import Levels
from mads_tgp_jax.search.hybrid.settings import WideSettings
from mads_tgp_jax.search.hybrid.wide.responses import Warp, spread_out, warp_of
from mads_tgp_jax.search.models import OutputModels
from mads_tgp_jax.spec.outputs import OBJECTIVE, violated
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction.acquisition import Goal
from mads_tgp_jax.tgp.prediction.conditioned import Output, Structure

DEFAULT_MODEL = TreedGP(
    kernel="matern52", mean="constant", draws=2, chains=2, max_leaves=4, oblique=0
)
MAX_CONSTRAINTS = 9  # A fixed number of places, so that no set of outputs compiles anew.
DRAWS = 4  # the latest of a fit


class _Output(NamedTuple):
    """One output's fit, with the rows of the cache and the warp that it was made from."""

    rows: RowNumbers  # the most useful first
    warp: Warp
    structure: Structure


class RegionModels:
    """The models of one region: `fit` samples them, and `goal` conditions them on newer points."""

    def __init__(self, model: TreedGP | None, n: int, settings: WideSettings) -> None:
        self._settings = settings
        self._models = OutputModels(model or DEFAULT_MODEL, n, settings.fitted_points)
        if model is not None:
            self._models.check()
        self._outputs: dict[int, _Output] = {}
        self._seen = 0

    def fit(
        self,
        x: Points,
        u: Points,
        y: Outputs,
        f_min: float | Values | None,
        rng: np.random.Generator,
        levels: Levels | None = None,
    ) -> bool:
        """`u` is `x` in units of the region. Says whether there is anything to model.

        With several values in `f_min`, so many of the first columns of `y` are objectives.
        """
        k = 1 if f_min is None else np.size(f_min)
        settings, size = self._settings, self._settings.fitted_points
        rows = rows_of_each(u, y, settings.refreshed_points - settings.new_points)
        self._outputs, self._seen = {}, len(x)
        fitted = {output: y[own[:size], output] for output, own in rows.items()}
        broken = {j: violated(values).mean() for j, values in fitted.items() if j >= k}
        binding = sorted(filter(broken.get, broken), key=lambda j: -broken[j])
        aims = enumerate(np.ravel([] if f_min is None else f_min).tolist())
        zeros = {j: zero for j, zero in aims if j in fitted and np.ptp(fitted[j]) > 0}
        zeros |= dict.fromkeys(binding[: 1 + MAX_CONSTRAINTS - k], 0.0)
        warps = {
            j: warp_of(fitted[j], zero, j >= k)._replace(is_linear=not settings.warp)
            for j, zero in zeros.items()
        }
        datasets = {
            j: Dataset(x[rows[j][:size]], warp(fitted[j]), levels=levels, pooled=False)
            for j, warp in warps.items()
            if settings.classify or not warp.is_label
        }
        fits = self._models.fit(datasets, rng) if datasets else {}
        for j, draws in fits.items():
            structure = Structure.of(draws, DRAWS)
            structure = structure.as_classifier() if warps[j].is_label else structure
            self._outputs[j] = _Output(rows[j], warps[j], structure)
        return bool(self._outputs)

    def goal(
        self, x: Points, y: Outputs, pending: Points, f_min: float | None, deviation_scale: float
    ) -> Goal:
        """The models, conditioned on the points that came since the fit.

        A pending point is given the value `f_min` (the "constant liar" of batch optimization), so
        that the next point goes elsewhere.
        """
        models, room, size = {}, self._settings.new_points, self._settings.refreshed_points
        for output, (rows, warp, structure) in self._outputs.items():
            newer = self._seen + np.flatnonzero(~np.isnan(y[self._seen :, output]))
            rows = np.append(newer[-room:], rows)
            points, values, zero = x[rows], warp(y[rows, output]), 0.0
            if output == OBJECTIVE:
                zero, out = float(warp(np.array(f_min))), pending[-2 * room :]
                points, values = np.vstack([out, points]), np.append([zero] * len(out), values)
            models[output] = Output(structure, points[:size], values[:size], zero)
        shape = self._models.shape(1 + MAX_CONSTRAINTS, DRAWS, size, variances=True)
        objective, device = models.pop(OBJECTIVE, None), self._models.model.device
        return Goal(objective, list(models.values()), deviation_scale, shape, device)

    @property
    def warps(self) -> dict[int, Warp]:
        """Of the modelled outputs, in the order of a goal's."""
        return {output: own.warp for output, own in self._outputs.items()}


def rows_of_each(u: Points, y: Outputs, most: int) -> dict[int, RowNumbers]:
    """The rows to model, for each output that more than n points gave. Most share theirs."""
    n, rows, chosen = u.shape[1], {}, dict[bytes, RowNumbers]()
    for output, given in enumerate(~np.isnan(y.T)):
        if given.sum() > n:
            if given.tobytes() not in chosen:
                spread = spread_out(u[given], 2 * n + 2, most)
                chosen[given.tobytes()] = np.flatnonzero(given)[spread]
            rows[output] = chosen[given.tobytes()]
    return rows
