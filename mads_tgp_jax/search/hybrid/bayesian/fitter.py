"""Keeps the surrogate up to date.

A *fit* samples trees and hyperparameters on some points of a region, and is repeated once the run
has grown. In between, the same draws are conditioned on each new point, at the cost of one
Cholesky factorization.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.guard import StartupCheck
from mads_tgp_jax.search.hybrid.bayesian import data, prior
from mads_tgp_jax.search.hybrid.bayesian.cokriging import CoKriging, FitOutputs, fit_cokriging
from mads_tgp_jax.search.hybrid.bayesian.composed import Coding, ComposedSurrogate, KnownSurrogate
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate, Surrogate
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp
from mads_tgp_jax.search.models import OutputModels, dataset, easy_data
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction.conditioned import Structure
from mads_tgp_jax.variables.box import Box

DRAWS = 4  # Predictions use the last so many draws of a fit.
_GROWTH = 0.1  # A fit is repeated once the run has grown by this share,
_NEW_POINTS = 16  # and at the latest after so many new points.
_MANY_VARIABLES = 24  # From so many on, it takes more points to tell which of them matter.


class DataSizes(NamedTuple):
    """The most points in a fit, and the most on which its draws are conditioned.

    Arrays are padded to these sizes, so that each is compiled once.
    """

    fitted: int
    conditioned: int


def data_sizes(n: int, needs_many: bool) -> DataSizes:
    """The sizes for n variables. Noise and a cheap simulator need many points."""
    return DataSizes(104, 208) if needs_many or n >= _MANY_VARIABLES else DataSizes(64, 128)


class _RegionFit(NamedTuple):
    region: Region
    seen: int  # the number of evaluations at the time of the fit
    cheap_seen: int  # the same of the cheap simulator
    ceiling: Values | float  # see `data.table`
    trainings: dict[int, data.Training]
    models: dict[int, OutputSurrogate]


class SurrogateFitter(Stateful):
    """Gives the surrogate of a region. Only its Markov chains and `noise` depend on its past."""

    saved_fields = ("noise",)

    def __init__(self, options: MethodOptions) -> None:
        self._options = options
        self.sizes = data_sizes(options.n, options.noisy or options.cheap_cost is not None)
        model = options.surrogate or (prior.NOISY_MODEL if options.noisy else prior.MODEL)
        self._models = OutputModels(model, options.n, self.sizes.fitted)
        if options.surrogate is not None:
            self._models.check(warps=True)
        self.startup = StartupCheck(self._fit_easy_data)
        # One fit is of the whole box (False), and one of the latest narrower region (True).
        self._fits: dict[bool, _RegionFit] = {}
        self._latest: tuple[_RegionFit, tuple[int, ...], Surrogate] | None = None
        # The standard deviation of each objective's noise near the best point.
        self.noise = np.full(options.objectives, np.inf)

    def surrogate(self, state: State, region: Region) -> Surrogate:
        """The surrogate of `region`, given all results so far. It is fitted anew if that is due."""
        fit = self._fits.get(is_narrow := region.zoom > 0)
        with self.startup.attempt(state):
            if not fit or (is_narrow and fit.region is not region) or self._is_stale(fit, state):
                fit = self._fit(state, region, state.rng)
            surrogate = self._conditioned(state, fit)
            if surrogate.outputs and not self.startup.has_worked:
                for model in surrogate.outputs.values():  # A fit has worked only if it can predict.
                    model.predict(model.x[:1])
                self.startup.has_worked = True
        self._fits[is_narrow] = fit  # A first fit that cannot predict is not kept.
        return surrogate

    def peek(self, state: State) -> Surrogate:
        """The surrogate of the whole box, without any effect on the course of the run."""
        fit = self._fits.get(False)
        if fit and fit.models and len(state.cache) <= fit.seen + _NEW_POINTS:
            return self._conditioned(state, fit)
        other, rng = SurrogateFitter(self._options), np.random.default_rng(0)
        other.noise = self.noise
        return other._conditioned(state, other._fit(state, Region.whole(state), rng))

    def objective_draws(self) -> Draws:
        """All the draws of the first objective's latest fit on the whole box."""
        return self._models.latest["true", False, 0]

    def _fit_easy_data(self, bounds: Box, rng: np.random.Generator) -> None:
        """The self-test. It compiles the programs that the run needs, so it adds little time."""
        other, (x, y) = SurrogateFitter(self._options), easy_data(bounds, self.sizes.fitted, rng)
        plane = {0: (x, y, Warp(0.0, 1.0, is_linear=True))}
        other._fit_outputs(bounds, False, rng, "true", plane)[0].predict(x[:1])

    def _is_stale(self, fit: _RegionFit, state: State) -> bool:
        """One cheap value says too little to be worth a new fit."""
        lifetime = np.clip(_GROWTH * fit.seen, 1, _NEW_POINTS)
        new_cheap = len(state.cheap) - fit.cheap_seen
        return len(state.cache) >= fit.seen + lifetime or new_cheap >= _NEW_POINTS

    def _fit(self, state: State, region: Region, rng: np.random.Generator) -> _RegionFit:
        ceiling = data.ceiling(state, self.noise) if self._options.noisy else np.inf
        x, y = state.cache.points(), data.table(state, ceiling)
        most = self.sizes.conditioned - _NEW_POINTS
        trainings = data.trainings(state, y, region, self._options, (self.sizes.fitted, most), rng)
        fit = partial(self._fit_outputs, state.mesh.bounds, region.zoom > 0, rng)
        true = {j: (x[rows], y[rows, j], warp) for j, (rows, warp, _) in trainings.items()}
        if self._options.cheap_cost and len(state.cheap):
            models = fit("true", true)
            models |= fit_cokriging(state, y, trainings, models, region, most, fit)
        else:
            models = self._fit_parts(state, trainings, true, fit)
        return _RegionFit(region, len(x), len(state.cheap), ceiling, trainings, models)

    def _fit_parts(
        self,
        state: State,
        trainings: Mapping[int, data.Training],
        columns: Mapping[int, tuple[Points, Values, Warp]],
        fit: FitOutputs,
    ) -> dict[int, OutputSurrogate]:
        """Fit each column by its parts, if it is made of some; and none that is known."""
        codings = {j: c for j, each in trainings.items() if (c := Coding.of(state, j, each))}
        z = {j: coding.coded(state, trainings[j].rows) for j, coding in codings.items()}
        as_it_is = Warp(0.0, 1.0, is_linear=True)
        mixes = {j: (columns[j][0], z[j] @ codings[j].mix, as_it_is) for j in codings}
        models = fit("true", {**columns, **mixes})  # The mix of no parts is constant.
        for j, coding in codings.items():
            x, y, warp = columns[j]
            if j in models:
                fields: dict[str, Any] = vars(models[j]) | {"warp": warp}
                models[j] = ComposedSurrogate(**fields, coding=coding, z=z[j])
            elif not len(coding.mix):
                scaling = dataset(state.mesh.bounds, x, warp(y)).scaling
                shape = self._models.shape(self.sizes.conditioned, variances=True)
                given = Structure(scaling, [], cast(Hyper, None)), warp, x, warp(y), shape, None
                models[j] = KnownSurrogate(*given, coding=coding)
        return dict(sorted(models.items()))

    def _fit_outputs(
        self,
        bounds: Box,
        is_narrow: bool,
        rng: np.random.Generator,
        name: str,
        columns: Mapping[int, tuple[Points, Values, Warp]],
    ) -> dict[int, OutputSurrogate]:
        """Fit the first rows of each column, and condition on them all. A constant one gets none.

        The chains of the whole box carry over to its next fit, and so do those of narrow regions.
        """
        size, device, datasets, models = self.sizes.fitted, self._models.model.device, {}, {}
        for j, (x, y, warp) in columns.items():
            if (first := dataset(bounds, x[:size], warp(y[:size]))).modelled:
                datasets[name, is_narrow, j] = first
        for (*_, j), draws in self._models.fit(datasets, bounds, rng).items():
            (x, y, warp), structure = columns[j], Structure.of(draws, DRAWS)
            structure = structure.as_classifier() if warp.is_label else structure
            shape = self._models.shape(self.sizes.conditioned, variances=True)
            models[j] = OutputSurrogate(structure, warp, x, warp(y), shape, device)
        return models

    def _conditioned(self, state: State, fit: _RegionFit) -> Surrogate:
        """The draws of `fit`, conditioned on the results since, and then on its training data."""
        counts = len(state.cache), len(state.cheap), len(state.cheap.pending)
        if self._latest and self._latest[0] is fit and self._latest[1] == counts:
            return self._latest[2]
        x, y = state.cache.points(), data.table(state, fit.ceiling)
        outputs, all_rows, other_sides = {}, [], data.other_sides(state)
        for j, model in fit.models.items():
            rows, warp, is_exact = fit.trainings[j]
            newer = fit.seen + np.flatnonzero(~np.isnan(y[fit.seen :, j]))
            all_rows.append(rows := np.append(newer[::-1], rows)[: self.sizes.conditioned])
            model = replace(model, x=x[rows], warped=warp(y[rows, j]), is_exact=is_exact)
            if isinstance(model, ComposedSurrogate):
                z = model.coding.coded(state, rows)
                model = replace(model, warped=z @ model.coding.mix, z=z)
                model = model.only(~np.isnan(model.warped), model.structure)
            if j in other_sides:  # The two sides of an equality sum to minus twice its tolerance.
                floor = warp(np.nanmedian(y[:, j] + y[:, other_sides[j]]))
                model = replace(model, floor=float(floor))
            if isinstance(model, CoKriging):
                model = model.updated(state, j, fit.cheap_seen, y[rows, j])
            outputs[j] = model
        first_rows = next(iter(all_rows), np.arange(0))
        surrogate = Surrogate(outputs, self._options.objectives, other_sides, first_rows)
        self._latest = fit, counts, surrogate
        return surrogate
