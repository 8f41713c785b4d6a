"""The surrogate of an objective or a constraint that is computed from the simulator's outputs.

Its parts are modelled, and it is computed from samples of them (Astudillo and Frazier, 2019). The
parts share one treed GP's trees and hyperparameters, which are fitted to their *mix*: the sum of
their principal components. So they share the kriging weights too, and a thousand parts cost one fit
and one matrix product. Their errors have the covariance of the whitened data, as in the separable
model of Conti and O'Hagan (2010).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.composition import Composition
from mads_tgp_jax.search.guard import require_finite
from mads_tgp_jax.search.hybrid.bayesian.data import Training
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK, OutputSurrogate, Prediction
from mads_tgp_jax.search.hybrid.bayesian.warp import warp_of
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.device import Program, float64
from mads_tgp_jax.tgp.prediction import conditioned, dense
from mads_tgp_jax.tgp.prediction.streaming import padded

_SAMPLES = 4  # Each draw gives up to so many antithetic pairs of samples of the parts,
_MOST_VALUES = 2**15  # and fewer if those of one chunk of points would have more values than this.
_LINEAR_RANGE = 4.0  # Beyond so many times its usual distance from the median, a part is warped.
_LEAST_DEVIATION = 1e-6  # on the warped scale; it lets a criterion rank what is certain


class Coding(NamedTuple):
    """The parts of one column of `data.table`, as z = arcsinh((part − level) / scale)."""

    composition: Composition
    column: int
    level: Values
    scale: Values
    mix: Values  # The treed GP is fitted to z @ mix.

    @classmethod
    def of(cls, state: State, column: int, training: Training) -> "Coding | None":
        """None if the column is better modelled as it is: a flag, or just one part."""
        composition, (rows, warp, _) = state.composition, training
        if composition is None or column >= len(composition.uses) or warp.is_label or warp.margin:
            return None
        used, parts = composition.uses[column], state.cache.parts(rows, composition.size)
        level = np.median(parts, axis=0)
        scale = np.abs(parts - level)
        for entries in composition.outputs:  # A vector's entries have one unit.
            sizes = np.sqrt((scale[:, entries] ** 2).mean(axis=1))
            scale[:, entries] = _LINEAR_RANGE * (np.median(sizes) or sizes.max() or 1.0)
        coding = cls(composition, column, level[used], scale[0, used], np.zeros(len(used)))
        if not len(used):
            return coding
        z = coding.coded(state, rows)
        if not np.ptp(z, axis=0).max() > 0:  # A part is missing, or none has varied.
            return None
        # Under any fixed weights, parts that move together might cancel and leave only their noise.
        mix = np.linalg.svd(z - z.mean(axis=0), full_matrices=False).Vh.sum(axis=0)
        total = np.hstack([state.cache.objectives(), state.cache.constraints()])[rows, column]
        if len(used) == 1 and abs(np.corrcoef(parts[:, used[0]], total)[0, 1]) > 1 - 1e-12:
            return None
        # The criteria take the spread of the model's data for that of the column.
        return coding._replace(mix=mix * np.ptp(warp(total)) / np.ptp(z @ mix))

    def coded(self, state: State, rows: RowNumbers) -> Outputs:
        parts = state.cache.parts(rows, self.composition.size)
        return np.arcsinh((parts[:, self.composition.uses[self.column]] - self.level) / self.scale)

    def total(self, points: Points, z: np.ndarray) -> np.ndarray:
        """The column's value, from coded parts."""
        parts = np.zeros((*z.shape[:-1], self.composition.size))
        used = self.composition.uses[self.column]
        parts[..., used] = self.level + self.scale * np.sinh(z.clip(-50, 50))
        return np.concatenate(self.composition(points, parts), axis=-1)[..., self.column]


