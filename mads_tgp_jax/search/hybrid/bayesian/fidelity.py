"""When to call the cheap simulator in place of the true one. Costs are in true calls.

It is trusted only while co-kriging has predicted the latest true values better than the true values
alone did. Otherwise the search uses the plain surrogate, and pays for no more than a few pairs.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian import data
from mads_tgp_jax.search.hybrid.bayesian.cokriging import CoKriging
from mads_tgp_jax.search.hybrid.bayesian.criteria import Criterion
from mads_tgp_jax.search.hybrid.bayesian.exploring import farthest
from mads_tgp_jax.search.hybrid.bayesian.maximizer import SHORT, Maximizer
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate, Surrogate

_ALLOWANCE = 0.2  # The cheap calls may cost this much for each true one,
_UNTRUSTED_ALLOWANCE = 0.05  # or this much while it is not trusted.
_MOST_CALLS = 6  # No more precede one true call, since the models hold only so many points.
_MEMORY = 0.8  # Each true value multiplies the earlier evidence by this.


def _cokriged(surrogate: Surrogate) -> dict[int, CoKriging]:
    """The models that use the cheap simulator."""
    return {j: model for j, model in surrogate.outputs.items() if isinstance(model, CoKriging)}


class CheapCalls(Stateful):
    """Proposes the cheap calls that prepare each true one. `cost` is None without a simulator."""

    saved_fields = ("is_trusted", "in_a_row", "_evidence")

    def __init__(self, cost: float | None) -> None:
        self._cost = cost or np.inf
        self.is_trusted = False  # The latest surrogate used the cheap simulator for some output.
        self.in_a_row = 0  # the number of calls that the criterion has chosen since a true one
        self._evidence = 0.0  # the log of the Bayes factor of co-kriging over the plain models
        self._judged: tuple[int, dict[int, CoKriging]] = 0, {}  # those models, and their results

    def trusted(self, state: State, surrogate: Surrogate) -> Surrogate:
        """`surrogate`, but with plain models if co-kriging has predicted worse than they have."""
        if self._cost == np.inf:
            return surrogate
        (seen, models), x, y = self._judged, state.cache.points(), data.table(state)
        for row in range(seen, len(x)):
            gains = [
                _log_score(model, x[[row]], y[row, j])
                - _log_score(model.plain, x[[row]], y[row, j])
                for j, model in models.items()
            ]
            self._evidence = _MEMORY * self._evidence + float(np.nansum(gains))
        self._judged = len(x), (models := _cokriged(surrogate))
        self.is_trusted = bool(models) and self._evidence >= 0
        plain = {} if self.is_trusted else {j: model.plain for j, model in models.items()}
        return replace(surrogate, outputs=surrogate.outputs | plain)

    def pairs(self, state: State) -> Iterator[Trial]:
        """The true points that lack a cheap value, the latest first. They show how both differ."""
        if not self._is_affordable(state):
            return
        x, y = state.cache.table()
        allowed = len(state.centre) + data.LEAST_POINTS + len(x) * _UNTRUSTED_ALLOWANCE / self._cost
        if self.is_trusted or sum(point in state.cheap for point in x) < allowed:
            for point in x[~np.isnan(y).all(axis=1)][::-1]:
                # A point that was told may lie off the grid, where no call is made.
                is_new = point not in state.cheap and (state.mesh.bounds.clip(point) == point).all()
                if is_new and state.domain.contains(point) and self._is_affordable(state):
                    yield Trial(point, "pair", on_mesh=False, again=True, cheap=True)

    def propose(
        self, state: State, region: Region, surrogate: Surrogate, build: Callable[[], Criterion]
    ) -> Iterator[Trial]:
        """A point of the cheap design, and then the best one for its cost, if that is a cheap call.

        The design fills the box, with the allowance of n + 1 true calls.
        `build` gives the criterion of a true call. That of a cheap call is s / cost times as great,
        where s is the share of the variance that it would remove (as in Huang and others, 2006).
        """
        if not ((models := _cokriged(surrogate).values()) and self._is_affordable(state)):
            return
        most, asked = min(_ALLOWANCE / self._cost, _MOST_CALLS), state.cheap.asked()
        if sum(x not in state.cache for x in asked) < most * (len(state.centre) + 1):
            box = Region.whole(state).box(state.mesh.bounds)
            if (x := farthest(state, state.cheap, box)) is not None:
                yield Trial(x, "cheap design", on_mesh=False, cheap=True)
        if not self._is_affordable(state) or self.in_a_row >= most:
            return

        def advantage(points: Points) -> Values:
            share = np.max([model.cheap_share(points) for model in models], axis=0)
            return np.log(np.maximum(share * most / _ALLOWANCE, 1.0))

        criterion, maximizer = build(), Maximizer(state, region, surrogate.relevance())
        points = maximizer(lambda x: criterion(x) + advantage(x), generations=SHORT)
        if len(points) and advantage(points[:1]) > 0 and points[0] not in state.cheap:
            self.in_a_row += 1
            yield Trial(points[0], "cheap", on_mesh=False, cheap=True)

    def _is_affordable(self, state: State) -> bool:
        """Whether there is a cheap simulator, and the budget allows a call and then a true one."""
        if (most := state.max_cheap_calls) is not None and len(state.cheap.asked()) >= most:
            return False
        return self._cost < np.inf and state.budget_left >= 1 + self._cost


def _log_score(model: OutputSurrogate, point: Points, value: float) -> float:
    """The log predictive density, up to a constant. It is Cauchy's, so no one miss decides."""
    mean, deviation = model.predict(point).mixed()
    return -float(np.log(deviation + (model.warp(np.array([value])) - mean) ** 2 / deviation)[0])
