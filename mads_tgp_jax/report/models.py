"""Treed GPs of a run's outputs, and how well each predicts the points that it has not seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.report.run import Run
from mads_tgp_jax.search.hybrid.bayesian import prior
from mads_tgp_jax.search.hybrid.bayesian.data import spread_out, thinned
from mads_tgp_jax.search.hybrid.bayesian.fitter import DRAWS, data_sizes
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp, warp_of
from mads_tgp_jax.search.models import OutputModels, dataset
from mads_tgp_jax.tgp.prediction.conditioned import Structure

_HELD_OUT = 20  # points, each in its turn
_HOLE = 0.1  # in radii: points this near to one that is held out go with it
_MOST_CONSTRAINTS = 12  # those nearest to their limits


class Model(NamedTuple):
    """Of one column of `Run.y`, in unit coordinates."""

    belief: OutputSurrogate
    explained: float  # the share of the variance of held-out points; NaN if they are too few
    error: float  # their mean absolute error

    def predict(self, u: Points) -> tuple[Values, Values]:
        """The mean and the deviation."""
        mean, deviation = self.belief.predict(u).mixed()
        low, centre, high = (self.belief.warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
        return centre, (high - low) / 2


def fitted(run: Run, radius: float) -> dict[int, Model]:
    """By column, on points within about `radius` of the answer. A constant output has none.

    Each is fitted as it is and on an arcsinh scale, and the one that predicts better is kept.
    """
    n, k, rng = len(run.variables), run.spec.objectives, np.random.default_rng(0)
    sizes = data_sizes(n, run.noisy)
    fitter = OutputModels(prior.NOISY_MODEL if run.noisy else prior.MODEL, n, sizes.fitted)
    offsets = Region(run.u_best, np.full(n, radius), 0).coordinates(run.u, run.box)
    margins = np.abs(run.y_best[k:]).clip(max=1e100) / (run.typical_sizes[k:] + 1e-100)
    trainings: dict[tuple[int, Warp], tuple[np.ndarray, np.ndarray]] = {}
    for j in [*range(k), *(k + np.argsort(margins)[:_MOST_CONSTRAINTS]).tolist()]:
        given = np.flatnonzero(~np.isnan(run.y[:, j]))
        if len(given) < n + 3:
            continue
        rows = spread = given[spread_out(offsets[given], 4 * n + 8, sizes.conditioned)]
        if run.noisy:  # Each replicate counts.
            rows = rng.permutation(thinned(given, sizes.conditioned))
        if np.ptp(values := run.y[rows[: sizes.fitted], j]):
            zero = float(run.y_best[j].clip(values.min(), values.max()))
            warps = [Warp(0.0, 1.0, is_linear=True), warp_of(values, zero, is_constraint=False)]
            trainings |= {(j, own): (rows, spread) for own in warps[: 1 if run.noisy else 2]}
    datasets = {
        (j, warp): dataset(run.box, run.u[own], warp(run.y[own, j]))
        for (j, warp), (rows, _) in trainings.items()
        for own in [rows[: sizes.fitted]]
    }
    models: dict[int, Model] = {}
    for (j, warp), draws in (fitter.fit(datasets, rng) if datasets else {}).items():
        (rows, spread), shape = trainings[j, warp], fitter.shape(sizes.conditioned, True)
        data = run.u[rows], warp(run.y[rows, j])
        belief = OutputSurrogate(
            Structure.of(draws, DRAWS), warp, *data, shape, fitter.model.device
        )
        model = _checked(belief, run, j, spread[:_HELD_OUT], radius)
        if j not in models or model.error < models[j].error:
            models[j] = model
    return models


def _checked(
    belief: OutputSurrogate, run: Run, column: int, rows: np.ndarray, radius: float
) -> Model:
    """The trees and lengthscales have seen the held-out points, so this flatters a little."""
    pairs = []
    for row in rows:
        is_kept = run.distances(belief.x, run.u[row]) > _HOLE * radius
        if is_kept.sum() > len(run.variables):
            others = replace(belief, x=belief.x[is_kept], warped=belief.warped[is_kept])
            pairs.append((Model(others, 0, 0).predict(run.u[[row]])[0][0], run.y[row, column]))
    predicted, observed = np.reshape(pairs, (-1, 2)).T
    if len(pairs) < min(len(run.variables) + 3, _HELD_OUT) or not np.ptp(observed):
        return Model(belief, np.nan, np.inf)
    errors = predicted - observed
    return Model(belief, 1 - (errors**2).mean() / observed.var(), np.abs(errors).mean())
