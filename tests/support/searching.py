"""Runs one search by itself, without the poll, so that nothing else can find the answer for it."""

import numpy as np

from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.search import BayesianSearch
from mads_tgp_jax.search.hybrid.local.driver import LocalSearches
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.variables.box import Box

SQUARE = Box(np.full(2, -2.0), np.full(2, 2.0))  # Its first frame is 0.5.


def state_with(fun, points, seed=0, box=SQUARE):
    rng = np.random.default_rng(seed)
    state = State(Mesh.initial(box, None), Barrier(), Cache(box), rng, Domain(box))
    for x in points:
        evaluate(state, fun, x)
    return state


def evaluate(state, fun, x):
    """`fun` returns f, or f and each constraint. NaN is a failure."""
    x = np.array(x, dtype=float)
    assert state.cache.find(x) is None
    f, *c = np.atleast_1d(fun(x))
    state.cache.add(evaluation := Evaluation(x, np.array([f], float), np.array(c, float)))
    state.barrier.insert(evaluation)
    state.barrier.tighten(Success.NONE)
    return evaluation


def run_search(propose, state, fun, calls):
    """The evaluations of the first point that each of `calls` searches proposes."""
    trials = (next(propose(state), None) for _ in range(calls))
    return [evaluate(state, fun, trial.x) for trial in trials if trial is not None]


def options_of(state, **fields):
    bounds = state.mesh.bounds
    return MethodOptions(len(bounds.lower), None, 10, labels=bool(bounds.levels))._replace(**fields)


def local_searches_of(state):
    return LocalSearches(SurrogateFitter(options_of(state)))


def bayesian_search_of(state, has_stalled=False):
    return BayesianSearch(
        SurrogateFitter(options := options_of(state)), options, lambda: has_stalled
    )


def two_wells(x):
    """A wide well with floor 0 at (-1, -1), and a narrow one with floor -1 at (1.2, 1.2)."""
    return min(np.sum((x + 1) ** 2), 4 * np.sum((x - 1.2) ** 2) - 1)
