"""`compare_optimizers`: each contender on each problem, under the same seeds."""

import copy
import itertools
import numbers
import os
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from mads_tgp_jax._common.checks import one_of, whole_number
from mads_tgp_jax._common.executors import as_executor, capacity
from mads_tgp_jax.api.comparing.digest import digest
from mads_tgp_jax.api.comparing.store import Store
from mads_tgp_jax.api.comparing.table import OptimizerComparison
from mads_tgp_jax.api.minimize import minimize, options_from
from mads_tgp_jax.blackbox.function import call
from mads_tgp_jax.blackbox.workers import pickled
from mads_tgp_jax.engine.history import minimized
from mads_tgp_jax.engine.study import Status
from mads_tgp_jax.problems import PROBLEMS, Problem

# The arguments of `minimize` that say how to search. Only these may differ between contenders.
_OF_A_CONTENDER = (
    *("method", "surrogate", "acquisition", "searches", "search_points", "n_initial"),
    *("initial_frame", "min_mesh_size", "patience", "cheap", "cheap_cost"),
)
_OF_ONE_RUN = "seed", "journal", "callback", "progress", "executor"
_OF_THE_JUDGE = "best_known", "truth"


def compare_optimizers(
    contenders: Mapping[str, Any] | Sequence[str],
    problems: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    max_evals: int = 50,
    seeds: int | Iterable[int] = 5,
    workers: int | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> OptimizerComparison:
    """Run each contender on each problem under the same seeds, and rank them by their final gaps.

    Args:
        contenders: For each name, a `TreedGP` as the default method's surrogate, a method's name,
            or a dict of those arguments of `minimize` that say how to search. `{}` is the default.
            A list holds the names of methods.
        problems: For each name, a dict of the arguments of `minimize` that state a problem of one
            objective, or a built-in problem or its name. The dict may also hold the optimum, as
            `best_known`. A noisy problem needs `truth`: its `fun` without the noise. A list holds
            names from `problems.PROBLEMS`, and None is all of those.
        max_evals: The budget of a run, unless its problem has one.
        seeds: How many runs to make of each contender on each problem, or their seeds.
        workers: How many runs to make at a time. None is one, or all of the executor's.
        executor: A `concurrent.futures` executor or a Dask client to make them on. Without one,
            workers are local processes.
        cache: A file that gets each run as it ends. A later call makes only the runs that it
            lacks, and those of a contender or a problem whose code or values have changed.
        progress: Show a progress bar.

    Examples:
        >>> table = mt.compare_optimizers(["mads", "quadratic"], ["branin", "wavy-edge"], seeds=3)
        >>> list(table)
        ['quadratic', 'mads']
    """
    contenders = {name: _contender(name, c) for name, c in _named("contenders", contenders).items()}
    problems = _named("problems", PROBLEMS if problems is None else problems)
    problems = {name: {"max_evals": max_evals} | _problem(name, p) for name, p in problems.items()}
    seeds = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1))
    if not (seeds := list(dict.fromkeys(whole_number("a seed", seed, 0) for seed in seeds))):
        raise ValueError("seeds is empty")
    if workers is None and executor is not None and not (workers := capacity(executor)):
        raise ValueError("the executor shows no workers yet: say how many to use with workers=N")
    workers = whole_number("workers", 1 if workers is None else workers, 1)
    is_remote = workers > 1 or executor is not None

    # Every pair is checked, and its digest taken, before any run can change what it holds.
    keys, tasks, pairs = {}, {}, list(itertools.product(problems, contenders))
    marks = {pair: digest([problems[pair[0]], contenders[pair[1]]]) for pair in pairs if cache}
    for problem, name in pairs:
        title = f"{name!r} on {problem!r}"
        arguments = _checked(problems[problem], contenders[name], title)
        for seed in seeds:
            key = keys[name, problem, seed] = name, problem, seed, marks.get((problem, name))
            task = partial(_run, arguments, seed, title)
            # It travels by cloudpickle, so a notebook's functions suit any process pool.
            noisy = bool(arguments.get("noisy"))
            tasks[key] = partial(_run_pickled, pickled(task, noisy)) if is_remote else task
    store = Store(cache)
    stored = {key[:3] for key in store.done}
    if changed := {key[:2]: 0 for key in tasks if key[:3] in stored and key not in store.done}:
        listed = ", ".join(f"{name!r} on {problem!r}" for name, problem in changed)
        message = f"these have changed since their runs in {cache}, and are run again: {listed}"
        warnings.warn(message, UserWarning, stacklevel=2)
    # One seed after another, so that an early error of any pair shows early.
    tasks = dict(sorted(tasks.items(), key=lambda item: seeds.index(item[0][2])))
    store.gather(tasks, workers, executor and as_executor(executor), progress)

    runs = {label: dict(store.done[key]) for label, key in keys.items()}
    for problem, given in problems.items():
        own = [run for label, run in runs.items() if label[1] == problem]
        found = [f for run in own for _, f in run["improvements"]]
        known = [] if given.get("best_known") is None else [own[0]["sign"] * given["best_known"]]
        for run in own:
            run |= {"least": min(found + known, default=np.inf), "usual gap": None}
    return OptimizerComparison(runs)


