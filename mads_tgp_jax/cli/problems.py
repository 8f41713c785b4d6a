"""`run` and `check` on a problem file. NOMAD's files are in `run.py` and `check.py`."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax._common.markup import text_table
from mads_tgp_jax.api.minimize import minimize, options_from
from mads_tgp_jax.api.problem_file import load_problem
from mads_tgp_jax.api.programs import prepared
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.cli.messages import Exit, assignments, conclude, notice, result_in
from mads_tgp_jax.cli.points import point_in
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.signals import StopSignals
from mads_tgp_jax.problem.cases import calls_of, merged
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.limits import Limit
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.report.entries import binding_case, text_of_output
from mads_tgp_jax.search.guard import SurrogateError

_FLAGS = (
    "method",
    "max_evals",
    "seed",
    "noisy",
    "workers",
    "timeout",
    "equality_tolerance",
    "same_deck",
)


def is_problem_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def options_of(path: Path, arguments: dict[str, Any]) -> Options:
    """Of a problem file's arguments. An error names the file."""
    try:
        whole_number("workers", arguments.get("workers", 1), 1)
        return options_from(arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def run_problem(args: argparse.Namespace) -> Exit:
    arguments = _with_flags(args)
    if "fun" not in arguments:
        raise ValueError(
            f"{args.parameters} has no [simulator] to run: for experiments by hand, use "
            "mads-tgp suggest"
        )
    journal = None if args.no_journal else args.journal or arguments.get("journal")
    if journal and journal.exists():
        notice(f"resuming from {journal}")
    explained = False

    def after_each(result: OptimizeResult) -> None:
        nonlocal explained
        if (error := result.history.error[-1]) and not explained:
            explained = True
            notice(f"evaluation {len(result.history)} failed, and the run goes on: {error}")

    progress = arguments.get("progress", True) and not (args.quiet or args.json)
    arguments |= {"journal": journal, "progress": progress, "callback": after_each}
    try:
        result = minimize(**arguments)
    except TypeError as error:
        raise ValueError(f"{args.parameters}: {error}") from None
    except (OSError, SurrogateError, SystemExit) as error:
        result = result_in(error)
    return conclude(result, journal, args.json, is_nomad=False)


def check_problem(args: argparse.Namespace) -> Exit:
    arguments = _with_flags(args)
    options = options_of(args.parameters, arguments)
    if "fun" not in arguments:
        print(f"{args.parameters} is valid. It has no [simulator], so there is no point to run.")
        return Exit.OK
    decks = {name: arguments[name] for name in ("fun", "cheap") if name in arguments}
    problem, timeout = options.problem, arguments.get("timeout")
    decks = {
        name: prepared(deck, problem, timeout, name == "cheap") for name, deck in decks.items()
    }
    starts, variables = options.starts, problem.variables
    x = starts[0] if len(starts) else variables.written(variables.middle())
    where = "x0" if len(starts) else "the middle of the bounds"
    if args.at:
        x, where = point_in(args.at, problem, x, arguments.get("journal")), "--at"
    print(f"point:  {assignments(problem.variables.params(x))} ({where})", flush=True)
    codes = []
    for name, deck in decks.items():
        if name == "cheap":
            print("\nThe cheap simulator:")
        codes.append(_check_deck(deck, x, problem))
    return max(codes)


def _check_deck(deck: Deck, x: np.ndarray, problem: Problem) -> Exit:
    variables, start = problem.variables, time.perf_counter()
    values, outcomes = dict(zip(variables.names, variables.values(x), strict=True)), []
    with StopSignals() as signals, signals.idle():
        for case in calls_of(problem.goal):
            outcomes.append(outcome := deck.check(values | case))
            if outcome.outputs is None:  # The folder that is kept is then that of the failure.
                break
    print(f"folder: {outcome.folder}\ntime:   {time.perf_counter() - start:.3g} s")
    if outcome.exception:
        raise outcome.exception
    if outcome.warning:
        notice(outcome.warning)
    if outcome.outputs is None:
        print(
            "The evaluation failed" + f" at {assignments(case)}" * bool(case) + ":", outcome.error
        )
        return Exit.NO_ANSWER
    outcome = problem.judge(x, merged(outcomes, problem.goal))
    print(
        text_table(
            _rows(outcome, variables.params(x), problem.goal), ("output", "value", "goal", "")
        )
    )
    if outcome.error:
        print(f"The point lacks an output, so it cannot be the answer: {outcome.error}")
        return Exit.NO_ANSWER
    print(f"The point is {'feasible' if problem.goal.feasible(outcome.c) else 'infeasible'}.")
    return Exit.OK


def _rows(outcome: Outcome, params: dict[str, Any], goal: Goal) -> list[list[str]]:
    outputs, (values, _) = dict(outcome.outputs or {}), goal.quantities(outcome, params)
    trees, needed = goal.trees_for(goal.outputs_of(outcome)), goal.needs(params, outputs)
    others = [name for name in outputs if name not in needed and name not in trees]

    def row(subject: Limit | str, aim: str, verdict: str) -> list[str]:
        text = subject if isinstance(subject, str) else subject.name
        if np.isnan(values[text]).any():
            absent = [name for name in trees[text].names if name in needed and name not in outputs]
            return [text, "", aim, "missing" + (did_you_mean(absent[0], others) if absent else "")]
        case = binding_case(goal, outcome, params, subject)
        return [text, text_of_output(values[text]), aim, verdict + f" (at {case})" * bool(case)]

    senses = ("minimize" if sign > 0 else "maximize" for sign in goal.signs)
    rows = [row(name, sense, "") for name, sense in zip(goal.objectives, senses, strict=True)]
    excesses = goal.standard(outcome.c) if len(outcome.c) else np.full(len(goal.limits), np.nan)
    for limit, excess in zip(goal.limits, excesses, strict=True):
        verdict = "holds" if excess <= 0 else "broken" if excess > 0 else "missing"
        rows.append(row(limit, str(limit), verdict))
    return rows + [
        [name, text_of_output(value), "", "only recorded" * (name in others)]
        for name, value in outputs.items()
        if name not in trees
    ]


def _with_flags(args: argparse.Namespace) -> dict[str, Any]:
    """A flag overrides the file."""
    for name in ("output_line", "solution_outputs"):
        if getattr(args, name, None):
            raise ValueError(f"--{name.replace('_', '-')} is for a parameter file of NOMAD")
    flags = {name: getattr(args, name, None) for name in _FLAGS}
    given = {name: flag for name, flag in flags.items() if flag is not None and flag is not False}
    return load_problem(args.parameters) | given
