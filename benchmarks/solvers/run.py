"""One run of one solver on one problem, and what is kept of it."""

import contextlib
import functools
import time
import warnings

import numpy as np

from benchmarks.problems import suite
from benchmarks.problems.problem import reference
from benchmarks.solvers import bayesian, nomad, ours, peers
from benchmarks.solvers.counter import Counter, Finished

PEERS = {
    "NOMAD": nomad.solve,
    "COBYQA": peers.cobyqa,
    "PyBADS": peers.pybads,
    "NSGA-II": peers.nsga2,
    "TPE": bayesian.tpe,
    "GPSampler": bayesian.gp_sampler,
    "BoTorch": bayesian.botorch,
    "undisguised": ours.undisguised,
    "no cheap": ours.without_cheap,
    "no conditions": ours.without_conditions,
}
_LONG_RUN = 20_000  # evaluations of NSGA-II, whose front is the reference


def run(solver, name, seed, budget, batch=1, programs=None, ends_when_solved=True):
    """`solver` is a peer, one of our methods, or "tgp 5" for a number of search points.

    With several objectives, the value that a run lowers is the share of the hypervolume it lacks.
    """
    problem = suite.load(name, seed, programs)
    if not ends_when_solved:
        problem = problem._replace(best_known=-np.inf)
    method, _, points = solver.partition(" ")
    solve = PEERS.get(solver) or functools.partial(
        ours.solve, method=method, search_points=int(points or 10)
    )
    counter, start, result = Counter(problem, budget, batch), time.perf_counter(), {}
    with contextlib.suppress(Finished), warnings.catch_warnings():
        if solver in PEERS:
            warnings.simplefilter("ignore")
        answer = solve(counter, problem, seed)
        if problem.truth:
            result = {"truth": problem.truth(answer["x"]), "fun": answer["fun"]}
            result["fun_std"] = answer.get("fun_std", np.nan)
    result["solver seconds"] = round(time.perf_counter() - start - counter.seconds, 2)
    is_front = problem.objectives > 1
    result["improvements"] = _lacking(name, counter) if is_front else counter.improvements
    result |= {"evaluations": counter.count, "least": problem.best_known}
    return result | {"n": len(problem.bounds), "usual gap": problem.usual_gap}


def _lacking(name, counter):
    """After every 10 evaluations. Each objective is scaled to [0, 1] over the reference front."""
    low, span, volume = reference(name, lambda: _reference_front(name))
    rows = np.reshape(counter.feasible, (-1, 1 + len(low)))
    return [
        (mark, 1 - _hypervolume((rows[rows[:, 0] <= mark, 1:] - low) / span) / volume)
        for mark in range(10, counter.budget + 1, 10)
    ]


def _hypervolume(scaled):
    import moocore

    return moocore.hypervolume(scaled, ref=np.full(scaled.shape[1], 1.1)) if len(scaled) else 0.0


def _reference_front(name):
    import moocore

    counter = Counter(problem := suite.load(name, 0), _LONG_RUN)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        peers.nsga2(counter, problem, 0, population=100)
    f = np.array(counter.feasible)[:, 1:]
    front = f[moocore.is_nondominated(f)]
    low, span = front.min(axis=0), np.ptp(front, axis=0)
    return low.tolist(), span.tolist(), _hypervolume((front - low) / span)
