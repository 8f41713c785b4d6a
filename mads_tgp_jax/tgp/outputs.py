"""The models of several outputs, fitted and queried together, and refitted as their data change."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.tgp.data import Dataset, Scaling
from mads_tgp_jax.tgp.device import float64, padded_size
from mads_tgp_jax.tgp.model import TreedGP, fit_together, target_of
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction import criteria, kriging
from mads_tgp_jax.tgp.prediction.streaming import FEW, MANY, chunks, padded

_NEGLIGIBLE_GAIN = 1e-6  # of the response's range: not worth an evaluation


class OutputModels:
    """The shapes depend on `max_points` and not on the data, so a refit never compiles."""

    def __init__(self, model: TreedGP, n_inputs: int, max_points: int) -> None:
        target_of(model, n_inputs)  # Refuses a bad prior or kernel before there are any data.
        self._model, self._size = model, padded_size(max_points)
        self.posteriors: list[Posterior] = []

    def refit(self, data: Sequence[tuple[Points, Values]], rng: np.random.Generator) -> None:
        """The chains carry over. After a fit that fails, the next one starts afresh."""
        previous, self.posteriors = [posterior._fitted for posterior in self.posteriors], []
        datasets = [Dataset(x, y, self._size) for x, y in data]
        fits = fit_together(self._model, datasets, rng, previous)
        self.posteriors = [Posterior(fitted) for fitted in fits]
        self._scaling = Scaling(*map(np.array, zip(*(d.scaling for d in datasets), strict=True)))
        models = [posterior._model for posterior in self.posteriors]
        models = jax.device_get([replace(m, draws=m.draws._replace(whitener=None)) for m in models])
        with float64():
            self._stacked = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *models))

    def means(self, points: Points) -> Outputs:
        result = np.empty((len(points), len(self.posteriors)))
        with float64():
            for place, chunk in chunks(points, FEW):
                scaled = self._scaling.inputs(chunk[:, None]).swapaxes(0, 1)
                means = jax.device_get(kriging.means(self._stacked, scaled))
                result[place] = means.T[: place.stop - place.start]
        return self._scaling.level + self._scaling.spread * result

    def rank_by_improvement(
        self,
        points: Points,
        eligible: np.ndarray,
        f_min: float,
        count: int,
        rng: np.random.Generator,
    ) -> list[int]:
        """Up to `count` eligible points among at most 512, in the first output's order of EI."""
        first = self.posteriors[0]
        scaled, eligible = (
            padded(first._scale(points), MANY),
            np.pad(eligible, (0, MANY - len(points))),
        )
        normals = rng.standard_normal((min(count, MANY), len(first._fitted.trees)))
        with float64():
            moments, f_min = kriging.moments(first._model, scaled), first._scaling.response(f_min)
            order, gain = jax.device_get(
                criteria.rank_by_improvement(moments, f_min, eligible, normals)
            )
        return order[gain > _NEGLIGIBLE_GAIN].tolist()
