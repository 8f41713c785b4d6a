"""Other regimes than the incumbent's, as the treed GP of the whole box tells them apart.

A regime may hold the best point although all its values so far are poor. An ordinary local search
from one of them would leave over the regime's edge, so the incumbent's regime must count as failed.
"""

from typing import NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.prediction.conditioned import Structure
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Tree

# A value is of another regime if the incumbent's leaf mispredicts it by so many deviations.
_RESIDUAL_WITHIN = 6.0  # for a point within that leaf
_RESIDUAL_OUTSIDE = 1.0  # for a point in another leaf
_RESIDUAL_OF_A_START = 4.0  # for a point that a search is to start from


class _IncumbentLeaf(NamedTuple):
    """The most probable tree of the first objective, and the GP of the incumbent's leaf alone."""

    tree: Tree
    slot: int  # the number of that leaf
    model: OutputSurrogate

    def slots(self, x: Points) -> np.ndarray:
        """The leaf of each point."""
        return Coordinates(x, self.model.structure.scaling).slots(self.tree)

    def residuals(self, x: Points, f: Values) -> Values:
        """|f − μ| / σ under the GP of the incumbent's leaf, where σ includes the noise."""
        mean, deviation, noise = (each[0] for each in self.model.predict(x))
        return np.abs(self.model.warp(f) - mean) / np.hypot(deviation, noise)


class Regimes:
    """It saves no state, since the evaluations can give all of it again."""

    def __init__(self, fitter: SurrogateFitter) -> None:
        self._fitter = fitter
        self._leaf: _IncumbentLeaf | None = None
        self._is_incumbents: list[bool] = []  # whether each evaluation is of the incumbent's regime

    def starts(self, state: State, rows: RowNumbers) -> RowNumbers:
        """The first of `rows` in each leaf, among those that the incumbent's leaf mispredicts."""
        self._leaf, self._is_incumbents = self._incumbent_leaf(state), []
        if self._leaf is None or not len(rows):
            return rows[:0]
        x, f = state.cache.points(), state.cache.objectives()[:, 0]
        rows = rows[self._leaf.residuals(x[rows], f[rows]) > _RESIDUAL_OF_A_START]
        return rows[np.sort(np.unique(self._leaf.slots(x[rows]), return_index=True)[1])]

    def incumbent_rows(self, state: State) -> list[int]:
        """The evaluations whose value the incumbent's leaf predicts."""
        self._leaf = leaf = self._leaf or self._incumbent_leaf(state)
        seen = len(self._is_incumbents)
        x, f = state.cache.points()[seen:], state.cache.objectives()[seen:, 0]
        if leaf is not None and len(x):
            limit = np.where(leaf.slots(x) == leaf.slot, _RESIDUAL_WITHIN, _RESIDUAL_OUTSIDE)
            self._is_incumbents += (leaf.residuals(x, f) <= limit).tolist()
        return np.flatnonzero(self._is_incumbents).tolist()

    def _incumbent_leaf(self, state: State) -> _IncumbentLeaf | None:
        """None if the objective has no model, or its tree has only one leaf."""
        model = self._fitter.surrogate(state, Region.whole(state)).outputs.get(0)
        if model is None or not model.structure.trees:
            return None
        draws = self._fitter.objective_draws()
        draw, scaling = int(draws.log_density.argmax()), draws.data.scaling
        if isinstance(tree := draws.trees[draw], Leaf):
            return None
        slots = Coordinates(np.vstack([state.barrier.best.x, model.x]), scaling).slots(tree)
        slot, within = int(slots[0]), slots[1:] == slots[0]
        hyper = type(draws.hyper)(*(values[draw : draw + 1] for values in draws.hyper))
        structure = Structure(scaling, [Leaf(slot)], hyper)
        return _IncumbentLeaf(tree, slot, model.only(within, structure))
