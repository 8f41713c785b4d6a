"""Keeps the belief up to date.

A *fit* samples trees and hyperparameters on some points of a region, and is made again once the
run has grown. In between, the same draws take in each new point at the cost of one factorization.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.guard import Probation
from mads_tgp_jax.search.hybrid.bayesian import data, prior
from mads_tgp_jax.search.hybrid.bayesian.assisting import Assistants, fit_assistants
from mads_tgp_jax.search.hybrid.bayesian.joint import Belief
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.search.hybrid.bayesian.warp import Warp
from mads_tgp_jax.search.models import Key, OutputModels, dataset, easy_data
from mads_tgp_jax.search.options import ModelOptions
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction.conditioned import Structure
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Tree
from mads_tgp_jax.variables.box import Box

DRAWS = 4  # the latest of a fit
_GROWTH = 0.1  # of the run, from one fit to the next
_NEW_POINTS = 16  # the room for points that come after a fit
_NOISY_LIFETIME = 6  # the fewest evaluations between two fits under noise
_MANY_VARIABLES = 24  # From so many on, it takes more points to tell which of them matter.


class Rooms(NamedTuple):
    """The most points of a fit, and of the predictions that rest on it. Each size compiles."""

    fitted: int
    conditioned: int


_ROOMS = Rooms(64, 128)
_LARGE_ROOMS = Rooms(104, 208)  # under noise, with a cheap simulator, and in many variables


def data_sizes(n: int, needs_many: bool) -> Rooms:
    return _LARGE_ROOMS if needs_many or n >= _MANY_VARIABLES else _ROOMS


class Partition(NamedTuple):
    """The most probable tree of the objective, and the GP of the incumbent's leaf alone."""

    tree: Tree
    home: int  # that leaf's slot
    at_home: OutputSurrogate

    def leaves(self, x: Points) -> np.ndarray:
        return Coordinates(x, self.at_home.structure.scaling).slots(self.tree)

    def surprise(self, x: Points, f: Values) -> Values:
        """How far each value is from what that GP predicts, in deviations."""
        mean, deviation, scatter = (each[0] for each in self.at_home.predict(x))
        return np.abs(self.at_home.warp(f) - mean) / np.hypot(deviation, scatter)


class _Fit(NamedTuple):
    region: Region
    seen: int  # the evaluations at that time
    ceiling: Values | float  # see `data.table`
    trainings: dict[int, data.Training]
    draws: dict[int, Draws]
    assistants: Assistants


