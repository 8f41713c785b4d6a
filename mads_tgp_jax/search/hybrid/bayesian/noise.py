"""A noisy run: where to evaluate its objective, and which point to give as its answer.

Most points are chosen by the knowledge gradient. Now and then one is at the least posterior mean,
so that the run has an evaluated point there to answer with.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import ndtr

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.state import Estimate, State, Trial
from mads_tgp_jax.problem.outputs import satisfied, violation
from mads_tgp_jax.problem.pareto import nondominated
from mads_tgp_jax.search.hybrid.bayesian import criteria, data
from mads_tgp_jax.search.hybrid.bayesian.maximizer import SHORT, Maximizer
from mads_tgp_jax.search.hybrid.bayesian.surrogate import Surrogate

FIRST_REPLICATES = 2  # They tell noise from a short lengthscale, and show which outputs are exact.
_ORACLE_PERIOD = 5  # One point in so many is at the least mean, or one in two on a constraint.
_AS_GOOD = 0.02  # An evaluated point within so many deviations of the least mean stands for it.
_ACTIVE_COST = 1 / 3  # A constraint that costs so many deviations of the noise is active.
_ANCHORS = 48  # The knowledge gradient compares so many points, beside those that it scores.
_NEAREST = 12  # So many evaluated points are among those, and correct an estimate.


def least_mean(surrogate: Surrogate, maximizer: Maximizer, last: Point | None) -> Point:
    """The point of least posterior mean. It moves little, so a short search from `last` serves."""
    starts = maximizer.starts if last is None else np.vstack([last, last, maximizer.starts[:2]])
    points = maximizer(criteria.least_mean(surrogate), starts, SHORT)
    return next(iter(points), starts[0])


def proposals(
    state: State, surrogate: Surrogate, maximizer: Maximizer, optimum: Point, turn: int
) -> Iterator[Trial]:
    """The trials of one turn for one noisy objective, best first. `optimum` has the least mean."""
    x = np.unique(state.cache.points()[state.cache.inside(surrogate.rows)], axis=0)
    nearest = x[np.argsort(state.mesh.distance(x, optimum))[:_NEAREST]]
    around = state.domain.inside(maximizer.offspring(optimum[None], generation=SHORT))
    anchors = np.vstack([optimum, nearest, around])[:_ANCHORS]
    prediction = surrogate.outputs[0].predict(anchors)
    mean, deviation = prediction.mixed()
    excess = surrogate.infeasibility(anchors, criteria.CONFIDENCE)
    # An active constraint is learnt best where it acts.
    is_active = mean[0] - mean.min() > prediction.noise[:, 0].mean() * _ACTIVE_COST
    if excess[0] > 0 or turn % (2 if is_active else _ORACLE_PERIOD) == 0:
        is_as_good = (excess <= excess[0]) & (mean <= mean[0] + _AS_GOOD * deviation[0])
        replicates = nearest[is_as_good[1 : 1 + len(nearest)]]
        yield from trials(state, np.vstack([replicates, optimum]), "oracle")
    starts = anchors[: 1 + len(nearest)]
    points = maximizer(criteria.knowledge(surrogate, anchors), starts, SHORT)
    yield from trials(state, points, "knowledge")


def trials(state: State, points: Points, step: str) -> Iterator[Trial]:
    """A trial for each of `points`. Under noise, an evaluated point may be evaluated again."""
    for x in state.apart_from_pending(points):
        again = x in state.cache
        yield Trial(x, "replicate" if again else step, on_mesh=False, again=again)


def estimates(surrogate: Surrogate, state: State) -> list[Estimate]:
    """The run's answer: the evaluated point of least mean, or the Pareto front of the means.

    Only points that are feasible with a probability of `criteria.CONFIDENCE` count. If there is
    none, the answer is the likeliest one. The list is empty while there are too few for a model.
    """
    k, x, observed = surrogate.k, state.cache.points(), data.table(state)[:, :-1]
    # Under an equality few points are feasible, and a long run's model may have left those out.
    rows = np.union1d(surrogate.rows, [state.cache.evaluations.index(state.barrier.best)])
    rows = state.cache.inside(rows[~np.isnan(observed[rows]).any(axis=1)])
    noisy = {j: model for j, model in surrogate.outputs.items() if not model.is_exact}
    if len(rows) <= x.shape[1] + 1 or not noisy:
        return []
    x, observed = x[rows], observed[rows]
    # An exact output keeps its observed values.
    mean, deviation = replace(surrogate, outputs=noisy).unwarped(x, observed)
    c, sigma = mean[:, k:], deviation[:, k:]
    probability = np.where(sigma > 0, ndtr(-c / (sigma + 1e-300)), satisfied(c)).prod(axis=1)
    likely = np.flatnonzero(probability >= criteria.CONFIDENCE)
    if len(likely := likely[np.unique(x[likely], axis=0, return_index=True)[1]]):
        chosen = likely[nondominated(mean[likely, :k])]
    else:
        exact_violation = violation(np.where(sigma > 0, 0.0, c))
        chosen = np.lexsort((violation(c), -probability, exact_violation))[:1]
    found = []
    for i in chosen:
        # A smooth model misses a sharp dip. So the mean residual nearby is added to the estimate,
        # and in quadrature to its standard deviation.
        near = np.argsort(state.mesh.distance(x, x[i]))[:_NEAREST]
        bias = (observed - mean)[near, :k].mean(axis=0)
        moments = mean[i, :k] + bias, np.hypot(deviation[i, :k], bias), c[i]
        evaluation, p = state.cache.evaluations[rows[i]], float(probability[i])
        found.append(Estimate(evaluation, *moments, p, p >= criteria.CONFIDENCE))
    # The corrections differ, so one point of a front may now dominate another.
    return list(compress(found, nondominated(np.array([each.objectives for each in found]))))
