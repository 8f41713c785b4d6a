"""Where to evaluate one noisy objective: mostly by the knowledge gradient, and now and then at the
least mean, so that the run has an answer there."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian import criteria
from mads_tgp_jax.search.hybrid.bayesian.joint import Belief
from mads_tgp_jax.search.hybrid.bayesian.maximizer import Maximizer

FIRST_REPLICATES = 2  # They tell noise from a short lengthscale, and show which outputs are exact.
_ORACLE_PERIOD = 5  # One point in so many is the best by the belief; one in two on a constraint.
_AS_GOOD = 0.02  # in deviations: an evaluated point this near the least mean stands for it
_NEAREST = 8  # evaluated points, which the knowledge gradient compares
_HELD = 1 / 3  # in deviations of the noise: a constraint that costs this much is active
_LEAST_MEAN_GENERATIONS = 3
_GENERATIONS = 2  # of the search for the greatest knowledge gradient
_ANCHORS = 48  # all the points that it compares, beside those that it scores
_ANCHOR_GENERATION = 3  # of the maximizer, whose steps scatter the others around the least mean


def least_mean(belief: Belief, maximizer: Maximizer, last: Point | None) -> Point:
    """It moves little from one evaluation to the next, so a short search from `last` serves."""
    starts = maximizer.starts if last is None else np.vstack([last, last, maximizer.starts[:2]])
    return next(
        iter(maximizer(criteria.least_mean(belief), starts, _LEAST_MEAN_GENERATIONS)), starts[0]
    )


def proposals(
    state: State, belief: Belief, maximizer: Maximizer, believed: Point, turn: int
) -> Iterator[Trial]:
    """`believed` is the point of least mean."""
    x = np.unique(state.cache.table()[0][belief.rows], axis=0)
    nearest = x[np.argsort(state.mesh.distance(x, believed))[:_NEAREST]]
    around = state.domain.inside(maximizer.offspring(believed[None], generation=_ANCHOR_GENERATION))
    anchors = np.vstack([believed, nearest, around])[:_ANCHORS]
    prediction = belief.outputs[0].predict(anchors)
    (mean, deviation), excess = prediction.mixed(), belief.excess(anchors, criteria.CONFIDENCE)
    # An active constraint is learnt best where it acts.
    is_held = mean[0] - mean.min() > prediction.noise[:, 0].mean() * _HELD
    if excess[0] > 0 or turn % (2 if is_held else _ORACLE_PERIOD) == 0:
        is_as_good = (excess <= excess[0]) & (mean <= mean[0] + _AS_GOOD * deviation[0])
        replicates = nearest[is_as_good[1 : 1 + len(nearest)]]
        yield from trials(state, np.vstack([replicates, believed]), "oracle")
    starts = anchors[: 1 + len(nearest)]
    points = maximizer(criteria.knowledge(belief, anchors), starts, _GENERATIONS)
    yield from trials(state, points, "knowledge")


def trials(state: State, points: Points, step: str) -> Iterator[Trial]:
    """Under noise, an evaluated point may be evaluated again."""
    for x in state.apart(points):
        again = x in state.cache
        yield Trial(x, "replicate" if again else step, on_mesh=False, again=again)
