"""Treed GPs of a run's outputs, and how well each predicts the points that it has not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.report.run import Run

if TYPE_CHECKING:
    from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
    from mads_tgp_jax.tgp.prediction.conditioned import Structure

RADII = (1.0, 0.2)  # of the global and the local surrogates' regions, in unit coordinates
_HELD_OUT = 20  # points, each in its turn
_HOLE = 0.1  # of the region's radius: points this near to a held-out one are held out with it
_MOST_CONSTRAINTS = 12  # those nearest to their limits


class ValidatedModel(NamedTuple):
    """A surrogate of one column of `Run.y`, in unit coordinates, and its held-out scores."""

    surrogate: "OutputSurrogate"
    r_squared: float = np.nan  # see `_validated`; NaN if the points are too few
    error: float = np.inf  # the mean absolute error

    def predict(self, u: Points) -> tuple[Values, Values]:
        """The median, and half the width of the ±1 sd interval, both on the output's scale."""
        mean, deviation = self.surrogate.predict(u).mixed()
        low, centre, high = (self.surrogate.warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
        return centre, (high - low) / 2


# By column of `Run.y`: first the models of the whole box, and then those of a narrower region.
Models = Sequence[Mapping[int, ValidatedModel]]


def fitted(run: Run, radius: float) -> dict[int, ValidatedModel]:
    """A model of each column that varies, on points within about `radius` of the best one.

    Each is fitted as it is and on an arcsinh scale, and the one that predicts better is kept.
    """
    # These load JAX, which a report without a fit does not need.
    from mads_tgp_jax.search.hybrid.bayesian import prior
    from mads_tgp_jax.search.hybrid.bayesian.data import spread_out, thinned
    from mads_tgp_jax.search.hybrid.bayesian.fitter import DRAWS, data_sizes
    from mads_tgp_jax.search.hybrid.bayesian.region import Region
    from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
    from mads_tgp_jax.search.hybrid.bayesian.warp import Warp, warp_of
    from mads_tgp_jax.search.models import OutputModels, dataset
    from mads_tgp_jax.tgp.prediction.conditioned import Structure
    from mads_tgp_jax.tgp.uses.held_out import holds_a_split

    n, k, rng = len(run.variables), len(run.objectives), np.random.default_rng(0)
    sizes = data_sizes(n, run.problem.noisy)
    fitter = OutputModels(prior.NOISY_MODEL if run.problem.noisy else prior.MODEL, n, sizes.fitted)
    offsets = Region(run.u_best, np.full(n, radius), 0).coordinates(run.u, run.box)
    margins = np.abs(run.y_best[k:]).clip(max=1e100) / (run.typical_sizes[k:] + 1e-100)
    datasets, chosen = {}, {}
    for j in [*range(k), *(k + np.argsort(margins)[:_MOST_CONSTRAINTS]).tolist()]:
        given = np.flatnonzero(~np.isnan(run.y[:, j]))
        if len(given) < n + 3:
            continue
        rows = spread = given[spread_out(offsets[given], 4 * n + 8, sizes.conditioned)]
        if run.problem.noisy:  # Each replicate counts.
            rows = rng.permutation(thinned(given, sizes.conditioned))
        if np.ptp(values := run.y[rows[: sizes.fitted], j]):
            zero = float(run.y_best[j].clip(values.min(), values.max()))
            warps = [Warp(0.0, 1.0, is_linear=True), warp_of(values, zero, is_constraint=False)]
            chosen[j] = rows, spread[:_HELD_OUT]
            for warp in warps[: 1 if run.problem.noisy else 2]:
                datasets[j, warp] = dataset(run.box, run.u[rows[: sizes.fitted]], warp(values))
    if not datasets:
        return {}
    fits = fitter.fit(datasets, run.box, rng)
    shape, device = fitter.shape(sizes.conditioned, True), fitter.model.device
    models: dict[int, ValidatedModel] = {}
    for (j, warp), draws in fits.items():
        rows = chosen[j][0]
        given_data = run.u[rows], warp(run.y[rows, j])
        surrogate = OutputSurrogate(Structure.of(draws, DRAWS), warp, *given_data, shape, device)
        model = _validated(surrogate, run, j, chosen[j][1], radius, {})
        if j not in models or model.error < models[j].error:
            models[j] = model
    # A tree puts a point that placed a split on the right side of it, so that point needs a refit.
    without = {}
    for j, model in models.items():
        data = (draws := fits[j, model.surrogate.warp]).data
        x = np.unique(data.x, axis=0)
        placing = x[holds_a_split(draws.trees, x, data.scaling)]
        for row in chosen[j][1]:
            is_kept = (data.x != run.u[row]).any(axis=1)
            if (placing == run.u[row]).all(axis=1).any() and np.ptp(data.y[is_kept]):
                without[j, row] = dataset(run.box, data.x[is_kept], data.y[is_kept])
    refits = fitter.fit(without, run.box, rng)
    for j in {j for j, _ in refits}:
        structures = {row: Structure.of(d, DRAWS) for (i, row), d in refits.items() if i == j}
        models[j] = _validated(models[j].surrogate, run, j, chosen[j][1], radius, structures)
    return models


def _validated(
    surrogate: "OutputSurrogate",
    run: Run,
    column: int,
    rows: np.ndarray,
    radius: float,
    refits: Mapping[int, "Structure"],
) -> ValidatedModel:
    """Cross-validate by predicting each of `rows` without it and its near neighbours.

    R² is 1 - mean(error²) / var(y). But for the rows in `refits`, the trees and lengthscales were
    fitted to all points, so with few points the errors are small even for pure noise. The
    predictive variance is then large, and its mean takes the place of mean(error²).
    """
    scored = []
    for row in rows:
        is_kept = run.distances(surrogate.x, run.u[row]) > _HOLE * radius
        if is_kept.sum() > len(run.variables):
            others = replace(surrogate, x=surrogate.x[is_kept], warped=surrogate.warped[is_kept])
            others = replace(others, structure=refits.get(row, surrogate.structure))
            scored.append(
                np.append(ValidatedModel(others).predict(run.u[[row]]), run.y[row, column])
            )
    predicted, deviations, observed = np.reshape(scored, (-1, 3)).T
    if len(scored) < min(len(run.variables) + 3, _HELD_OUT) or not np.ptp(observed):
        return ValidatedModel(surrogate)
    errors = predicted - observed
    squared = max((errors**2).mean(), (deviations**2).mean())
    return ValidatedModel(surrogate, 1 - squared / observed.var(), np.abs(errors).mean())
