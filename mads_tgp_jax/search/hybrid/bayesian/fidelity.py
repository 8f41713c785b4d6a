"""When to call the cheap simulator in place of the true one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian.joint import Belief
from mads_tgp_jax.search.hybrid.bayesian.region import Region

FIRST_POINTS = 6  # times n + 1: the cheap design
_FIRST_COST = 0.25  # times n + 1: the most that it may cost
# What the cheap calls may cost for each true one: while some output trusts them, and otherwise.
ALLOWANCE = 0.5
_DOUBTING_ALLOWANCE = 0.05
_MOST_CALLS = 12  # for each true one, however cheap: the models have only so much room
LEAST_SHARE = 0.05  # of the variance at a point, which a cheap call must remove
_FIRST_PAIRS = 3  # beyond n: so many are made whatever they cost
LEFT_DOUBT = 0.3  # of the cheap deviation, in the criterion of a true call
_CANDIDATES = 16  # for a point of the design


def calls_in_a_row(cost: float) -> int:
    """How many cheap calls may prepare one true call."""
    return int(np.clip(ALLOWANCE / cost, 1, _MOST_CALLS))


def pairs(state: State, cost: float, is_trusted: bool) -> Iterator[Trial]:
    """The true points that lack a cheap value, the latest first. Pairs show how the two differ."""
    x, y = state.cache.table()
    allowed = len(state.centre) + _FIRST_PAIRS + len(x) * _DOUBTING_ALLOWANCE / cost
    if not is_trusted and sum(point in state.cheap for point in x) >= allowed:
        return
    for point in x[~np.isnan(y).all(axis=1)][::-1]:
        # A point that was told may lie off the grid, where no call is made.
        is_new = point not in state.cheap and (state.mesh.bounds.clip(point) == point).all()
        if is_new and state.domain.contains(point):
            yield Trial(point, "pair", on_mesh=False, again=True, cheap=True)


def design(state: State, cost: float) -> Iterator[Trial]:
    """Cheap points that fill the box, each the farthest of a few from all the others."""
    asked = state.cheap.asked()
    size = min(FIRST_POINTS, _FIRST_COST / cost) * (len(state.centre) + 1)
    if sum(x not in state.cache for x in asked) < size:
        box = Region.around(state.barrier.best.x, state.mesh).box(state.mesh.bounds)
        points = state.cheap.unseen(state.domain.sample(box, _CANDIDATES, state.rng), 0.0)
        if len(points):
            x = points[state.mesh.gaps(points, asked).argmax()]
            yield Trial(x, "cheap design", on_mesh=False, cheap=True)


def log_advantage(belief: Belief, points: Points, cost: float) -> Values:
    """How many times more a cheap call at each point would teach for its cost, if more at all.

    That is the share of the doubt which it removes, over its cost (as in Huang and others, 2006).
    """
    shares = [own.assistant.cheap_share(points) for own in belief.outputs.values() if own.assistant]
    return np.log(np.maximum(np.max(shares, axis=0) / max(cost, LEAST_SHARE), 1.0))


def for_a_true_call(belief: Belief) -> Belief:
    """What cheap calls could find out must not draw a true one."""
    return replace(
        belief,
        outputs={
            j: replace(own, assistant=own.assistant._replace(cheap_boldness=LEFT_DOUBT))
            if own.assistant
            else own
            for j, own in belief.outputs.items()
        },
    )
