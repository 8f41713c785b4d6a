"""Runs one optimizer, at its defaults, on one problem. Peers: `PyNomadBBO`, SciPy and `pybads`."""

import contextlib
import functools
import json
import select
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.stats import qmc

import mads_tgp_jax as mt

FEASIBLE = 1e-8  # COBYQA nears a constraint from outside, so all are allowed this much.
_SOLVED = 1e-5  # A run this close to the best known value cannot change a profile at 1e-3.
_LACKING = 1e20
_HANG_SECONDS = 30


class Finished(BaseException):
    pass


class Counter:
    """The problem as a solver sees it: returns `[f, *c]` or None, and records each improvement."""

    def __init__(self, problem, budget):
        self.problem, self.budget = problem, budget
        self.count, self.seconds, self.improvements = 0, 0.0, []

    def __call__(self, x):
        if self.count >= self.budget or self._solved():
            raise Finished
        self.count += 1
        start = time.perf_counter()
        try:
            returned = self.problem.fun(np.array(x, dtype=float))
        except RuntimeError:
            returned = None
        self.seconds += time.perf_counter() - start
        if returned is None:
            return None
        values = np.nan_to_num(np.append(*returned), nan=_LACKING).clip(-_LACKING, _LACKING)
        best = self.improvements[-1][1] if self.improvements else _LACKING
        if values[0] < best and (values[1:] <= FEASIBLE).all():
            self.improvements.append((self.count, float(values[0])))
        return values

    def _solved(self):
        if not self.improvements or not np.isfinite(target := self.problem.best_known):
            return False
        return self.improvements[-1][1] - target <= _SOLVED * (self.improvements[0][1] - target)


def run(solver, problem, budget, seed, minimize=mt.minimize):
    """`solver` is a peer, one of our methods, or "tgp 5" for a number of search points."""
    counter, start = Counter(problem, budget), time.perf_counter()
    method, _, points = solver.partition(" ")
    ours = functools.partial(_ours, minimize, method=method, search_points=int(points or 10))
    solve = PEERS.get(solver, ours)
    answer = {}
    with contextlib.suppress(Finished):
        result = solve(counter, problem, seed)
        if problem.truth:
            answer = {"truth": problem.truth(result["x"]), "fun": result["fun"]}
            answer |= {"fun_std": result.get("fun_std", np.nan)}
    return answer | {
        "improvements": counter.improvements,
        "evaluations": counter.count,
        "own seconds": time.perf_counter() - start - counter.seconds,
    }


def best_at(result, evaluations):
    return min((f for at, f in result["improvements"] if at <= evaluations), default=np.inf)


def _ours(minimize, counter, problem, seed, **options):
    def fun(x):
        values = counter(x)
        return None if values is None else (values[0], values[1:])

    given = {"n_initial": problem.n_initial, "unrelaxable": problem.unrelaxable, "seed": seed}
    options |= {"noisy": True} if problem.truth else {}
    given |= {"x0": problem.x0, "bounds": problem.bounds, "max_evals": counter.budget}
    return whole(minimize(fun, **given, **options))


def whole(result):
    """An interrupted run returns as usual, and must not be kept as a measurement."""
    if result.status == 4:
        raise KeyboardInterrupt
    return result


def _nomad(counter, problem, seed):
    kinds = ["EB" if j in problem.unrelaxable else "PB" for j in range(problem.m)]
    lines = [f"BB_OUTPUT_TYPE OBJ {' '.join(kinds)}"]
    lines += [f"LH_SEARCH {problem.n_initial} 0"] if problem.n_initial else []
    run_nomad(counter, problem.x0, problem.bounds, counter.budget, seed, lines)


def run_nomad(outputs, x0, bounds, budget, seed, lines):
    """`outputs(x)` returns an array or None. A NOMAD that crashes or hangs just ends its run."""
    parameters = [f"DIMENSION {len(bounds)}", *lines, f"MAX_BB_EVAL {budget}"]
    parameters += [f"SEED {seed + 1}", "DISPLAY_DEGREE 0"]
    for name, side in zip(("LOWER", "UPPER"), np.transpose(bounds), strict=True):
        words = (repr(float(value)) if np.isfinite(value) else "-" for value in side)
        parameters.append(f"{name}_BOUND ( {' '.join(words)} )")
    command = [sys.executable, Path(__file__).with_name("nomad_child.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, **pipes) as child:
        try:
            print(json.dumps([[] if x0 is None else x0.tolist(), parameters]), file=child.stdin)
            if child.stdout.readline() != "ready\n":
                raise RuntimeError("NOMAD did not start: install PyNomadBBO")
            while select.select([child.stdout], [], [], _HANG_SECONDS)[0]:
                if not (line := child.stdout.readline()):
                    break
                values = outputs(json.loads(line))
                print(json.dumps(None if values is None else values.tolist()), file=child.stdin)
        finally:
            child.kill()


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
        f, *c = np.nan_to_num(outputs(x), nan=_LACKING)
        return np.square(np.maximum(c, 0)).sum(), f

    return min(qmc.scale(unit, *np.transpose(problem.bounds)), key=rank)


def _cobyqa(counter, problem, seed):
    outputs = _remembered(counter, problem)
    constraint = optimize.NonlinearConstraint(lambda x: outputs(x)[1:], -np.inf, 0)
    with warnings.catch_warnings(action="ignore"):
        optimize.minimize(
            lambda x: outputs(x)[0],
            _start(outputs, problem, seed),
            method="COBYQA",
            bounds=problem.bounds,
            constraints=[constraint] * bool(problem.m),
            options={"maxfev": counter.budget},
        )


def _pybads(counter, problem, seed):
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


PEERS = {"nomad": _nomad, "cobyqa": _cobyqa, "pybads": _pybads}
