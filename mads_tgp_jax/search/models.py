"""Treed GPs of a run's outputs, fitted together, and fitted again as their data change."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, Scaling
from mads_tgp_jax.tgp.device import DeviceChoice, float64, has_cpu, padded_size
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.leaves.trials import on_data
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.options import most_leaves, parts_of, tree_prior_of
from mads_tgp_jax.tgp.prediction.conditioned import Shape
from mads_tgp_jax.tgp.trees.choices import frozen
from mads_tgp_jax.variables.box import Box

Key = TypeVar("Key", bound=Hashable)  # names an output
_REACH = 10.0  # The easy data lie within so many units of 0 along a variable without bounds.


def search_device() -> DeviceChoice:
    """The CPU, if JAX has it: small work gains little on a GPU, which the simulator may need."""
    return "cpu" if has_cpu() else None


def dataset(bounds: Box, x: Points, y: Values) -> Dataset:
    """A data set that has every label of the bounds, whether or not a point has it."""
    # A search tells the nearest points apart. But a catalogue is always ranked as a whole.
    spanned = np.vstack([x, bounds.lower, bounds.upper]) if bounds.rows else x
    scaling = Scaling.by_ranges(spanned, y, bounds.levels)
    return Dataset(x, y, levels=bounds.observed_levels, pooled=False, scaling=scaling)


def easy_data(bounds: Box, size: int, rng: np.random.Generator) -> tuple[Points, Values]:
    """A plane, for the self-test. It is within the bounds, as a user's kernel may rely on them."""
    box = bounds.closed(bounds.clip(np.zeros(len(bounds.lower))), _REACH * bounds.unit)
    x = box.latin_hypercube(min(size, max(size // 2, len(box.lower) + 2)), rng)
    return x, ((x - box.lower) / np.where(box.width > 0, box.width, 1.0)).mean(axis=1)


class OutputModels:
    """Fits a treed GP to each of several outputs, again and again.

    Each output's Markov chains go on from its last fit. All arrays are padded to `max_points`, so
    later fits reuse the compiled code.
    """

    def __init__(self, model: TreedGP, n_inputs: int, max_points: int) -> None:
        self.model = replace(model, device=model.device or search_device())
        self._n_inputs, self._max_points = max(n_inputs, 1), max_points
        self.latest: dict[Hashable, Draws] = {}  # the draws of each output's last fit
        self._parts: Parts | None = None  # The model's functions are traced at the first fit.
        self._covariance: Covariance | None = None  # of the last fit, with its trained params

    def check(self, warps: bool = False) -> None:
        """Refuse a bad model, before there are any data. The search may be one that `warps` y."""
        mean = parts_of(self.model, self._n_inputs).covariance.functions.get("mean")
        if warps and mean and self.model.units == "data" and not mean.traced.shapes.ndim:
            raise ValueError(
                "the surrogate's mean gives a value in the data's units, but this method warps "
                "the outputs: choose method='tgp', or return regressors such as [1, value]"
            )
        tree_prior_of(self.model, self._max_points, self._n_inputs)

    def fit(
        self, datasets: Mapping[Key, Dataset], bounds: Box, rng: np.random.Generator
    ) -> dict[Key, Draws]:
        """After a fit that fails, the chains of its outputs start afresh."""
        if not datasets:
            return {}
        previous = [self.latest.pop(output, None) for output in datasets]
        model, sets = self.model, list(datasets.values())
        largest = max(sets, key=lambda data: data.modelled)
        with float64(model.device):
            if self._parts is None:
                logs = tuple((i, 1.0, shift) for i, shift in bounds.logs)
                self._parts = parts_of(model, self._n_inputs, largest, logs)
                tree_prior = frozen(model.tree_prior, model.input_weights, self._n_inputs)
                self.model = model = replace(model, tree_prior=tree_prior)
            elif model.units == "data":  # The scales of its regressors follow the data.
                self._parts = on_data(self._parts, largest)
            fit = Fit(model, sets, previous, self._max_points, rng, None, self._parts)
            fit.run()
            fitted = dict(zip(datasets, fit.draws(), strict=True))
        self._covariance = next(iter(fitted.values())).covariance
        self.latest.update(fitted.items())
        return fitted

    def shape(self, points: int, variances: bool) -> Shape:
        """The padded sizes for draws that are conditioned on up to `points` data points."""
        model, n = self.model, self._n_inputs
        slots = most_leaves(tree_prior_of(model, self._max_points, n), self._max_points)
        covariance = self._covariance or parts_of(model, n).covariance
        return Shape(covariance, slots, padded_size(points), variances)