def _named(what: str, given: Any) -> dict[str, Any]:
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not (isinstance(given, Mapping) and given and all(isinstance(k, str) for k in given)):
        raise TypeError(f"{what} must be a dict by name, or a list of names, not {given!r}")
    return dict(given)


def _contender(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return {"method" if isinstance(given, str) else "surrogate": given}
    for argument in given:
        one_of(f"an argument of the contender {name!r}", argument, _OF_A_CONTENDER)
    return dict(given)


def _problem(name: str, given: Any) -> dict[str, Any]:
    if isinstance(given, str):
        given = PROBLEMS[one_of("a built-in problem", given, PROBLEMS)]
    given = given._asdict() if isinstance(given, Problem) else given
    if not (isinstance(given, Mapping) and callable(given.get("fun"))):
        raise TypeError(f"the problem {name!r} must be a dict with fun and bounds, not {given!r}")
    if fixed := given.keys() & _OF_ONE_RUN:
        raise TypeError(f"the problem {name!r} is run many times, so it takes no {min(fixed)}")
    if not isinstance(best := given.get("best_known"), numbers.Real | None) or best != best:
        raise TypeError(f"best_known of the problem {name!r} must be a number, not {best!r}")
    if given.get("noisy") and not callable(given.get("truth")):
        raise ValueError(
            f"the problem {name!r} is noisy, so its best values are lucky ones: give it truth, "
            "its fun without the noise, to judge the answers by"
        )
    return dict(given)


def _checked(problem: dict[str, Any], contender: dict[str, Any], title: str) -> dict[str, Any]:
    """The arguments of a run, with its `truth`."""
    try:
        if both := problem.keys() & contender.keys():
            raise ValueError(f"both the problem and the contender give {min(both)}")
        plain = {k: v for k, v in (problem | contender).items() if k not in _OF_THE_JUDGE}
        if options_from(plain).problem.goal.n_objectives > 1:
            raise ValueError("runs are ranked by one objective: make the others constraints")
    except (TypeError, ValueError) as error:
        error.add_note(f"It is in the arguments of {title}.")
        raise
    return plain | {"truth": problem.get("truth")}


def _run_pickled(task: bytes) -> dict[str, Any]:
    return cloudpickle.loads(task)()


def _run(arguments: dict[str, Any], seed: int, title: str) -> dict[str, Any]:
    """One run, in the form that `scores.py` reads."""
    # A search may keep state, which must not pass from run to run.
    arguments = arguments | {"searches": copy.deepcopy(arguments.get("searches", ()))}
    truth, answers, start = arguments.pop("truth"), [], time.perf_counter()
    note = truth and (lambda so_far: answers.append(so_far.x))
    try:
        result = minimize(**arguments, seed=seed, callback=note)
    except Exception as error:
        vars(error).pop("result", None)
        error.add_note(f"It ended the run of {title} with the seed {seed}.")
        raise
    if result.status == Status.INTERRUPTED:  # Half a run must not pass for a whole one.
        raise KeyboardInterrupt
    history, problem = result.history, result.history.problem
    seconds = time.perf_counter() - start - np.nansum(history.seconds)
    values = np.minimum.accumulate(np.where(history.feasible, minimized(history), np.inf))
    for i, x in enumerate(answers):
        values[i] = values[i - 1] if i and (x == answers[i - 1]).all() else _true(truth, x, problem)
    costs = np.where(history.cheap, arguments.get("cheap_cost") or 0, 1).cumsum()
    changes = np.flatnonzero(values != np.append(np.inf, values[:-1]))
    return {
        "improvements": np.column_stack([costs, values])[changes].tolist(),
        "sign": problem.goal.signs[0],
        "budget": int(arguments["max_evals"]),
        "solver seconds": round(max(float(seconds), 0.0), 3),
    }


def _true(truth: Any, x: np.ndarray, problem: Any) -> float:
    """The objective without its noise at an answer `x`; infinite unless that is feasible."""
    if np.isnan(x).any():
        return np.inf
    outcome = problem.judge(x, call(truth, problem.variables.stated(x), problem.goal))
    if outcome.exception is not None:
        raise outcome.exception
    return outcome.f if not outcome.error and problem.goal.feasible(outcome.c) else np.inf