@dataclass(frozen=True, kw_only=True)
class ComposedSurrogate(OutputSurrogate):
    """`structure` and `warped` are those of the mix. It predicts the column, under `warp`."""

    coding: Coding
    z: Outputs  # the coded parts at `x`

    def only(self, rows: np.ndarray, structure: conditioned.Structure) -> Self:
        given = {"x": self.x[rows], "warped": self.warped[rows], "z": self.z[rows]}
        return replace(self, structure=structure, **given)

    def about_its_best(self) -> Self:
        """On an objective's usual warp. Without one, a sum of squares is far from normal."""
        values = self.coding.total(self.x, self.z)
        values = values[np.isfinite(values)]
        return replace(self, warp=warp_of(values, values.min(), is_constraint=False))

    def with_pending(self, points: Points) -> Self:
        if not len(points):
            return self
        z = self._kriged(points)[0].mean(axis=0)
        return replace(self.with_more(points, z @ self.coding.mix), z=np.vstack([z, self.z]))

    def predict(self, points: Points) -> Prediction:
        """Each draw's normal distribution has the moments of its warped samples."""
        if len(points) > np.clip(
            16 * _MOST_VALUES // self.z.shape[1], 1, CHUNK
        ):  # It saves memory.
            halves = map(self.predict, np.array_split(points, 2))
            return Prediction(*np.concatenate(list(halves), axis=-1))
        mean, deviation, noise = self._kriged(points)
        z = mean + deviation[..., None] * self._errors[:, :, None]
        samples = self.warp(self.coding.total(points, z).clip(-1e100, 1e100))
        # Where the goal is undefined, as for log(−1), the point would be a failure.
        samples = np.where(np.isnan(samples), self.structure.scaling.spread, samples)
        spread = samples.std(axis=0) + _LEAST_DEVIATION
        return Prediction(samples.mean(axis=0), spread, spread * noise / deviation)

    def _kriged(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each draw, the means of the coded parts, and the mix's deviation and noise."""
        with float64(self.device):
            rows = _whitened(self._shape, self._factored, padded(points, CHUNK))[..., : len(points)]
        require_finite(rows)
        deviation, noise = self.structure.scaling.spread * np.sqrt(
            rows[:, :2].swapaxes(0, 1) + 1e-14
        )
        return self.z.mean(axis=0) + rows[:, 2:].mT @ self._white, deviation, noise

    @cached_property
    def _white(self) -> Float[np.ndarray, "draws size parts"]:
        """L⁻¹z, whose rows are independent samples of the parts' covariance."""
        rows, factors = jax.device_get((self._factored.rows, self._factored.factors))
        centred = np.vstack([(self.z - self.z.mean(axis=0))[self._rows], 0 * self.z[0]])
        return factors.whitener[0, :, 0] @ centred[rows[0, :, 0]]

    @cached_property
    def _errors(self) -> Float[np.ndarray, "samples draws parts"]:
        """Samples of the parts' errors, for an error of the mix with a deviation of 1."""
        pairs = np.clip(_MOST_VALUES // (CHUNK * self.z.shape[1]), 1, _SAMPLES)
        normal = np.random.default_rng(0).normal(size=(pairs, *self._white.shape[:2]))
        errors = np.einsum("sdr,drp->sdp", normal, self._white)
        errors /= np.linalg.norm(self._white @ self.coding.mix, axis=1)[:, None] + 1e-100
        return np.concatenate([errors, -errors])


@dataclass(frozen=True, kw_only=True)
class KnownSurrogate(OutputSurrogate):
    """A column that depends on the variables alone. It is not fitted, so it has no trees."""

    coding: Coding

    def with_pending(self, points: Points) -> Self:
        return self

    def predict(self, points: Points) -> Prediction:
        values = self.warp(self.coding.total(points, np.empty((1, len(points), 0))))
        values = np.where(np.isfinite(values), values, self.structure.scaling.spread)
        return Prediction(values, 0 * values + _LEAST_DEVIATION, 0 * values)


@Program
def _whitened(shape: conditioned.Shape, model: dense.Arrays, x: Array) -> Array:
    """For each draw: the variance, that of the noise, and then the rows of L⁻¹k."""

    def of_draw(draw: dense.Draw, x: Array) -> Array:
        given = draw.given_data(x)[1]
        return jnp.vstack([draw.sigma2(x) * given.variance, draw.noise(x), given.white])

    return dense.each_draw(shape.covariance, jax.tree.map(lambda a: a[0], model), of_draw, x)
