"""Local searches for several objectives: a short one on each scalarization, one after another."""

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.mads.front import Front, Scalarization
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.local.search import LocalSearch
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS, SETTLED_RADIUS

_PATIENCE = 3  # Meeting equalities takes this many times the n + 2 evaluations that a search gets.
_ENOUGH = 0.3  # A search ends once it has added this share of the expected hypervolume.
_DISCOUNT = 0.2  # It multiplies the weight of a gap that yielded nothing, or is being searched.


class FrontSearches(Stateful):
    """Chooses the gaps of the front to search. One that yields little is seldom taken again."""

    saved_fields = ("_under_way", "_weights")

    def __init__(self) -> None:
        self._under_way: dict[Scalarization, LocalSearch] = {}
        self._weights: dict[Evaluation, Values] = {}  # see `Front.choose`

    def next_search(self, state: State, front: Front) -> LocalSearch:
        """A search that can go on. While all of them wait for results, another one begins."""
        for gap, search in list(self._under_way.items()):
            search.region.absorb(search.problem(state))
            if not search.region.pending and not self._has_ended(state, front, gap):
                return search
        weights = {point: weight.copy() for point, weight in self._weights.items()}
        for gap in self._under_way:
            weights.setdefault(gap.centre, np.ones(len(gap.limits)))[gap.objective] *= _DISCOUNT
        gap, radius = front.choose(weights, state.rng), FIRST_RADIUS
        if gap.towards is not None:
            radius = min(float(state.mesh.distance(gap.towards, gap.centre.x)) / 2, radius)
        radius = max(radius * self._weight(gap) ** 0.5, 2 * SETTLED_RADIUS)
        self._under_way[gap] = LocalSearch.start(state, gap.centre, radius, scalarization=gap)
        return self._under_way[gap]

    def _weight(self, gap: Scalarization) -> float:
        weights = self._weights.get(gap.centre)
        return 1.0 if weights is None else float(weights[gap.objective])

    def _has_ended(self, state: State, front: Front, gap: Scalarization) -> bool:
        """End the search of `gap` if it is done. Its points are then weighted by what it added."""
        search = self._under_way[gap]
        results = filter(None, map(state.cache.find, search.asked))
        added = {point: front.gains[point] for point in results if point in front.gains}
        gain = sum(added.values())
        patience = _PATIENCE if front.equalities else 1
        is_spent = len(search.asked) >= patience * (len(state.centre) + 2)
        is_filled = gain >= _ENOUGH * gap.expected_gain and gap.towards is not None
        if not (is_spent or is_filled or search.region.radius < SETTLED_RADIUS):
            return False
        del self._under_way[gap]
        weight = np.clip(gain / gap.expected_gain, _DISCOUNT * self._weight(gap), 1)
        for point in (gap.centre, *added):
            self._weights.setdefault(point, np.ones(len(gap.limits)))[gap.objective] = weight
        self._weights = {p: self._weights[p] for p in front.members if p in self._weights}
        return True
