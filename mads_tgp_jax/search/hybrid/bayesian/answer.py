"""A noisy run's answer: the evaluated points that the belief holds best."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import ndtr

from mads_tgp_jax.mads.state import Estimate, State
from mads_tgp_jax.problem.outputs import satisfied, violation
from mads_tgp_jax.problem.pareto import nondominated
from mads_tgp_jax.search.hybrid.bayesian.criteria import CONFIDENCE
from mads_tgp_jax.search.hybrid.bayesian.data import table
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter

_NEAREST = 12  # evaluations, against which an estimate is checked


def estimates(modeller: SurrogateFitter, state: State) -> list[Estimate]:
    """The best point, or the front, among those that are sure enough to be feasible.

    If there is none, it is the surest point. It is empty while there are too few for a model.
    """
    belief = modeller.aside(state)
    k, x, observed = belief.k, state.cache.table()[0], table(state)[:, :-1]
    # Under an equality few points are feasible, and a long run's model may have left those out.
    rows = np.union1d(belief.rows, [state.cache.evaluations.index(state.barrier.best)])
    rows = rows[~np.isnan(observed[rows]).any(axis=1)]
    noisy = replace(belief, outputs={j: o for j, o in belief.outputs.items() if not o.is_exact})
    if len(rows) <= x.shape[1] + 1 or not noisy.outputs:
        return []
    x, observed = x[rows], observed[rows]
    mean, deviation = noisy.plain(x, observed)  # An exact output keeps its own values.
    c, doubt = mean[:, k:], deviation[:, k:]
    broken = violation(np.where(doubt > 0, 0.0, c))
    holds = np.where(doubt > 0, ndtr(-c / (doubt + 1e-300)), satisfied(c))
    chance = holds.prod(axis=1)
    sure = np.flatnonzero(chance >= CONFIDENCE)
    sure = sure[np.unique(x[sure], axis=0, return_index=True)[1]]
    if not len(sure):
        chosen = np.lexsort((violation(c), -chance, broken))[:1]
    else:
        chosen = sure[nondominated(mean[sure, :k])]
    found = []
    for i in chosen:
        # A smooth model misses a sharp dip. What it misses nearby corrects it, and adds doubt.
        near = np.argsort(state.mesh.distance(x, x[i]))[:_NEAREST]
        missed = (observed - mean)[near, :k].mean(axis=0)
        objectives, deviations = mean[i, :k] + missed, np.hypot(deviation[i, :k], missed)
        evaluation, is_sure = state.cache.at(rows[i]), bool(chance[i] >= CONFIDENCE)
        found.append(Estimate(evaluation, objectives, deviations, c[i], float(chance[i]), is_sure))
    # The corrections differ, so one point of a front may now dominate another.
    return list(compress(found, nondominated(np.array([own.objectives for own in found]))))
