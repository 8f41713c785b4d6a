"""When to call the cheap simulator in place of the true one. Costs are in true calls."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian.cokriging import CoKriging
from mads_tgp_jax.search.hybrid.bayesian.criteria import Criterion
from mads_tgp_jax.search.hybrid.bayesian.maximizer import Maximizer
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import Surrogate

_DESIGN_POINTS = 6  # The cheap design has this many times n + 1 points,
_DESIGN_COST = 0.25  # but costs no more than this many times n + 1.
_CANDIDATES = 16  # Each of its points is the best of so many.
_ALLOWANCE = 0.5  # The cheap calls may cost this much for each true one,
_UNTRUSTED_ALLOWANCE = 0.05  # or this much while no output's surrogate uses them.
_MOST_CALLS = 12  # No more precede one true call, since the models hold only so many points.
_LEAST_SHARE = 0.05  # A cheap call must remove this share of the variance at its point.
_GENERATIONS = 4  # The maximizer takes so many to choose a cheap call.
_FIRST_PAIRS = 3  # The first n plus so many pairs are made whatever they cost.
_CHEAP_EXPLORATION = 0.3  # It multiplies the cheap part's deviation in choosing a true call.


def _cokriged(surrogate: Surrogate) -> dict[int, CoKriging]:
    """The models that use the cheap simulator."""
    return {j: model for j, model in surrogate.outputs.items() if isinstance(model, CoKriging)}


class CheapCalls(Stateful):
    """Proposes the cheap calls that prepare each true one. `cost` is None without a simulator."""

    saved_fields = ("is_trusted", "in_a_row")

    def __init__(self, cost: float | None) -> None:
        self._cost = cost or np.inf
        self.is_trusted = False  # The latest surrogate used the cheap simulator for some output.
        self.in_a_row = 0  # the number of calls that the criterion has chosen since a true one

    def pairs(self, state: State) -> Iterator[Trial]:
        """The true points that lack a cheap value, the latest first. They show how both differ."""
        if not self._is_affordable(state):
            return
        x, y = state.cache.table()
        allowed = len(state.centre) + _FIRST_PAIRS + len(x) * _UNTRUSTED_ALLOWANCE / self._cost
        if self.is_trusted or sum(point in state.cheap for point in x) < allowed:
            for point in x[~np.isnan(y).all(axis=1)][::-1]:
                # A point that was told may lie off the grid, where no call is made.
                is_new = point not in state.cheap and (state.mesh.bounds.clip(point) == point).all()
                if is_new and state.domain.contains(point) and self._is_affordable(state):
                    yield Trial(point, "pair", on_mesh=False, again=True, cheap=True)

    def propose(
        self, state: State, region: Region, surrogate: Surrogate, build: Callable[[], Criterion]
    ) -> Iterator[Trial]:
        """The cheap design, and then the best point for its cost, if that is a cheap call.

        `build` gives the criterion of a true call. That of a cheap call is s / cost times as great,
        where s is the share of the variance that it would remove (as in Huang and others, 2006).
        """
        self.is_trusted = bool(models := _cokriged(surrogate).values())
        if not (self.is_trusted and self._is_affordable(state)):
            return
        yield from self._design(state)
        if not self._is_affordable(state) or self.in_a_row >= int(
            np.clip(_ALLOWANCE / self._cost, 1, _MOST_CALLS)
        ):
            return

        def advantage(points: Points) -> Values:
            share = np.max([model.cheap_share(points) for model in models], axis=0)
            return np.log(np.maximum(share / max(self._cost, _LEAST_SHARE), 1.0))

        criterion, maximizer = build(), Maximizer(state, region, surrogate.relevance())
        points = maximizer(lambda x: criterion(x) + advantage(x), generations=_GENERATIONS)
        if len(points) and advantage(points[:1]) > 0 and points[0] not in state.cheap:
            self.in_a_row += 1
            yield Trial(points[0], "cheap", on_mesh=False, cheap=True)

    def _is_affordable(self, state: State) -> bool:
        """Whether there is a cheap simulator, and the budget allows a call and then a true one."""
        if (most := state.max_cheap_calls) is not None and len(state.cheap.asked()) >= most:
            return False
        return self._cost < np.inf and state.budget_left >= 1 + self._cost

    def _design(self, state: State) -> Iterator[Trial]:
        """The next point of a maximin design, until that is complete."""
        asked = state.cheap.asked()
        size = min(_DESIGN_POINTS, _DESIGN_COST / self._cost) * (len(state.centre) + 1)
        if sum(x not in state.cache for x in asked) < size:
            box = Region.whole(state).box(state.mesh.bounds)
            points = state.cheap.unseen(state.domain.sample(box, _CANDIDATES, state.rng), 0.0)
            if len(points):
                x = points[state.mesh.distance_to_nearest(points, asked).argmax()]
                yield Trial(x, "cheap design", on_mesh=False, cheap=True)


def for_a_true_call(surrogate: Surrogate) -> Surrogate:
    """Discount the uncertainty that cheap calls could remove, so that it draws no true call."""
    models = _cokriged(surrogate).items()
    damped = {j: replace(model, cheap_exploration=_CHEAP_EXPLORATION) for j, model in models}
    return replace(surrogate, outputs=surrogate.outputs | damped)
