"""Runs in which one call gives a garbage value, beside the same runs without it. Resumes.

Each run is judged by the true outputs at its answer. The call is drawn evenly from the budget. For
contrast, a well is dug at that call's point, and stays there: the answer must then lie in it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.problems import suite
from benchmarks.resume import RESULTS, Results
from benchmarks.scorecard.table import show
from mads_tgp_jax._common.statistics import geometric
from mads_tgp_jax.api.comparing.scores import LEAST_GAP

PROBLEMS = {
    "tuned": ["branin 2 2", "rosenbrock 4 4", "wavy_edge 2 2", "vessel 4 4"],
    "held out": ["goldstein 2 2", "shekel 4 4", "eggholder 2 2", "islands 2 2"],
}
# The output, and its garbage. An objective's is in usual gaps above the optimum.
KINDS = {
    "clean": (None, None),
    "f far too low": ("f", -1e6),
    "f a little below the optimum": ("f", -0.1),
    "f far too high": ("f", 1e6),
    "c far too low": ("c", -1e9),
    "c far too high": ("c", 1e9),
    "a true narrow well": ("well", -1e3),
}
_WELL_RADIUS = 1e-6


def measure(name, kind, seed, method, budget):
    problem, (output, garbage) = suite.load(name, seed), KINDS[kind]
    due, calls, wells = np.random.default_rng([seed, *name.encode()]).integers(budget), [], []

    seen = set()

    def truth(x):
        f, c = problem.fun(x)
        depth = sum(np.exp(-np.sum((x - centre) ** 2) / _WELL_RADIUS**2) for centre in wells)
        return f + (depth and depth * garbage * problem.usual_gap), np.array(c)

    def fun(x):
        f, c = truth(x)
        is_due = output is not None and len(calls) >= due and not any(calls)
        # A constraint that is too low does harm where it hides a violation.
        if kind == "c far too low" or output == "well":
            is_due &= (max(c, default=0) <= 0) == (output == "well")
        is_due &= output != "well" or x.tobytes() not in seen  # A known point keeps its value.
        calls.append(is_due)
        seen.add(x.tobytes())
        if is_due and output == "well":
            wells.append(x)
            return truth(x)
        if is_due and output == "f":
            f = garbage * problem.usual_gap
        elif is_due:
            c[c.argmax()] = garbage
        return f, c

    with warnings.catch_warnings(action="ignore"):
        result = mt.minimize(fun, None, problem.bounds, method=method, max_evals=budget, seed=seed)
    f, c = truth(result.x)
    is_feasible = max(c, default=0) <= 0
    return {
        "gap": float(np.clip(f / problem.usual_gap, LEAST_GAP, 1) if is_feasible else 1),
        "wrong": bool(f != result.fun or (result.success and not is_feasible) or (wells and f > 0)),
        "controls": result.history.step.count("control"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", choices=PROBLEMS, default="held out")
    parser.add_argument("--method", default="hybrid")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=50)
    parser.add_argument("--file", type=Path, default=RESULTS / "garbage.jsonl")
    args = parser.parse_args()
    measured, seeds = Results(args.file, measure), range(args.seeds)

    def figures(names, kind):
        runs = [[measured(n, kind, s, args.method, args.budget) for s in seeds] for n in names]
        return {key: np.array([[run[key] for run in row] for row in runs]) for key in runs[0][0]}

    def row(kind):
        names = PROBLEMS[args.problems]
        names = [name for name in names if KINDS[kind][0] != "c" or suite.load(name, 0).m]
        found, clean = figures(names, kind), figures(names, "clean")
        wrong = f"{found['wrong'].sum()} of {found['wrong'].size}"
        ratio = geometric(np.log(found["gap"] / clean["gap"]))
        ratio = "" if KINDS[kind][0] in (None, "well") else ratio
        return kind, wrong, ratio, f"{found['controls'].mean():.2f}"

    show(["one call", "wrong answers", "gap over the clean run's", "controls"], map(row, KINDS))


if __name__ == "__main__":
    main()
