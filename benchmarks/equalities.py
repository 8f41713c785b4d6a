"""Hock and Schittkowski's problems with equalities, beside COBYQA and NOMAD's Mads-PIP. Resumes.

A problem is solved by a point that meets every constraint within 1e-6, and whose value is within
1e-3 (times its size, if over 1) of the least that SLSQP with derivatives or any solver here finds.
"""

import contextlib
import functools
import time
import warnings

import numpy as np
import runs
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from resume import Results
from scipy import optimize
from solvers import Finished, run_nomad, whole

import mads_tgp_jax as mt

# All that have at most 10 variables. Every third was set aside before any run.
NUMBERS = [6, 7, 8, 9, 14, 26, 27, 28, 32, 39, 40, 41, 42, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55]
NUMBERS += [56, 60, 61, 62, 63, 68, 69, 71, 73, 74, 75, 77, 78, 79, 80, 81, 87, 99, 107, 109, 111]
NUMBERS += [112, 114]
SETS = {"held out": NUMBERS[2::3], "tuning": [k for k in NUMBERS if k not in NUMBERS[2::3]]}
_FEASIBLE = 1e-6


class Problem:
    """Calling it returns f, the equalities and the inequalities, and records each improvement."""

    def __init__(self, number, enough=-np.inf):
        self.source = p = s2mpj_load(f"HS{number}")
        self.x0, self.bounds = np.clip(p.x0, p.xl, p.xu), list(zip(p.xl, p.xu, strict=True))
        self.equalities, self.budget = len(self.equal(self.x0)), 50 * (p.n + 1)
        self.count, self.improvements, self._enough = 0, [], enough

    def equal(self, x):
        return np.append(self.source.aeq @ x - self.source.beq, self.source.ceq(x))

    def below(self, x):
        return np.append(self.source.aub @ x - self.source.bub, self.source.cub(x))

    def __call__(self, x):
        best = self.improvements[-1][1] if self.improvements else np.inf
        if self.count >= self.budget or best <= self._enough:
            raise Finished
        self.count, x = self.count + 1, np.array(x, dtype=float)
        with np.errstate(all="ignore"):
            f, equal, below = self.source.fun(x), self.equal(x), self.below(x)
        if f < best and (np.append(np.abs(equal), below) <= _FEASIBLE).all():
            self.improvements.append((self.count, float(f)))
        return np.nan_to_num(np.hstack([f, equal, below]), nan=1e20).clip(-1e20, 1e20)


def _ours(problem, seed):
    def fun(x):
        values = problem(x)
        return values[0], values[1:]

    options = {"max_evals": problem.budget, "equalities": range(problem.equalities), "seed": seed}
    whole(mt.minimize(fun, problem.x0, problem.bounds, **options))


def _cobyqa(problem, seed):
    cached, last = functools.cache(problem), 1 + problem.equalities

    def at(x):
        return cached(tuple(np.clip(x, *np.transpose(problem.bounds))))

    limits = [optimize.NonlinearConstraint(lambda x: at(x)[1:last], 0, 0)]
    if len(problem.below(problem.x0)):
        limits.append(optimize.NonlinearConstraint(lambda x: at(x)[last:], -np.inf, 0))
    given = {"bounds": problem.bounds, "constraints": limits, "options": {"maxfev": problem.budget}}
    optimize.minimize(lambda x: at(x)[0], problem.x0, method="COBYQA", **given)


def _nomad(problem, seed):
    kinds = "EQPB " * problem.equalities + "PB " * len(problem.below(problem.x0))
    lines = [f"BB_OUTPUT_TYPE OBJ {kinds}", "MADSPIP_OPTIMIZATION yes"]
    run_nomad(problem, problem.x0, problem.bounds, problem.budget, seed, lines)


SOLVERS = {"hybrid": _ours, "cobyqa": _cobyqa, "nomad": _nomad}


def _by_slsqp(number):
    problem = Problem(number)
    source, scale = problem.source, max(abs(problem.source.fun(problem.x0)), 1)
    limits = [{"type": "eq", "fun": problem.equal}]
    limits += [{"type": "ineq", "fun": lambda x: -problem.below(x)}]
    given = {"bounds": problem.bounds, "constraints": limits, "options": {"maxiter": 300}}
    given |= {"jac": lambda x: source.grad(x) / scale, "method": "SLSQP", "tol": 1e-12}
    problem(optimize.minimize(lambda x: source.fun(x) / scale, problem.x0, **given).x)
    return problem.improvements


def goal(best, tolerance=runs.TOLERANCE):
    return best + tolerance * max(1, abs(best)) if np.isfinite(best) else -np.inf


def measure(number, solver, seed, enough):
    """A run ends once it has a value as low as `enough`."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished):
        if solver == "slsqp":
            return {"improvements": _by_slsqp(number)}
        SOLVERS[solver](problem := Problem(number, enough), seed)
    seconds, unit = time.perf_counter() - start, len(problem.x0) + 1
    return {"improvements": problem.improvements, "unit": unit, "seconds": seconds}


def _least(results):
    return min((f for own in results for _, f in own["improvements"]), default=np.inf)


def costs(recorded, number, solvers, seed):
    """For each solver, the evaluations over n + 1 that it took."""
    known = recorded(number, "slsqp", 0, 0)
    peers = [recorded(number, "cobyqa", 0, -np.inf), known]
    enough = goal(_least(peers), runs.TOLERANCE / 2)
    results = [
        peers[0] if own == "cobyqa" else recorded(number, own, seed, enough) for own in solvers
    ]
    wanted = goal(_least(peers + results))
    return [runs.first_at(result, wanted) / result["unit"] for result in results]


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS))
    parser.add_argument("--sets", nargs="+", default=list(SETS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    args, marks = parser.parse_args(), (10, 20, 50)
    recorded = Results(args.file.with_name("equalities.jsonl"), measure)
    for name in args.sets:
        every = [
            [costs(recorded, k, args.solvers, seed) for k in SETS[name]] for seed in args.seeds
        ]
        rows = [
            [solver, *(f"{(own <= mark).sum(axis=0).mean():.1f}" for mark in marks)]
            for solver, own in zip(args.solvers, np.transpose(every), strict=True)
        ]
        runs.table([f"solved of {len(SETS[name])} {name}", *(f"{k}(n+1)" for k in marks)], rows)


if __name__ == "__main__":
    main()
