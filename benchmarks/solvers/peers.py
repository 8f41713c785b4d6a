"""SciPy's COBYQA, PyBADS and pymoo's NSGA-II."""

import functools
import warnings

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from benchmarks.solvers.counter import LACKING


def _remembered(counter, problem):
    """One evaluation serves the objective and the constraints, and a repeat is free."""

    @functools.cache
    def at(x):
        values = counter(x)
        return np.full(1 + problem.m, np.nan) if values is None else values

    # COBYQA asks for constraints beyond the bounds, and takes the objective on them.
    return lambda x: at(tuple(np.clip(np.ravel(x), *np.transpose(problem.bounds))))


def _start(outputs, problem, seed):
    """`x0`, or the hypercube's best point by violation and then by value."""
    if problem.x0 is not None:
        return problem.x0
    unit = qmc.LatinHypercube(len(problem.bounds), rng=seed).random(problem.n_initial)

    def rank(x):
        f, *c = np.nan_to_num(outputs(x), nan=LACKING)
        return np.square(np.maximum(c, 0)).sum(), f

    return min(qmc.scale(unit, *np.transpose(problem.bounds)), key=rank)


def cobyqa(counter, problem, seed):
    outputs = _remembered(counter, problem)
    lowest = np.where(np.arange(problem.m) < problem.equalities, 0.0, -np.inf)
    constraint = optimize.NonlinearConstraint(lambda x: outputs(x)[1:], lowest, 0)
    with warnings.catch_warnings(action="ignore"):
        optimize.minimize(
            lambda x: outputs(x)[0],
            _start(outputs, problem, seed),
            method="COBYQA",
            bounds=problem.bounds,
            constraints=[constraint] * bool(problem.m),
            options={"maxfev": counter.budget},
        )


def pybads(counter, problem, seed):
    from pybads import BADS

    if problem.m:
        raise ValueError("PyBADS takes no constraint that costs an evaluation")
    outputs, (lower, upper) = _remembered(counter, problem), np.transpose(problem.bounds)
    options = {"max_fun_evals": counter.budget, "random_seed": seed, "display": "off"}
    with warnings.catch_warnings(action="ignore"):
        x0 = _start(outputs, problem, seed)
        if problem.truth:
            outputs, options["uncertainty_handling"] = lambda x: counter(np.ravel(x)), True
        result = BADS(lambda x: outputs(x)[0], x0, lower, upper, options=options).optimize()
    return {
        "x": np.ravel(result["x"]),
        "fun": float(result["fval"]),
        "fun_std": float(result["fsd"]),
    }


def nsga2(counter, problem, seed, population=20):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(counter(x), [problem.objectives])

    lower, upper = np.transpose(problem.bounds)
    # The first of these is x0.
    first = np.random.default_rng(seed).uniform(lower, upper, (population, len(lower)))
    sizes = {"n_var": len(lower), "n_obj": problem.objectives, "n_ieq_constr": problem.m}
    wrapped = Wrapped(xl=lower, xu=upper, **sizes)
    minimize(wrapped, NSGA2(population, sampling=first), ("n_eval", counter.budget), seed=seed)