class SurrogateFitter:
    """Gives the belief of a region. Only its chains and `deviation` depend on its past."""

    def __init__(self, options: ModelOptions) -> None:
        self._options = options
        self.rooms = data_sizes(options.n, options.noisy or options.cheap_cost is not None)
        model = options.surrogate or (prior.NOISY_MODEL if options.noisy else prior.MODEL)
        self._models = OutputModels(model, options.n, self.rooms.fitted)
        if options.surrogate is not None:
            self._models.check()
        self.probation = Probation(self._rehearse)
        self._fits: dict[bool, _Fit] = {}  # of the whole box, and of the latest narrower region
        self._latest: tuple[_Fit, tuple[int, ...], Belief] | None = None
        # Of each objective's noise near the best point.
        self.deviation = np.full(options.objectives, np.inf)

    def belief(self, state: State, region: Region) -> Belief:
        fit = self._fits.get(is_narrow := region.zoom > 0)
        is_elsewhere = fit is None or (is_narrow and fit.region is not region)
        with self.probation.attempt(state):
            if fit is None or is_elsewhere or self._is_outgrown(fit, state):
                fit = self._fit(state, region, state.rng)
            belief = self._given_all(state, fit)
            if belief.outputs and not self.probation.is_over:
                for own in belief.outputs.values():  # A fit has worked only if it can predict.
                    own.predict(own.x[:1])
                self.probation.is_over = True
        self._fits[is_narrow] = fit  # A first fit that cannot predict is not kept.
        return belief

    def aside(self, state: State) -> Belief:
        """Of the whole box, without any effect on the run."""
        if (
            (fit := self._fits.get(False))
            and fit.draws
            and len(state.cache) <= fit.seen + _NEW_POINTS
        ):
            return self._given_all(state, fit)
        other = SurrogateFitter(self._options)
        other.deviation = self.deviation
        region = Region.around(state.barrier.best.x, state.mesh)
        return other._given_all(state, other._fit(state, region, np.random.default_rng(0)))

    def partition(self, state: State) -> Partition | None:
        """None if the tree of the first objective has one leaf."""
        best = state.barrier.best.x
        if (own := self.belief(state, Region.around(best, state.mesh)).outputs.get(0)) is None:
            return None
        draws = self._fits[False].draws[0]
        draw = int(draws.log_density.argmax())
        if isinstance(tree := draws.trees[draw], Leaf):
            return None
        slots = Coordinates(np.vstack([best, own.x]), draws.data.scaling).slots(tree)
        home, is_home = int(slots[0]), slots[1:] == slots[0]
        hyper = type(draws.hyper)(*(values[draw : draw + 1] for values in draws.hyper))
        structure = Structure(draws.data.scaling, [Leaf(home)], hyper)
        at_home = replace(
            own, structure=structure, x=own.x[is_home], warped=own.warped[is_home], assistant=None
        )
        return Partition(tree, home, at_home)

    def _rehearse(self, bounds: Box, rng: np.random.Generator) -> None:
        """It compiles the programs that the run will need, so it costs little of its own."""
        other, (x, y) = SurrogateFitter(self._options), easy_data(bounds, self.rooms.fitted, rng)
        draws = other._models.fit({0: dataset(bounds, x, y)}, rng)[0]
        other._output_belief(Warp(0.0, 1.0, is_linear=True), draws, x, y).predict(x[:1])

    def _is_outgrown(self, fit: _Fit, state: State) -> bool:
        """One noisy value says too little to be worth a fit, and so does one cheap value."""
        least = _NOISY_LIFETIME if self._options.noisy and fit.draws else 1
        lifetime = np.clip(_GROWTH * fit.seen, least, _NEW_POINTS)
        cheap = len(state.cheap) - fit.assistants.seen
        return len(state.cache) >= fit.seen + lifetime or cheap >= _NEW_POINTS

    def _fit(self, state: State, region: Region, rng: np.random.Generator) -> _Fit:
        ceiling: Values | float = np.inf
        if self._options.noisy:
            ceiling = data.ceiling(state, data.leading_objectives(state), self.deviation)
        x, y, size = state.cache.table()[0], data.table(state, ceiling), self.rooms.fitted
        sizes = size, self.rooms.conditioned - _NEW_POINTS
        trainings = data.trainings(state, y, region, self._options, sizes, rng)
        # The chains of the whole box carry over to its next fit, and so do those of narrow regions.
        datasets = {
            (region.zoom > 0, j): dataset(
                state.mesh.bounds, x[rows[:size]], warp(y[rows[:size], j])
            )
            for j, (rows, warp, _) in trainings.items()
        }
        datasets = {key: own for key, own in datasets.items() if own.modelled}
        fits = self._models.fit(datasets, rng) if datasets else {}
        draws, assistants = {j: own for (_, j), own in fits.items()}, Assistants(0, {})
        if self._options.cheap_cost and len(state.cheap):
            modelled, fitter = {j: trainings[j] for j in draws}, partial(self._fitted, state, rng)
            assistants = fit_assistants(state, y, modelled, region, sizes[1], fitter)
        return _Fit(region, len(x), ceiling, trainings, draws, assistants)

    def _fitted(
        self,
        state: State,
        rng: np.random.Generator,
        given: Mapping[Key, tuple[Points, Values, Warp]],
    ) -> dict[Key, OutputSurrogate]:
        """The `Fitter` of the assistants."""
        size, bounds = self.rooms.fitted, state.mesh.bounds
        datasets = {
            key: dataset(bounds, x[:size], warp(y[:size])) for key, (x, y, warp) in given.items()
        }
        datasets = {key: own for key, own in datasets.items() if own.modelled}
        return {
            key: self._output_belief(given[key][2], draws, *given[key][:2])
            for key, draws in (self._models.fit(datasets, rng) if datasets else {}).items()
        }

    def _given_all(self, state: State, fit: _Fit) -> Belief:
        counts = len(state.cache), len(state.cheap), len(state.cheap.pending)
        if self._latest and self._latest[0] is fit and self._latest[1] == counts:
            return self._latest[2]
        x, y = state.cache.table()[0], data.table(state, fit.ceiling)
        outputs, true, rows, mirrors = {}, {}, [], data.mirror_columns(state)
        for j, draws in fit.draws.items():
            training = fit.trainings[j]
            newer = fit.seen + np.flatnonzero(~np.isnan(y[fit.seen :, j]))
            rows.append(np.append(newer[::-1], training.rows)[: self.rooms.conditioned])
            true[j] = x[rows[-1]], y[rows[-1], j]
            outputs[j] = self._output_belief(training.warp, draws, *true[j], training.is_exact)
            if j in mirrors:  # An equality and its mirror add up to minus twice the tolerance.
                floor = training.warp(np.nanmedian(y[:, j] + y[:, mirrors[j]]))
                outputs[j] = replace(outputs[j], floor=float(floor))
        for j, assistant in fit.assistants.given_all(state, true).items():
            outputs[j] = replace(outputs[j], assistant=assistant)
        belief = Belief(outputs, self._options.objectives, mirrors, next(iter(rows), np.arange(0)))
        self._latest = fit, counts, belief
        return belief

    def _output_belief(
        self, warp: Warp, draws: Draws, x: Points, y: Values, is_exact: bool = True
    ) -> OutputSurrogate:
        structure = Structure.of(draws, DRAWS)
        if warp.is_label:
            structure = structure.as_classifier()
        shape = self._models.shape(self.rooms.conditioned, variances=True)
        device = self._models.model.device
        return OutputSurrogate(structure, warp, x, warp(y), shape, device, is_exact)
