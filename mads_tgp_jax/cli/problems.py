"""`run` and `check` on a problem file. NOMAD's files are in `run.py` and `check.py`."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax._common.markup import text_table
from mads_tgp_jax.api.minimize import minimize, with_defaults
from mads_tgp_jax.api.options import check_options
from mads_tgp_jax.api.problem_file import CALLING, load_problem
from mads_tgp_jax.api.programs import on_the_decks_grid, prepared
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.cli.messages import Exit, assignments, conclude, describe, notice
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.signals import StopSignals
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.search.guard import SurrogateError
from mads_tgp_jax.variables.bounds import middle
from mads_tgp_jax.variables.naming import shown

_FLAGS = ("method", "max_evals", "seed", "noisy", "workers", "timeout", "equality_tolerance")


def is_problem_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def options_of(path: Path, arguments: dict[str, Any]) -> Options:
    own = {name: value for name, value in arguments.items() if name not in CALLING}
    try:
        variables = (arguments.get(name) for name in ("fun", "x0", "bounds", "granularity"))
        own["x0"], own["granularity"] = on_the_decks_grid(*variables)
        whole_number("workers", arguments.get("workers", 1), 1)
        return check_options(**with_defaults(own | {"cheap_cost": arguments.get("cheap_cost")}))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def run_problem(args: argparse.Namespace) -> Exit:
    arguments = _with_flags(args)
    if "fun" not in arguments:
        raise ValueError(
            f"{args.parameters} has no [simulator] to run: for experiments of your own, use "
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
    except (OSError, SurrogateError) as error:
        if "result" not in vars(error):
            raise
        notice(f"error: {describe(error)}")
        result = vars(error)["result"]
    return conclude(result, journal, args.json, is_nomad=False)


def check_problem(args: argparse.Namespace) -> Exit:
    arguments = _with_flags(args)
    options = options_of(args.parameters, arguments)
    if "fun" not in arguments:
        print(f"{args.parameters} is valid. It has no [simulator], so there is no point to run.")
        return Exit.OK
    decks = {name: arguments[name] for name in ("fun", "cheap") if name in arguments}
    decks = {name: prepared(own, options, arguments.get("timeout")) for name, own in decks.items()}
    x = options.starts[0] if len(options.starts) else middle(options.bounds, options.naming)
    where = "x0" if len(options.starts) else "the middle of the bounds"
    print(f"point:  {assignments(options.naming.params(x))} ({where})", flush=True)
    codes = []
    for name, deck in decks.items():
        if name == "cheap":
            print("\nThe cheap simulator:")
        codes.append(_check_deck(deck, x, options))
    return max(codes)


def _check_deck(deck: Deck, x: np.ndarray, options: Options) -> Exit:
    naming, goal, start = options.naming, options.outputs.goal, time.perf_counter()
    assert goal is not None
    with StopSignals() as signals, signals.idle():
        outcome = deck.check(dict(zip(naming.names or (), naming.values(x), strict=True)))
    print(f"folder: {outcome.folder}\ntime:   {time.perf_counter() - start:.3g} s")
    if outcome.warning:
        notice(outcome.warning)
    if outcome.outputs is None:
        print("The evaluation failed:", outcome.error)
        return Exit.NO_ANSWER
    outcome = goal.judged(outcome, naming.params(x))
    print(text_table(_rows(outcome, naming.params(x), options), ("output", "value", "goal", "")))
    if outcome.error:
        print("The point lacks an output, so it cannot be the answer.")
        return Exit.NO_ANSWER
    print(f"The point is {'feasible' if options.outputs.feasible(outcome.c) else 'infeasible'}.")
    return Exit.OK


def _rows(outcome: Outcome, params: dict[str, Any], options: Options) -> list[list[str]]:
    spec, outputs = options.outputs, dict(outcome.outputs or {})
    assert spec.goal is not None
    goal, values = spec.goal, params | outputs

    def row(name: str, aim: str, verdict: str) -> list[str]:
        if name not in values:
            others = [own for own in outputs if own not in goal.names]
            return [name, "", aim, f"missing{did_you_mean(name, others)}"]
        return [name, shown(values[name]), aim, "missing" if np.isnan(values[name]) else verdict]

    senses = ("minimize" if sign > 0 else "maximize" for sign in goal.signs)
    rows = [row(name, sense, "") for name, sense in zip(goal.objectives, senses, strict=True)]
    excesses = spec.standard(outcome.c) if len(outcome.c) else np.full(len(goal.limits), np.nan)
    for limit, excess in zip(goal.limits, excesses, strict=True):
        verdict = "holds" if excess <= 0 else "broken" if excess > 0 else "missing"
        rows.append(row(limit.name, str(limit), verdict))
    return rows + [row(name, "", "only recorded") for name in outputs if name not in goal.names]


def _with_flags(args: argparse.Namespace) -> dict[str, Any]:
    """A flag overrides the file."""
    for name in ("output_line", "solution_outputs"):
        if getattr(args, name, None):
            raise ValueError(f"--{name.replace('_', '-')} is for a parameter file of NOMAD")
    flags = {name: getattr(args, name, None) for name in _FLAGS}
    given = {name: own for name, own in flags.items() if own is not None and own is not False}
    return load_problem(args.parameters) | given
